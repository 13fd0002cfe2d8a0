"""Horizons without end on shared laws, against the same models as tables."""

import numpy as np
import pytest
from planners import both, shop

import riskmdp as rm
from riskmdp.solvers.bracket import Bracket

COST, LOST = rm.Cost("cost"), rm.Cost("lost")
DISCOUNTED, AVERAGE = {"horizon": "infinite", "discount": 0.9}, {"horizon": "average"}


def islands():
    """Two loops that cannot be left, one dear and one wasteful, and a harbour from which either can be chosen."""
    return {
        "states": {"place": range(5)},
        "actions": {"sail": range(3)},
        "noise": {"wind": range(2)},
        "decide": lambda place, sail: {"place": np.where(place == 0, np.array([0, 1, 3])[sail], place), "cost": sail},
        "probability": lambda wind: np.where(wind, 0.25, 0.75),
        "step": lambda place, wind: {
            "place": np.where(wind, np.array([1, 2, 1, 4, 3])[place], place),
            "cost": np.array([9, 4, 6, 1, 2])[place] + wind,
            "lost": np.array([0, 0, 0, 1, 1])[place] * wind,
        },
    }


@pytest.mark.parametrize("policy", ["markov", "history"])
@pytest.mark.parametrize(("dynamics", "limit"), [(shop, 0.1), (islands, 0.05)])
@pytest.mark.parametrize(
    ("aversion", "limited", "settings"),
    [
        (0, False, DISCOUNTED),
        (0.3, False, DISCOUNTED),
        (-0.3, False, DISCOUNTED),
        (0, True, DISCOUNTED),
        (0, False, AVERAGE),
        (0, True, AVERAGE),
    ],
)
def test_the_table_is_never_built_and_gives_the_same(dynamics, limit, aversion, limited, settings, policy, monkeypatch):
    question = {"minimize": COST.entropic(aversion=aversion), "subject_to": [LOST.mean() <= limit] * limited}
    shared, table = (rm.Problem(model, initial=0, **question, **settings) for model in both(dynamics()))
    assert shared.model.process.sharing
    truth = rm.solve(table, policy=policy)
    monkeypatch.setattr(rm.Model, "spelled_out", property(lambda model: pytest.fail("The table was built.")))
    solution = rm.solve(shared, policy=policy)
    assert solution.status == truth.status
    assert (solution.value, solution.bound) == pytest.approx((truth.value, truth.bound), rel=1e-7)
    assert rm.evaluate(shared, solution.policy).value == pytest.approx(solution.value, rel=1e-8)


def test_the_long_run_report_and_an_entropic_rate_are_those_of_the_table():
    problems = [rm.Problem(model, minimize=COST.entropic(aversion=0.2), initial=0, **AVERAGE) for model in both(shop())]
    policy = rm.solve(problems[0]).policy
    shared, table = (rm.long_run(problem, policy) for problem in problems)
    assert (shared.gain, shared.variance) == pytest.approx((table.gain, table.variance))
    assert shared.states["relative_value"].tolist() == pytest.approx(table.states["relative_value"].tolist())
    assert shared.discrepancies["discrepancy"].tolist() == pytest.approx(
        table.discrepancies["discrepancy"].tolist(), abs=1e-9
    )


def test_an_entropic_recursion_that_runs_out_of_time_keeps_its_last_full_pass(monkeypatch):
    problem = rm.Problem(both(shop())[0], minimize=COST.entropic(aversion=0.3), initial=0, **DISCOUNTED)
    truth, asked = rm.solve(problem), iter(range(10**6))
    monkeypatch.setattr(Bracket, "should_stop", lambda bracket: next(asked) > 100)
    hurried = rm.solve(problem, time_limit=1_000)
    assert hurried.bound <= truth.value <= hurried.value
    assert 0 < hurried.value - hurried.bound < 1e-3 * truth.value
