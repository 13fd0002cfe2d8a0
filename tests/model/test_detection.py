"""A plain table's repeated laws are found, and nothing that a user sees changes."""

import numpy as np
import pandas as pd
import pytest
from planners import prices, seasons, shop

import riskmdp as rm
from riskmdp.model import detection


@pytest.fixture
def eager(monkeypatch):
    """Share whatever can be shared, however small the table."""
    monkeypatch.setattr(detection, "FEWEST_ROWS", 0)
    monkeypatch.setattr(detection, "LEAST_GAIN", 0)
    monkeypatch.setattr(detection, "_CHUNK", 7)


def laws(model):
    return len(model.process.law_start) - 1


def rows_of(dynamics):
    return rm.Model.from_dynamics(**dynamics).to_frame().drop(columns="keep")


def lottery(*costs):
    """One state, and an action for each pair of equally likely costs."""
    rows = [(0, action, 0, 0.5, cost) for action, pair in enumerate(costs) for cost in pair]
    return rm.Model.from_table(pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "cost"]))


def test_a_large_table_is_shared_and_still_shows_its_rows():
    wide = shop(100) | {"noise": {"demand": range(16)}, "probability": lambda: 1 / 16}
    rows = rows_of(wide)
    model = rm.Model.from_table(rows)
    assert laws(model) == 101
    shown, given = (frame.sort_values(list(rows), ignore_index=True) for frame in (model.to_frame(), rows))
    pd.testing.assert_frame_equal(shown, given, check_dtype=False, check_exact=True)


def test_a_table_without_repetition_stays_plain():
    random = np.random.default_rng(0)
    transitions = random.dirichlet(np.ones(100), (3, 100))
    assert rm.Model.from_arrays(transitions, cost=random.random((100, 3))).process.sharing is None


@pytest.mark.parametrize("make", [shop, seasons, prices])
def test_values_are_those_of_the_plain_table(make, eager):
    model = rm.Model.from_table(rows_of(make()))
    assert laws(model) < len(model.process.action)
    cost = rm.Cost("cost")
    for criterion in (cost.entropic(aversion=0.5), cost.semivariance(target=2)):
        shared, plain = (rm.solve(rm.Problem(x, minimize=criterion, horizon=4)) for x in (model, model.spelled_out))
        assert shared.value == pytest.approx(plain.value, rel=1e-13)


def test_only_exact_matches_count(eager):
    assert laws(lottery((1, 3), (11, 13), (-2, 0))) == 1
    assert laws(lottery((1e20, 1e20), (5, 5))) == 1
    assert laws(lottery((1, 3), (1, 3 + 1e-15))) == 2
    assert laws(lottery((1, 1e20), (2, 1e20))) == 2  # either difference rounds to 1e20


def test_a_collision_of_hashes_shares_nothing_that_differs(eager, monkeypatch):
    monkeypatch.setattr(detection, "_hashes", lambda split: np.zeros(len(split.start) - 1, np.uint64))
    model = lottery((1, 3), (1, 4), (2, 4))
    assert model.process.sharing.law.tolist() == [0, 1, 0]


def test_a_large_gain_is_not_split_off_to_cancel_later(eager):
    rows = {"state": 0, "action": [0, 0, 1, 1, 2, 2], "next_state": 0, "probability": 0.5}
    model = rm.Model.from_table(pd.DataFrame(rows | {"cost": [-(2.0**50), 1, 5, 6, 7, 9]}))
    problem = rm.Problem(model, minimize=rm.Cost("cost").entropic(aversion=1), horizon=1)
    assert rm.solve(problem).value == pytest.approx(1 - np.log(2), rel=1e-13)


def test_penalties_do_not_decide_what_is_a_large_gain(eager):
    """Every second row is huge, so a sample of the rows shows no ordinary cost."""
    model = lottery((-(2.0**50), 1), *[(1e20, 1e20)] * 749)
    problem = rm.Problem(model, minimize=rm.Cost("cost").entropic(aversion=1), horizon=1)
    assert rm.solve(problem).value == pytest.approx(1 - np.log(2), rel=1e-13)
