"""Limits of 0, huge penalties and totals that rest on a limit, where rounding would decide the answer."""

import math

import lotteries
import pytest
import tiny

import riskmdp as rm

COST, WEAR = rm.Cost("cost"), rm.Cost("wear")
ENDLESS = {"horizon": "infinite", "discount": 0.5}


def posed(rows, objective, *constraints, **setting):
    model = tiny.table("state,action,next_state,probability,cost,wear\n" + rows.replace(";", "\n"))
    return rm.Problem(model, minimize=objective, subject_to=constraints, initial="s", **setting)


def solved(problem, **options):
    solution = rm.solve(problem, policy="history", **options)
    assert solution.status == "optimal"
    assert rm.evaluate(problem, solution.policy).feasible
    return solution


@pytest.mark.parametrize(("measure", "best"), [(COST.var, 62.3), (COST.cvar, 63), (COST.evar, 63)])
def test_steps_that_cancel_meet_a_limit_of_zero(measure, best):
    """49 × 0.1 − 7 × 0.7 is 0, though not in doubles."""
    problem = posed("s,a,s,1,.1,1; s,b,s,1,-.7,2", WEAR.mean(), measure(tail=0.1) <= 0, horizon=56)
    assert solved(problem, tolerance=1e-2).value == pytest.approx(best)


@pytest.mark.parametrize(("measure", "best"), [(COST.var, 1.6), (COST.cvar, 2), (COST.evar, 2)])
def test_a_tail_limit_of_zero_can_be_kept_for_ever(measure, best):
    problem = posed("s,a,s,1,0,1; s,b,s,.5,1,0; s,b,s,.5,2,0", WEAR.mean(), measure(tail=0.2) <= 0, **ENDLESS)
    solution = solved(problem, tolerance=1e-2)
    assert solution.bound - 1e-9 <= best <= solution.value + 1e-9


@pytest.mark.parametrize("measure", [COST.var, COST.cvar, COST.evar, COST.nested_cvar])
def test_a_huge_penalty_that_is_not_risked_leaves_no_trace(measure):
    problem = posed("s,a,s,1,1,0; s,b,s,1,1,0; s,c,s,1,1e15,0", measure(tail=0.2), **ENDLESS)
    result = rm.evaluate(problem, {"s": "a"})
    assert (result.value, result.exact) == (pytest.approx(2, rel=1e-12), True)


def test_the_evar_of_a_huge_penalty_is_not_its_worst_case():
    problem = posed("s,a,s,.5,1,0; s,a,s,.49,2,0; s,a,s,.01,1e20,0", COST.evar(tail=0.3), horizon=1)
    assert solved(problem).value == pytest.approx(1e20 * lotteries.evar([(0.99, 0), (0.01, 1)], 0.3))


def test_a_total_off_any_lattice_may_rest_on_a_var_limit():
    rows = f"s,a,s,1,{math.pi},0; s,b,s,1,{math.e},1; s,c,s,1,1,5; s,d,s,1,9,0"
    problem = posed(rows, WEAR.mean(), COST.var(tail=0.1) <= math.pi + math.e, horizon=2)
    assert solved(problem).value == pytest.approx(0.9)


@pytest.mark.parametrize(("measure", "least"), [(COST.var, 8), (COST.cvar, 8.1)])
def test_an_infeasible_tail_limit_says_how_near_it_can_be_met(measure, least):
    rows = "s,a,s,.9,4,1; s,a,s,.1,4.1,1; s,b,s,.5,0,0; s,b,s,.5,20,0"
    solution = rm.solve(posed(rows, WEAR.mean(), measure(tail=0.2) <= 1, horizon=2))
    assert (solution.status, solution.constraints[0].value) == ("infeasible", pytest.approx(least))


def test_each_total_of_a_lattice_is_listed_once():
    rows = "s,a,s,.3,.07,0; s,a,t,.3,-.11,0; s,a,s,.4,1.3,0; t,a,s,.5,.01,0; t,a,t,.5,2.9,0"
    frame = rm.evaluate(posed(rows, COST.mean(), horizon=100), {"s": "a", "t": "a"}).distribution().to_frame()
    assert frame.total.diff().min() == pytest.approx(0.01)


def test_the_worst_case_is_not_lost_where_outcomes_agree():
    """The mean of equal values can round to above them, which an enormous aversion magnifies."""
    rows = "s,a,t,.5,0,0; s,a,u,.5,0,0; t,a,t,1,-1,0; u,a,u,.2,3,0; u,a,t,.8,3,0"
    assert rm.evaluate(posed(rows, COST.evar(tail=0.1), horizon=2), dict.fromkeys("stu", "a")).value == 3


@pytest.mark.parametrize("policy", ["history", "markov"])
def test_the_best_evar_is_a_limit_that_can_be_met(policy):
    rows, evar = "s,a,s,.9,0,1; s,a,s,.1,3,1; s,b,s,1,2.9,0", COST.evar(tail=0.3)
    safest = rm.solve(posed(rows, evar, horizon=1)).value
    assert rm.solve(posed(rows, WEAR.mean(), evar <= safest, horizon=1), policy=policy, tolerance=0.1).value <= 1


def test_a_limit_of_zero_on_a_mean_binds_as_any_other_does():
    def best(shift, limit):
        model = tiny.model_of(
            [row | {"wear": round(row["wear"] - shift, 2)} for row in tiny.random_rows(52, whole=True)]
        )
        setting = {"subject_to": WEAR.mean() <= limit, "horizon": 30, "initial": "s0"}
        return solved(rm.Problem(model, minimize=COST.cvar(tail=0.1), **setting)).value

    assert best(0.7, 0) == pytest.approx(best(0, 30 * 0.7), rel=2e-4)


def test_the_worst_case_until_absorbed_is_not_lost_either():
    rows = "s,a,t,.5,0,0; s,a,u,.5,0,0; t,a,end,1,-1,0; u,a,end,.2,3,0; u,a,out,.8,3,0"
    problem = posed(rows, COST.evar(tail=0.1), horizon="infinite", absorbing=["end", "out"])
    assert rm.evaluate(problem, dict.fromkeys("stu", "a")).value == pytest.approx(3, rel=1e-11)
