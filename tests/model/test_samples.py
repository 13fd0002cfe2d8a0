"""Models estimated from samples, and Gymnasium both ways."""

import numpy as np
import pandas as pd
import pytest
import tiny

import riskmdp as rm
from riskmdp.simulation.gym import to_gym
from riskmdp.simulation.learning import learn

COST, REWARD = rm.Cost("cost"), rm.Reward("reward")
LOG = {"state": list("aaaab"), "action": ["go"] * 5, "next_state": list("bbbaa"), "cost": [0, 0, 10, 1, 2]}


@pytest.fixture
def gymnasium():
    return pytest.importorskip("gymnasium")


def test_counts_stand_behind_each_row_and_different_signals_stay_apart(tmp_path):
    pd.DataFrame(LOG).to_csv(tmp_path / "log.csv", index=False)
    for model in map(rm.Model.from_samples, (LOG, tmp_path / "log.csv")):
        expected = [["a", 1, 0.25, 1, 4], ["b", 0, 0.5, 2, 4], ["b", 10, 0.25, 1, 4], ["a", 2, 1, 1, 1]]
        assert model.counts[["next_state", "cost", "probability", "count", "samples"]].values.tolist() == expected
        assert len(model.to_frame().merge(model.counts)) == len(model.to_frame()) == 4
        assert "2 of 2 actions had fewer than 30" in model.notes[-1]


def test_an_end_in_a_state_that_also_goes_on_is_kept_apart():
    log = {"state": ["s"] * 2, "action": ["a"] * 2, "next_state": ["s"] * 2, "cost": [1, 1]}
    model = rm.Model.from_samples(log | {"terminated": ["TRUE", "false"], "truncated": [0, 1]})
    assert model.signals == ("cost",)
    assert rm.solve(rm.Problem(model, minimize=COST.mean(), horizon=60, initial="s")).value == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cost": [0, 0, 0, np.inf, 0]}, "row 3: 'cost' is inf"),
        ({"cost": [0, 0, None, 0, 0]}, "row 2: 'cost'"),
        ({"probability": [1] * 5}, "one row for each transition"),
        ({"terminated": [0, "maybe", 0, 0, 0]}, "row 1: 'terminated'"),
    ],
)
def test_a_bad_log_is_refused(change, words):
    with pytest.raises(rm.ModelError, match=words):
        rm.Model.from_samples(LOG | change)


def test_a_simulators_loose_ends_are_left_out_and_said_to_be():
    class Drifting:
        def reset(self, random):
            self.left = 5
            return 0

        def actions(self, state):
            return {"a"}

        def step(self, action):
            self.left -= 1
            return max(3 - self.left - 1, 0), {"cost": 1}, 2, False, self.left == 0

    model = rm.Model.from_samples(Drifting(), steps=10)
    assert model.counts[["state", "next_state", "duration", "count"]].values.tolist() == [[0, 0, 2, 6]]
    assert "Left out: 4 transitions" in model.notes[-1]


def test_paths_give_back_their_model():
    rows = tiny.random_rows(2, actions=1)
    problem = rm.Problem(tiny.model_of(rows), minimize=COST.mean(), horizon=50)
    paths = rm.simulate(problem, lambda state: rows[0]["action"], runs=1000, paths=True).paths
    estimated = rm.Model.from_samples(paths.drop(columns=["stage", "duration"])).to_frame()
    pd.testing.assert_frame_equal(estimated, problem.model.to_frame(), atol=0.05)


def optimum(table, discount):
    """Value iteration on Gymnasium's own table."""
    values = np.zeros(len(table))
    for _ in range(40):
        values = [
            max(sum(p * (r + discount * values[x] * (not end)) for p, x, r, end in each) for each in actions.values())
            for actions in table.values()
        ]
    return np.array(values)


@pytest.mark.parametrize("name", ["FrozenLake", "Taxi", "CliffWalking"])
def test_toy_text_tables(gymnasium, name):
    environment = gymnasium.make(max(key for key in gymnasium.registry if key.startswith(f"{name}-")))
    problem = rm.Problem(rm.Model.from_gym(environment), maximize=REWARD.mean(), horizon=40, discount=0.95)
    core = environment.unwrapped
    assert rm.solve(problem).value == pytest.approx(core.initial_state_distrib @ optimum(core.P, 0.95))


def test_learning_and_sampling_an_environment_see_through_its_time_limit(gymnasium):
    environment = gymnasium.make("FrozenLake-v1", desc=["SFF", "FHF", "FFG"], is_slippery=False, max_episode_steps=5)
    wanted = {"maximize": REWARD.mean(), "horizon": "infinite", "discount": 0.5}
    result = learn(environment, steps=6000, exploration=1, **wanted)
    assert result.estimate == pytest.approx(0.125, rel=0.05)
    assert rm.simulate(environment, result.policy, runs=2, **wanted).objective.value == 0.125
    assert rm.solve(rm.Problem(rm.Model.from_samples(environment, steps=3000), **wanted)).value == pytest.approx(0.125)


def test_environments_that_do_not_fit_are_refused(gymnasium):
    with pytest.raises(rm.UnsupportedError, match="must be discrete"):
        learn(gymnasium.make("CartPole-v1"), maximize=REWARD.mean(), horizon=9)
    with pytest.raises(rm.ModelError, match="from_samples"):
        rm.Model.from_gym(gymnasium.make("Blackjack-v1"))
    with pytest.raises(rm.UnsupportedError, match="ClipReward"):
        rm.Model.from_gym(gymnasium.wrappers.ClipReward(gymnasium.make("FrozenLake-v1"), 0, 0.5))


@pytest.mark.parametrize("horizon", [1, 5, "infinite", "average"])
def test_a_model_passes_the_environment_checker(gymnasium, horizon):
    from gymnasium.utils.env_checker import check_env

    check_env(to_gym(tiny.model_of(tiny.random_rows(0)), minimize=COST.mean(), horizon=horizon), skip_render_check=True)


def test_an_environment_tells_termination_from_truncation(gymnasium):
    model = tiny.table("state,action,next_state,probability,cost\ns,stay,s,1,1\ns,stop,end,1,2")
    wanted = {"minimize": COST.mean(terminal={"end": 8}), "discount": 0.5, "initial": "s", "absorbing": "end"}
    for horizon, action, expected in [
        ("infinite", "stay", (-1, False, True)),
        ("infinite", "stop", (-6, True, False)),
        (1, "stay", (-1, True, False)),
    ]:
        environment = to_gym(model, horizon=horizon, max_steps=1, **wanted)
        environment.reset(seed=0)
        assert environment.step(environment.actions.index(action))[1:4] == expected
