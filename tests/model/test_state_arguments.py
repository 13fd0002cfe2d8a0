"""Every argument that takes states, in the forms that NumPy and pandas give them."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from planners import seasons

import riskmdp as rm

REWARD = rm.Reward("reward")


def line(labels=None):
    """Each state leads to the next, and pays 1, 10, 100 or 1000; or twice that under the second action."""
    moves = np.eye(4, k=1)
    moves[3, 3] = 1
    pay = np.outer([1, 10, 100, 1000], [1, 2])
    return rm.Model.from_arrays(np.array([moves, moves]), reward=pay, state_labels=labels)


def posed(model, objective=None, horizon=3, **keys):
    return rm.Problem(model, maximize=objective or REWARD.mean(), horizon=horizon, **keys)


def worth(problem, policy=lambda state: 0):
    return rm.evaluate(problem, policy).value


NAMES, PAIRS = list("dcba"), np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
THIRD = [
    (None, np.array([False, False, True, False])),
    (None, [False, False, True, False]),
    (None, np.array([2])),
    (None, np.int64(2)),
    (None, np.nonzero([0, 0, 1, 0])),
    (None, np.argwhere([0, 0, 1, 0])),
    (None, pd.Series({2: True, 3: False, 0: False})),
    (None, pd.Series([2], index=[17])),
    (None, pd.Index([2])),
    (None, {0: False, 2: True}),
    (NAMES, pd.Series({"a": False, "b": True, "c": False, "d": False})),
    (NAMES, pd.Series({"a": 0, "b": 1, "c": 0, "d": 0})),
    (NAMES, np.array(["b"])),
    (NAMES, np.array([0, 0, 1, 0])),
    (NAMES, {"b"}),
    (PAIRS, PAIRS[2]),
    (PAIRS, PAIRS[2:3]),
    (PAIRS, (1, 0)),
    (PAIRS, np.array([[False, False], [True, False]])),
    (PAIRS, pd.DataFrame({"x": [1], "y": [0]})),
]


@pytest.mark.parametrize(("labels", "third"), THIRD)
def test_each_way_to_name_a_state_names_the_same_one(labels, third):
    model = line(labels)
    first = model.states[0]
    ending = posed(model, initial=first, absorbing=third)
    assert worth(ending) == worth(replace(ending, horizon=4)) == worth(pickle.loads(pickle.dumps(ending))) == 11
    assert [worth(posed(model, rm.Visit(third), horizon, initial=first)) for horizon in (1, 2)] == [0, 1]
    assert worth(posed(model, horizon=1, initial=third)) == worth(posed(model, REWARD.mean(initial=third), 1)) == 100


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (None, np.array([0, 0.25, 0.75, 0])),
        (None, [0, 0.25, 0.75, 0]),
        (None, (0, 0.25, 0.75, 0)),
        (None, np.array([[0], [0.25], [0.75], [0]])),
        (None, pd.Series({2: 0.75, 1: 0.25})),
        (NAMES, pd.Series({"a": 0, "b": 0.75, "c": 0.25, "d": 0})),
        (NAMES, pd.Series([0, 0.25, 0.75, 0])),
        (PAIRS, pd.Series({(1, 0): 0.75, (0, 1): 0.25})),
        (PAIRS, np.array([[0, 0.25], [0.75, 0]])),
    ],
)
def test_a_start_and_a_terminal_value_are_lined_up_with_the_states(labels, values):
    model = line(labels)
    assert worth(posed(model, horizon=1, initial=values)) == 77.5
    assert worth(posed(model, REWARD.mean(terminal=values), 2, initial=model.states[0])) == 11.75


def test_an_argument_is_copied():
    mask = np.array([False, False, True, False])
    visit = rm.Visit(mask)
    mask[:] = False
    assert worth(posed(line(), visit, initial=0)) == 1


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"initial": np.array([0.5, 0.5, 0, 0])}, "in the order of model.states: 'd', 'c'"),
        ({"initial": ["c", "d"]}, "2 states, which are taken to be equally likely"),
    ],
)
def test_what_was_assumed_is_noted(keys, note):
    problem = posed(line(NAMES), horizon=1, **keys)
    assert worth(problem) == 5.5
    assert note in " ".join(problem.notes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"absorbing": np.array([0, 0, 1, 0])}, "could be a mask over the states, or list"),
        ({"absorbing": np.array([False, True])}, "mask of the length 2, and there are 4 states"),
        ({"absorbing": True}, "names True, which is not a state"),
        ({"absorbing": np.nonzero(np.eye(2))}, "argwhere"),
        ({"initial": np.array([0.5, 0.5])}, "vector of the length 2, and there are 4 states"),
        ({"initial": np.array([0.5, 0.2, 0.1, 0])}, "sum to 0.8"),
        ({"initial": np.array([np.nan, 1, 0, 0])}, "finite number"),
        ({"initial": pd.Series([0.5, 0.5], index=[1, 1])}, "two entries for"),
        ({"initial": pd.Series({1: 0.5, 7: 0.5})}, "not a state"),
        ({"initial": np.zeros(4, bool)}, "names no state"),
        ({"initial": [1, 1, 1, 1]}, "could be a mask"),
        ({"initial": []}, "names no state"),
        ({"objective": REWARD.mean(terminal=np.ones(3))}, "vector of the length 3"),
        ({"objective": REWARD.mean(terminal=np.ones(4, bool))}, "use `absorbing`"),
    ],
)
def test_what_has_two_readings_or_none_is_refused(keys, message):
    with pytest.raises(rm.ProblemError, match=message):
        posed(line(), **{"initial": 0} | keys)


def test_an_array_that_is_both_a_state_and_chances_is_refused():
    model = rm.Model.from_arrays(np.array([np.eye(2)]), reward=np.array([3, 4]), state_labels=PAIRS[1:3])
    with pytest.raises(rm.ProblemError, match="both a state and a vector"):
        posed(model, initial=np.array([0, 1]))
    assert worth(posed(model, horizon=1, initial=(0, 1))) == 3


def test_states_that_are_true_and_false_stay_labels():
    model = rm.Model.from_arrays(np.array([np.eye(2)]), reward=np.array([3, 4]), state_labels=[False, True])
    assert worth(posed(model, initial=True, absorbing=[False])) == 12


def test_variables_line_up_a_grid_and_a_frame():
    model = rm.Model.from_dynamics(**seasons())
    grid = np.zeros((4, 2), bool)
    grid[3, 0] = True
    for given in (grid, pd.DataFrame({"sky": ["wet"], "stock": [3]})):
        assert posed(model, rm.Visit(given), initial=(0, "dry")).objective.terms[0].states == ((3, "wet"),)
    with pytest.raises(rm.ProblemError, match=r"shape \(2, 4\)"):
        posed(model, rm.Visit(grid.T), initial=(0, "dry"))


@pytest.mark.parametrize(
    ("policy", "value"),
    [
        (np.array([1, 0, 1, 0]), 212),
        ((1, 0, 1, 0), 212),
        ([1, 0, 1, None], 212),
        (pd.Series({2: 1, 1: 0, 0: 1, 3: np.nan}), 212),
        (pd.Series({(0, 0): 1, (1, 1): 0, (2, 2): 1}), 212),
        (np.array([[1, 1, 1, 1], [0, 0, 0, 0], [1, 1, 1, 1]]), 212),
        (np.array([[1, 0, 1]] * 4), 212),
        (np.array([[0.5, 0.5], [1, 0], [0, 1], [1, 0]]), 211.5),
    ],
)
def test_a_policy_may_be_an_array(policy, value):
    problem = posed(line(), initial=0)
    assert worth(problem, policy) == value
    assert rm.simulate(problem, policy, runs=400).objective.value == pytest.approx(value, abs=0.1)


def test_a_policy_says_how_it_was_read_or_is_refused():
    model = rm.Model.from_arrays(np.array([np.eye(2)] * 2), reward=[[1, 2], [3, 4]], action_labels=["wait", "go"])
    with pytest.warns(UserWarning, match="order of model.actions"):
        assert worth(posed(model, initial=0), np.array([1, 0])) == 6
    assert worth(posed(model, initial=0), np.array(["go", "wait"])) == 6
    with pytest.raises(rm.PolicyError, match="stages × states or states × stages"):
        worth(posed(line(), horizon=4, initial=0), np.tri(4, dtype=int))
    with pytest.raises(rm.PolicyError, match="length 3, and there are 4 states"):
        worth(posed(line(), initial=0), [0, 1, 0])


def test_a_written_model_takes_a_mask(tmp_path):
    rm.write_model(line(), tmp_path / "line.drn", initial=np.eye(4)[1], absorbing=np.arange(4) == 2)
    assert rm.solve(posed(rm.read_model(tmp_path / "line.drn"))).value == 20
