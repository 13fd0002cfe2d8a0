import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tiny

import riskmdp as rm
from riskmdp.examples.production_line import ProductionLine
from riskmdp.model.simulators import SimulatorError
from riskmdp.simulation.learning import learn

COST, REWARD = rm.Cost("cost"), rm.Reward("reward")
HEAD = "state,action,next_state,probability"
ROWS = tiny.random_rows(5, states=4, actions=3, outcomes=3)
START = ROWS[0]["state"]
TWO_STAGE = tiny.table(f"""stage,{HEAD},reward
    0,1,1,1,0.7,10\n0,1,1,2,0.3,2\n0,1,2,1,0.5,6\n0,1,2,2,0.5,7
    1,1,1,1,1,4\n1,1,2,1,1,5\n1,2,1,1,1,5\n1,2,2,1,1,5""")


class Rows:
    """A simulator of a table."""

    def __init__(self, rows, start, ends=(), limit=None):
        self.rows, self.start, self.ends, self.limit = rows, start, ends, limit

    def reset(self, random):
        self.random, self.state, self.age = random, self.start, 0
        return self.state

    def actions(self, state):
        return list(tiny.choices(self.rows, state, 0))

    def step(self, action):
        draw = self.random.random()
        for row in self.rows:
            if (row["state"], row["action"]) == (self.state, action) and (draw := draw - row["probability"]) < 0:
                break
        self.state, self.age = row["next_state"], self.age + 1
        return (
            self.state,
            {"cost": row["cost"]},
            row.get("duration", 1),
            self.state in self.ends,
            self.age == self.limit,
        )


def rows(text):
    names = ("state", "action", "next_state", "probability", "cost", "duration")
    lines = (line.split(",") for line in text.split())
    return [dict(zip(names, [*cells[:3], *map(float, cells[3:])], strict=False)) for cells in lines]


def maintenance():
    def outcomes(days, action):
        survives = 0.99**days * (days < 20) * (action == "produce")
        yield min(days + 1, 20), survives, {"reward": 0}
        yield 0, 1 - survives, {"reward": -10 if action == "produce" else -3}

    return rm.Model.from_function(outcomes, initial=0, actions=["produce", "maintain"])


def test_example_a_is_learned_over_the_long_run():
    def score(day):  # by renewal: the expected reward of a cycle over its expected length
        alive = np.cumprod([1, *(0.99**days for days in range(day))])
        return (-20 * (1 - alive[-1]) - 3 * alive[-1]) / alive.sum()

    objective = REWARD.mean() - 10 * REWARD.downside(target=-5)
    best = max(map(score, range(20)))
    for result in learn(maintenance(), maximize=objective, horizon="average", steps=2e6, seed=range(3)):
        assert score(next(day for day in range(21) if result.policy.action(day) == "maintain")) > 1.02 * best
        assert result.estimate == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize("schedule", ["default", "paper"])
@pytest.mark.parametrize(
    ("objective", "first", "value"),
    [
        (REWARD.mean(), "1", 12.6),
        (REWARD.mean() - 10 * REWARD.downside(target=6), "2", 1.5),
        (REWARD.mean() - REWARD.semivariance(target=6), "2", 10.5),
    ],
)
def test_example_c(objective, first, value, schedule):
    result = learn(TWO_STAGE, maximize=objective, horizon=2, initial=1, steps=100_000, schedule=schedule)
    assert (result.policy.action(1, stage=0), result.policy.action(1, stage=1)) == (first, "2")
    assert result.estimate == pytest.approx(value, abs=0.2)


@pytest.mark.parametrize("source", ["model", "simulator"])
@pytest.mark.parametrize(
    "wanted",
    [
        {"minimize": COST.mean() + 2 * COST.semivariance(target=2), "horizon": "infinite", "discount": 0.8},
        {"minimize": COST.entropic(aversion=0.7, terminal={START: 3}), "horizon": 3, "discount": 0.7},
        {"maximize": COST.entropic(aversion=0.7), "horizon": 3},
        {"maximize": rm.Reward("cost").entropic(aversion=1e-14), "horizon": 3},
    ],
)
def test_the_exact_optimum_is_approached(wanted, source):
    problem = rm.Problem(tiny.model_of(ROWS), initial=START, **wanted)
    result = learn(problem, steps=300_000) if source == "model" else learn(Rows(ROWS, START), steps=20_000, **wanted)
    best = rm.solve(problem).value
    assert rm.evaluate(problem, result.policy).value == pytest.approx(best, rel=0.02)
    assert result.estimate == pytest.approx(best, rel=0.05)


def test_the_entropic_form_does_not_overflow():
    model = tiny.table(f"{HEAD},reward\ns,bet,s,0.5,-1000\ns,bet,s,0.5,-1010\ns,safe,s,1,-1009.5")
    result = learn(model, maximize=REWARD.entropic(aversion=1), horizon=1, steps=50_000)
    assert result.q_values["q"].tolist() == pytest.approx([-1009.306898, -1009.5], abs=0.05)


@pytest.mark.parametrize("source", ["model", "simulator"])
@pytest.mark.parametrize(
    "wanted",
    [
        {"maximize": rm.Reward("cost").entropic(aversion=1)},
        {"maximize": rm.Reward("cost").entropic(aversion=1, terminal={row["state"]: 900 for row in ROWS})},
        {"minimize": COST.entropic(aversion=-1), "discount": 0.9},
    ],
)
def test_a_first_guess_does_not_outweigh_the_samples(wanted, source):
    table, wanted = [row | {"cost": row["cost"] + 100} for row in ROWS], wanted | {"horizon": 3}
    problem = rm.Problem(tiny.model_of(table), initial=START, **wanted)
    result = learn(problem, steps=100_000) if source == "model" else learn(Rows(table, START), steps=9_000, **wanted)
    assert result.estimate == pytest.approx(rm.solve(problem).value, abs=0.5)


@pytest.mark.parametrize("schedule", ["default", "paper"])
def test_the_long_run_is_per_unit_of_time(schedule):
    table = rows("s,quick,s,1,2,1 s,slow,s,1,5,10")
    for source in (tiny.model_of(table), Rows(table, "s")):
        result = learn(source, minimize=COST.mean(), horizon="average", steps=5000, schedule=schedule)
        assert result.policy.action("s") == "slow"
        assert result.estimate == pytest.approx(0.5, rel=0.05)


def test_downside_risk_is_of_the_time_drawn():
    model = tiny.table(f"{HEAD},cost,duration,duration_shape\ns,a,s,1,1,2,1")
    result = learn(model, minimize=COST.downside(target=1, per="time"), horizon="average", steps=200_000)
    assert result.estimate == pytest.approx((1 - math.exp(-0.5)) / 2, rel=0.03)


def test_truncation_is_not_termination():
    wanted = {"minimize": COST.mean(), "horizon": "infinite", "discount": 0.5, "steps": 2000}
    table = rows("s,a,t,1,1 t,a,s,1,1")
    assert learn(Rows(table, "s", limit=2), **wanted).estimate == pytest.approx(2, abs=1e-3)
    assert learn(Rows(table, "s", ends=["s"]), **wanted).estimate == pytest.approx(1.5, abs=1e-3)


def test_every_state_of_a_model_has_an_action_and_the_unseen_are_listed():
    model = tiny.table(f"{HEAD},cost\ns,a,s,0.999,1\ns,a,rare,0.001,1\nrare,a,end,1,1\nfar,a,s,1,1\nfar,b,s,1,1")
    objective = COST.mean(terminal={"end": 4})
    result = learn(
        model, minimize=objective, horizon="infinite", discount=0.5, initial="s", absorbing="end", steps=9000
    )
    assert result.policy.action("far") == "a"
    assert result.q_values.set_index("state")["q"]["rare"] == pytest.approx(3, abs=0.01)
    assert result.rarely_visited.values.tolist() == [["far", 0]]
    assert "always take 'a'" in str(result)
    assert "Never met   1 state: 'far'" in str(result)
    assert result.curve["step"].tolist() == list(range(90, 9001, 90))


def test_several_recurrent_classes_are_reported():
    model = tiny.table(f"{HEAD},cost\ns,a,x,0.5,0\ns,a,y,0.5,0\nx,a,x,1,1\ny,a,y,1,5")
    assert "several recurrent" in str(learn(model, minimize=COST.mean(), horizon="average", initial="s", steps=9999))


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda: ("s", {"cost": math.nan}, 1), "'cost' as nan"),
        (lambda: ("s", {"cost": 1}, -1), "duration -1"),
        (lambda: ("s", {"cots": 1}, 1), "no signal 'cost'"),
        (lambda: ("s", 1.0, 1), "and not \\(next_state"),
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: ("nowhere", {"cost": 1}, 1), "no action is allowed"),
    ],
)
def test_a_faulty_simulator_stops_the_run_and_what_was_learned_is_kept(fault, words):
    class Faulty(Rows):
        def step(self, action):
            return fault() if self.age == 500 else super().step(action)

    with pytest.raises(SimulatorError, match=words) as raised:
        learn(Faulty(rows("s,dear,s,1,2 s,cheap,s,1,1"), "s"), minimize=COST.mean(), horizon="average")
    assert (raised.value.step, raised.value.state) in [(500, "s"), (501, "nowhere")]
    assert f"step {raised.value.step} in state '{raised.value.state}'" in str(raised.value)
    assert (raised.value.learned.steps, raised.value.learned.policy.action("s")) == (500, "cheap")


def test_a_fault_at_once_leaves_an_empty_result():
    with pytest.raises(SimulatorError, match="step 0") as raised:
        learn(Rows([], "s"), minimize=COST.mean(), horizon=3)
    assert raised.value.learned.steps == 0


def test_repeated_runs_are_the_same_on_an_executor():
    wanted = {"minimize": COST.mean(), "horizon": 3, "steps": 500}
    with ThreadPoolExecutor(2) as executor:
        together = learn(Rows(ROWS, START), seed=[7, 8], executor=executor, **wanted)
    pd.testing.assert_frame_equal(together[1].q_values, learn(Rows(ROWS, START), seed=8, **wanted).q_values)
    assert together[0].estimate != together[1].estimate


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        ({"subject_to": [COST.mean() <= 1]}, {}, "no constraints"),
        ({"minimize": COST.cvar(tail=0.1)}, {}, "CVaR"),
        ({"minimize": COST.mean() + COST.mean(discount=0.5)}, {}, "one discount"),
        ({"horizon": "infinite"}, {}, "discount below 1"),
        ({}, {"eta": 0.9}, "only to horizon='average'"),
        ({}, {"step_size": (3, 1)}, "step_size"),
        ({}, {"exploration": 0}, "exploration"),
        ({}, {"steps": 0.5}, "steps"),
        ({}, {"horizon": 4}, "its own 'horizon'"),
    ],
)
def test_refusals(change, settings, words):
    problem = rm.Problem(tiny.model_of(ROWS), minimize=COST.mean(), horizon=3, initial=START)
    with pytest.raises(rm.Error, match=words):
        learn(replace(problem, **change), **settings)


def test_a_simulator_is_simulated_like_its_table():
    table = rows("s,a,s,0.5,1 s,a,t,0.3,2 s,a,end,0.2,4 s,b,end,1,9 t,a,s,1,0")
    limits = [rm.Visit(["t"]) <= 1, rm.Product("cost") <= 9, COST.downside(target=1) <= 9]
    wanted = {"minimize": COST.mean(terminal={"end": 3, "t": 1}), "subject_to": limits, "horizon": 4, "discount": 0.9}
    exact = rm.evaluate(rm.Problem(tiny.model_of(table), initial="s", absorbing="end", **wanted), {"s": "a"})
    result = rm.simulate(Rows(table, "s", ends=["end"]), {"s": "a"}, level=0.999, **wanted)
    for estimate, truth in zip((result.objective, *result.constraints), (exact, *exact.constraints), strict=True):
        assert estimate.low < truth.value < estimate.high


def test_a_run_that_is_truncated_shows_no_long_run_rate():
    with pytest.raises(rm.UnsupportedError, match="truncated a run after 50 steps"):
        rm.simulate(Rows(rows("s,a,s,1,1"), "s", limit=50), {}, minimize=COST.mean(), horizon="average")


def test_example_b_fails_less_often_when_adjusted_for_risk():
    objectives = REWARD.mean() - 10 * COST.downside(target=3), REWARD.mean()

    def learned(objective):
        policy = learn(ProductionLine(), maximize=objective, horizon="average", steps=40_000).policy
        return lambda state: policy.action(state) if state in policy.states else "maintain"

    careful, neutral = map(learned, objectives)
    failures = rm.Cost("failures").mean()
    result = rm.simulate(ProductionLine(), careful, versus=neutral, minimize=failures, horizon="average", steps=1000)
    assert result.differences[0].high < 0


def test_the_command(command, tmp_path):
    (tmp_path / "m.csv").write_text(f"{HEAD},cost\ns,a,s,0.5,0\ns,a,s,0.5,2\ns,=b,s,1,0.5\n")
    (tmp_path / "p.toml").write_text('model = "m.csv"\nhorizon = "average"\n[minimize]\ncost = "cost"\n')
    status, output, _ = command("learn", tmp_path / "p.toml", "--steps", 9999, "--out", tmp_path / "out", "--json")
    assert (status, json.loads(output)["bound"]) == (0, None)
    assert (tmp_path / "out/policy.csv").read_text() == "stage,state,action,probability\n0,s,'=b,1.0\n"
    assert rm.load_policy(tmp_path / "out").action("s") == "=b"
