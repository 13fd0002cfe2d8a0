"""Values that doubles cannot hold are either right, or not called exact."""

import math
import sys

import pytest
import tiny

import riskmdp as rm
from riskmdp.evaluation import variance

COST = rm.Cost("cost")


def posed(rows, **settings):
    model = tiny.table(f"state,action,next_state,probability,cost\n{rows}")
    return rm.Problem(model, initial="s", absorbing="end", **settings)


def tossed(before, after):
    """Every run pays two amounts. Between them, it pays 1.5 or nothing."""
    return f"s,a,t,1,{before}\nt,a,u,0.5,1.5\nt,a,u,0.5,0\nu,a,end,1,{after}"


@pytest.mark.parametrize("amounts", [(1e12, 0), (1e16, 0), (0, 1e20), (1e300, 1e20), (1e20, -1e20)])
@pytest.mark.parametrize(("horizon", "discount"), [(3, 1), (3, 0.8), ("infinite", 0.5), ("infinite", 1)])
def test_a_variance_does_not_depend_on_what_every_run_pays(amounts, horizon, discount):
    problem = posed(tossed(*amounts), minimize=COST.variance(), horizon=horizon, discount=discount)
    result = rm.evaluate(problem, lambda state: "a")
    assert (result.value, result.exact) == (pytest.approx((0.75 * discount) ** 2, rel=1e-12), True)


def test_nor_on_when_it_is_paid():
    problem = posed("s,a,s,0.5,1\ns,a,end,0.5,0", minimize=COST.variance(terminal={"end": 1e20}), horizon="infinite")
    result = rm.evaluate(problem, {"s": "a"})
    assert (result.value, result.exact) == (pytest.approx(2, rel=1e-9), True)


def test_steps_that_are_all_vast_keep_their_variance():
    rows = "s,a,s,0.5,1000000000000001.5\ns,a,s,0.5,1e15\ns,b,end,1,1e15"
    result = rm.evaluate(posed(rows, minimize=COST.variance(), horizon=40), {"s": "a"})
    assert result.value == pytest.approx(40 * 0.75**2, rel=1e-12)


def test_on_a_chain_too_large_for_decimals_it_is_a_guarantee(monkeypatch):
    monkeypatch.setattr(variance, "_MOST_EDGES", 0)
    result = rm.evaluate(posed(tossed(1e20, 0), minimize=COST.variance(), horizon=3), lambda state: "a")
    assert not result.exact
    assert result.value >= 0.75**2
    assert "Rounding hides the variance" in str(result)


@pytest.mark.parametrize("policy", ["history", "deterministic"])
@pytest.mark.parametrize("after", [0, -1e20])
def test_solve_does_not_take_a_hidden_variance_for_none(policy, after):
    solution = rm.solve(posed(tossed(1e20, after), minimize=COST.variance(), horizon=3), policy=policy)
    assert solution.bound <= 0.75**2 <= solution.value
    assert solution.value == 0.75**2 if solution.exact else "Rounding hides the variance" in solution.message


RARE = "s,a,s,1,3\ns,a,t,1e-250,3\ns,b,s,1,3\nt,a,t,1,1e300\nt,b,end,1,0"


@pytest.mark.parametrize("span", [{"horizon": 2}, {"horizon": "infinite", "discount": 0.5}])
def test_a_step_whose_square_overflows_is_noticed_however_rare(span):
    problem = posed(RARE, minimize=COST.semivariance(target=1), **span)
    taken, avoided = (rm.evaluate(problem, {"s": action, "t": "a"}) for action in "ab")
    assert (taken.value, taken.exact) == (math.inf, False)
    assert "too large for a double" in taken.message
    assert (avoided.value, avoided.exact, avoided.message) == (pytest.approx(8), True, "")
    with pytest.warns(UserWarning, match="too large for a double"):
        rm.simulate(problem, {"s": "a", "t": "a"}, runs=2)


def test_it_does_not_count_past_the_horizon_or_on_the_way_to_the_long_run():
    semivariance = COST.semivariance(target=1)
    early = rm.evaluate(posed(RARE, minimize=semivariance, horizon=1), lambda state: "a")
    rows = "s,a,t,1,1e300\nt,a,t,1,3\nt,b,end,1,0"
    late = rm.evaluate(posed(rows, minimize=semivariance, horizon="average"), lambda state: "a")
    assert [(each.value, each.exact) for each in (early, late)] == [(pytest.approx(4), True)] * 2


def test_two_such_squares_do_not_cancel_and_a_sought_one_is_not_overstated():
    rows, one, other = "s,a,end,1,1e300", COST.semivariance(target=0), COST.semivariance(target=5e299)
    difference = rm.evaluate(posed(rows, minimize=one - other, horizon=1), {"s": "a"})
    sought = rm.evaluate(posed(rows, maximize=1e-300 * one, horizon=1), {"s": "a"})
    assert (difference.value, difference.exact) == (math.inf, False)
    assert (sought.value <= 1e300, sought.exact) == (True, False)


@pytest.mark.parametrize("span", [{"horizon": 1}, {"horizon": "infinite", "discount": 0}, {"horizon": "average"}])
def test_a_weight_takes_no_step_past_the_largest_double(span):
    rows = f"s,a,s,0.999999,1\ns,a,s,1e-6,{sys.float_info.max}\nt,a,end,1,0"
    problem = posed(rows, minimize=4 * COST.mean() + COST.downside(target=0), **span)
    solution, truth = rm.solve(problem), pytest.approx(4e-6 * sys.float_info.max)
    assert (solution.value, rm.evaluate(problem, solution.policy).value) == (truth, truth)


@pytest.mark.parametrize("base", [1e4, 1e8])
@pytest.mark.parametrize("measure", ["variance", "semivariance"])
def test_what_every_step_pays_does_not_loosen_a_limit_on_a_square(measure, base):
    """The gamble saves 1 and has a mean square of 1. The limit allows it one time in four."""
    rows = [("gamble", 0.5, base + 1, 0), ("gamble", 0.5, base - 1, 0), ("sure", 1, base, 1)]
    action, probability, cost, fee = zip(*rows, strict=True)
    table = {"state": ["s"] * 3, "next_state": ["s"] * 3, "action": action, "probability": probability}
    model = rm.Model.from_table(table | {"cost": cost, "fee": fee})
    square = rm.Cost("cost").variance() if measure == "variance" else 2 * rm.Cost("cost").semivariance(target=base)
    problem = rm.Problem(model, minimize=rm.Cost("fee").mean(), subject_to=square <= 0.25, horizon=1, initial="s")
    solution = rm.solve(problem, policy="history")
    assert solution.bound <= 0.75 <= solution.value * (1 + 1e-8)
    assert solution.value == pytest.approx(0.75, rel=2e-3)
