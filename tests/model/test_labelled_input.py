"""Arrays that carry labels are lined up by them, and arrays may be labels."""

import numpy as np
import pandas as pd
import pytest

import riskmdp as rm

STATES, ACTIONS = ["up", "down"], ["run", "fix"]
RUN = pd.DataFrame([[0.9, 0.1], [0, 1]], STATES, STATES)
FIX = pd.DataFrame([[1, 0], [0.7, 0.3]], STATES, STATES)
COST = pd.DataFrame([[0, 8], [50, 30]], STATES, ACTIONS)
LABELS = {"state_labels": STATES, "action_labels": ACTIONS}
PLAIN = [RUN.to_numpy(), FIX.to_numpy()]
GRID = np.array([[0, 0], [0, 1]])


def rows(model):
    return sorted(model.to_frame().values.tolist())


def backwards(frame):
    return frame.iloc[::-1, ::-1]


@pytest.mark.parametrize(
    ("moves", "cost"),
    [
        (PLAIN, backwards(COST)),
        ([backwards(RUN), FIX], COST),
        ([RUN.iloc[:, ::-1], FIX.iloc[::-1]], COST.iloc[::-1]),
        (PLAIN, [backwards(pd.DataFrame(dict.fromkeys(STATES, COST[action]))) for action in ACTIONS]),
    ],
)
def test_frames_in_any_order(moves, cost):
    expected = rm.Model.from_arrays(PLAIN, cost=COST.to_numpy(), **LABELS)
    assert rows(rm.Model.from_arrays(moves, cost=cost, **LABELS)) == rows(expected)


def test_without_labels_the_first_matrix_sets_the_order():
    model = rm.Model.from_arrays([RUN.iloc[:, ::-1], backwards(FIX)], cost=COST["fix"][::-1])
    assert rows(model) == rows(rm.Model.from_arrays(PLAIN, cost=[8, 30]))


def test_numbered_states_go_by_their_numbers():
    expected = rows(rm.Model.from_arrays(PLAIN[:1], cost=[8, 30]))
    assert rows(rm.Model.from_arrays(PLAIN[:1], cost=pd.Series({1: 30, 0: 8}))) == expected
    assert rows(rm.Model.from_arrays([backwards(pd.DataFrame(PLAIN[0]))], cost=[30, 8])) == expected
    assert rows(rm.Model.from_pairs([0, 1], [0, 0], pd.DataFrame(PLAIN[0]).iloc[:, ::-1], cost=[8, 30])) == expected


def test_pairs_and_columns_line_up_by_their_index():
    frame = pd.DataFrame({"state": [0, 1], "action": 0, "next_state": [0, 1], "probability": 1, "cost": [8, 30]})
    frame.index = ["x", "y"]
    expected = frame.values.tolist()
    assert rows(rm.Model.from_pairs(frame["state"], frame["action"], np.eye(2), cost=frame["cost"][::-1])) == expected
    assert rows(rm.Model.from_table(dict(frame.items()) | {"cost": frame["cost"][::-1]})) == expected
    assert rows(rm.Model.from_table(frame.to_dict())) == expected


def test_labels_with_two_readings_go_by_position_and_say_so():
    assert "read by position" in rm.Model.from_arrays(PLAIN, cost=COST["fix"]).notes[0]
    assert "read by position" in rm.Model.from_arrays(PLAIN, cost=pd.Series([8, 30]), state_labels=[1, 0]).notes[0]
    assert rm.Model.from_arrays(PLAIN, cost=pd.Series([8, 30]), **LABELS).notes == ()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cost": pd.Series({"down": 1, "upp": 2}), **LABELS}, "labelled 'down', 'upp'"),
        ({"cost": COST["run"], "time": COST["fix"][::-1]}, "labelled 'down', 'up'"),
        ({"state_labels": set(STATES)}, "a set has none"),
        ({"cost": np.ma.masked_equal([1, 2], 2)}, "'cost' is nan"),
    ],
)
def test_what_cannot_be_lined_up_is_refused(keywords, message):
    with pytest.raises(rm.ModelError, match=message):
        rm.Model.from_arrays(PLAIN, **keywords)


@pytest.mark.parametrize(
    "build",
    [
        lambda: rm.Model.from_arrays([np.eye(2)[::-1]], state_labels=GRID, action_labels=[[7, 7]], cost=[1, 2]),
        lambda: rm.Model.from_pairs(
            [0, 1], [0, 0], np.eye(2)[::-1], state_labels=pd.DataFrame(GRID), action_labels=GRID[:1] + 7, cost=[1, 2]
        ),
        lambda: rm.Model.from_table(
            {"state": GRID, "action": [[7, 7]] * 2, "next_state": [*GRID[::-1]], "probability": [1, 1], "cost": [1, 2]}
        ),
        lambda: rm.Model.from_function(
            lambda x, _: [(GRID[1 - x[1]], 1, {"cost": 1 + x[1]})], initial=GRID[0], actions=GRID[:1] + 7
        ),
    ],
)
def test_rows_of_an_array_are_labels(build, tmp_path):
    solution = rm.solve(rm.Problem(build(), minimize=rm.Cost("cost").mean(), horizon=1, initial=(0, 1)))
    solution.save(tmp_path)
    assert (solution.value, solution.policy.action(GRID[1])) == (2, (7, 7))
    assert rm.load_policy(tmp_path).action(GRID[1]) == "(7, 7)"
