"""Limits that leave no room, or almost none."""

import pytest

import riskmdp as rm


def one_state(**signals):
    actions = range(len(next(iter(signals.values()))))
    same = {name: [value] * len(actions) for name, value in (("state", 0), ("next_state", 0), ("probability", 1.0))}
    return rm.Model.from_table({"action": list(actions), **same, **signals})


@pytest.mark.parametrize("room", [0, 3e-16, 1e-13, 1e-10, 1e-8])
@pytest.mark.parametrize(("policy", "method"), [("markov", "column-generation"), ("history", "running-weights")])
def test_the_price_of_a_tight_limit_is_the_worth_of_more_slack(room, policy, method):
    model = one_state(cost=[3, 1, 0], wear=[1, 2, 4])
    limit = rm.Cost("wear").mean() <= 1 + room
    problem = rm.Problem(model, minimize=rm.Cost("cost").mean(), subject_to=[limit], horizon=1, initial=0)
    solution = rm.solve(problem, policy=policy, method=method)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(3 - 2 * room, abs=1e-8)
    assert solution.constraints[0].price == pytest.approx(-2)


def test_a_best_threshold_at_the_worst_total_is_not_lost_to_rounding():
    """3 + 0.8 × 3 is a little more than 3 × (1 − 0.8²) / (1 − 0.8) in doubles."""
    rows = {"state": [0, 0], "action": [0, 0], "next_state": [0, 0], "probability": [0.25, 0.75], "cost": [1, 3]}
    objective = rm.Cost("cost").cvar(tail=0.1)
    solution = rm.solve(rm.Problem(rm.Model.from_table(rows), minimize=objective, horizon=2, discount=0.8, initial=0))
    assert (solution.status, solution.bound) == ("optimal", pytest.approx(5.4, rel=1e-4))
