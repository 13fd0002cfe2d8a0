import random
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import tiny
from scipy import sparse

import riskmdp as rm

TRANSITIONS = np.array([[[0.5, 0.5, 0], [0, 1, 0], [0.2, 0, 0.8]], [[0, 0, 1], [0, 0, 0], [1, 0, 0]]])
REWARD = np.array([[1.0, 2], [3, -np.inf], [5, 6]])  # state 1 has no action 1
ROWS = [
    (0, 0, 0, 0.5, 1),
    (0, 0, 1, 0.5, 1),
    (0, 1, 2, 1, 2),
    (1, 0, 1, 1, 3),
    (2, 0, 0, 0.2, 5),
    (2, 0, 2, 0.8, 5),
    (2, 1, 0, 1, 6),
]
FRAME = pd.DataFrame(ROWS, columns=["state", "action", "next_state", "probability", "reward"])


def outcomes(state, action):
    return [(row[2], row[3], {"reward": row[4]}) for row in ROWS if row[:2] == (state, action)]


@pytest.mark.parametrize(
    "build",
    [
        lambda: rm.Model.from_table(FRAME[::-1]),
        lambda: rm.Model.from_table(FRAME.to_dict("list")),
        lambda: rm.Model.from_table(
            FRAME.rename(columns={"state": "idstatefrom", "action": "idaction", "next_state": "idstateto"})
        ),
        lambda: rm.Model.from_arrays(TRANSITIONS, reward=REWARD),
        lambda: rm.Model.from_arrays([*map(sparse.csr_matrix, TRANSITIONS)], reward=REWARD),
        lambda: rm.Model.from_arrays(TRANSITIONS, reward=np.repeat(REWARD.T[:, :, None], 3, axis=2)),
        lambda: rm.Model.from_arrays(
            TRANSITIONS,
            reward=[
                sparse.csr_array(np.where(p > 0, r[:, None], 0)) for p, r in zip(TRANSITIONS, REWARD.T, strict=True)
            ],
        ),
        lambda: rm.Model.from_pairs(
            [2, 0, 0, 1, 2],
            [1, 0, 1, 0, 0],
            sparse.csr_array(TRANSITIONS[[1, 0, 1, 0, 0], [2, 0, 0, 1, 2]]),
            reward=[6, 1, 2, 3, 5],
        ),
        lambda: rm.Model.from_function(outcomes, initial=0, actions=lambda state: [0] if state == 1 else [0, 1]),
    ],
)
def test_every_source_gives_the_same_model(build):
    assert [*build().to_frame().itertuples(index=False, name=None)] == ROWS


def test_the_order_of_rows_never_matters():
    rows = tiny.random_rows(1, states=12, actions=3, outcomes=6, whole=True)
    shuffled = random.Random(0).sample(rows, len(rows))
    assert tiny.model_of(rows).to_frame().equals(tiny.model_of(shuffled).to_frame())
    assert list(tiny.model_of(shuffled).states) == [f"s{number}" for number in range(12)]


def test_a_model_does_not_share_its_arrays():
    frame = FRAME.astype({"reward": float})
    model = rm.Model.from_table(frame)
    frame.loc[0, "reward"] = 99
    exported = model.to_frame()
    exported.loc[0, "reward"] = 98
    assert model.to_frame()["reward"][0] == 1


def test_labels_keep_their_type_and_look_ups_fall_back_on_text(tmp_path):
    model = rm.Model.from_function(
        lambda state, action: [((1 - state[0], "x"), 1, {"cost": action})], initial=(0, "x"), actions=[2, 1]
    )
    problem = rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon=3)
    solution = rm.solve(problem)
    assert solution.policy.action((1, "x"), stage=2) == 1
    solution.save(tmp_path)
    assert rm.load_policy(tmp_path).action((1, "x"), stage=2) == "1"
    assert rm.evaluate(problem, tmp_path).value == 3


def test_labels_that_would_be_saved_alike_are_refused():
    with pytest.raises(rm.ModelError, match="both be saved as '1'"):
        rm.Model.from_table({"state": [1, "1"], "action": ["a", "a"], "next_state": [1, 1], "probability": [1, 1]})


def test_rows_of_probability_zero_count_for_nothing():
    model = tiny.table("state,action,next_state,probability,cost\ns,a,s,1,2\ns,a,nowhere,0,1e9")
    assert rm.solve(rm.Problem(model, minimize=rm.Cost("cost").entropic(aversion=500), horizon=2)).value == 4


def test_rows_without_a_stage_hold_wherever_none_has_one():
    model = tiny.table("stage,state,action,next_state,probability,cost\n,s,a,s,1,5\n1,s,a,s,1,7\n3,s,b,s,1,1")
    solution = rm.solve(rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon=6))
    assert solution.value == 5 + 7 + 5 + 1 + 5 + 5
    assert [solution.policy.action("s", stage=stage) for stage in range(6)] == list("aaabaa")


def test_a_stage_without_rows_matters_only_where_it_is_reached():
    model = tiny.table("stage,state,action,next_state,probability,cost\n0,a,go,b,1,1\n1,b,go,a,1,2")
    assert rm.solve(rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon=2, initial="a")).value == 3
    with pytest.raises(rm.ProblemError, match="state 'a' at stage 2"):
        rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon=3, initial="a")


def test_a_function_may_depend_on_the_stage_and_end_the_run():
    def step(state, action, stage):
        return [(state + 1, 0.5, {"cost": stage}), ("done", 0.5, {"cost": 10})]

    model = rm.Model.from_function(
        step, initial=0, actions=lambda state, stage: [] if state == "done" else ["go"], stages=2
    )
    solution = rm.solve(rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon=2))
    assert solution.value == 5 + 0.5 * 5.5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rm.Model.from_arrays(TRANSITIONS[:, :2]), "actions × states × states"),
        (lambda: rm.Model.from_arrays(TRANSITIONS, reward=np.ones(4)), "'reward' has shape"),
        (
            lambda: rm.Model.from_arrays(TRANSITIONS, reward=-REWARD[::-1] * np.nan),
            "state 0, action 0.*'reward' is nan",
        ),
        (lambda: rm.Model.from_arrays(-TRANSITIONS), "is -0.5; it must be 0 or more"),
        (lambda: rm.Model.from_pairs([0, 0], [0, 0], np.eye(2)), "more than once"),
        (lambda: rm.Model.from_function(lambda *_: [1.0], initial=0, actions=[0]), "An outcome is"),
        (lambda: rm.Model.from_function(lambda *_: [(0, 0.5)], initial=0, actions=[0]), "sum to 0.5"),
        (lambda: rm.Model.from_table(FRAME.rename(columns={"probability": "probabilty"})), "'probabilty'"),
        (lambda: rm.Model.from_table(FRAME.assign(reward=[1, 2, "n/a", 4, 5, 6, 7])), "row 2.*'n/a'"),
    ],
)
def test_a_bad_model_is_refused_by_name(build, message):
    with pytest.raises(rm.ModelError, match=message):
        build()


def test_a_ring_of_a_million_states_stays_sparse():
    size = 1_000_000
    ring = sparse.csr_array((np.ones(size), (np.arange(size) + 1) % size, np.arange(size + 1)))
    tracemalloc.start()
    model = rm.Model.from_arrays([ring], reward=np.ones(size))
    solution = rm.solve(rm.Problem(model, maximize=rm.Reward("reward").mean(), horizon=5, discount=0.9, initial=0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solution.value == pytest.approx(10 * (1 - 0.9**5))
    assert peak < 400 * size


def test_a_rate_too_small_for_a_holding_time_is_refused():
    with pytest.raises(rm.ModelError, match="the rates of state"):
        rm.Model.from_table({"state": [0], "action": [0], "next_state": [0], "rate": [1e-320]})


def test_a_model_keeps_none_of_the_callers_arrays():
    moves, reward = sparse.csr_array(np.eye(2)), np.array([1.0, 2.0])
    table = {"state": [0, 1], "action": [0, 0], "next_state": [0, 1], "probability": np.ones(2), "reward": reward}
    models = rm.Model.from_table(table), rm.Model.from_pairs([0, 1], [0, 0], moves, reward=reward)
    reward[:], moves.indices[:], table["probability"][:] = 9, 0, 0
    for model in models:
        assert model.to_frame()[["next_state", "probability", "reward"]].to_numpy().tolist() == [[0, 1, 1], [1, 1, 2]]
