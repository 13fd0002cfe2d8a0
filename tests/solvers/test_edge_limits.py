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
