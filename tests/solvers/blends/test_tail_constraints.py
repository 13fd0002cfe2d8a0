"""Tail measures with constraints, against a linear program over the tree of histories at each level."""

import math

import lotteries
import numpy as np
import pytest
import tiny
from scipy.optimize import minimize_scalar

import riskmdp as rm

COST, WEAR = rm.Cost("cost"), rm.Cost("wear")
START, HORIZON, TAIL = {"s0": 0.7, "s1": 0.3}, 2, 0.3
GAMBLE = "state,action,next_state,probability,cost\ns,A,s,0.9,0\ns,A,s,0.1,10\ns,B,s,1,3"


def posed(rows, objective, *constraints, **setting):
    setting = {"horizon": HORIZON, "initial": START} | setting
    return rm.Problem(tiny.model_of(rows), minimize=objective, subject_to=constraints, **setting)


def payoff(column, of=lambda total: total):
    return START, lambda taken, last: of(tiny.total(taken, last, column))


def least(rows, payoffs, limits):
    optimum = tiny.tree_optimum(rows, HORIZON, payoffs, limits)
    return math.inf if optimum is None else optimum


def levels(rows):
    every = tiny.paths(rows, START, HORIZON, lambda *at: dict.fromkeys(tiny.choices(rows, *at), 1))
    return sorted({tiny.total(taken, last, "cost") for _, taken, last in every})


def shortfall(level):
    return payoff("cost", lambda total: level + max(total - level, 0) / TAIL)


def passing(level):
    return payoff("cost", lambda total: total > level + 1e-12)


def binding(rows, objective, limited):
    """A limit halfway between the least that can be had and what the objective's own optimum has."""
    safest, free = rm.solve(posed(rows, limited)), rm.solve(posed(rows, objective))
    return (safest.value + rm.evaluate(posed(rows, limited), free.policy).value) / 2 + 1e-3


def check(solution, best, slack=1e-8):
    assert solution.status == "optimal"
    assert solution.bound - slack <= best <= solution.value + slack
    assert rm.evaluate(solution.problem, solution.policy).feasible


CASES = [(seed, True) for seed in range(5)] + [(5, False)]


@pytest.mark.parametrize(("seed", "whole"), CASES)
@pytest.mark.parametrize("measure", ["cvar", "var"])
def test_the_best_mean_under_a_tail_limit(measure, seed, whole):
    rows, limited = tiny.random_rows(seed, whole=whole), getattr(COST, measure)(tail=TAIL)
    limit = binding(rows, WEAR.mean(), limited)
    if measure == "cvar":
        best = min(least(rows, [payoff("wear"), shortfall(level)], [limit]) for level in levels(rows))
    else:
        best = least(rows, [payoff("wear"), passing(limit)], [TAIL])
    check(rm.solve(posed(rows, WEAR.mean(), limited <= limit), tolerance=1e-7 if whole else 3e-3), best)


@pytest.mark.parametrize(("seed", "whole"), CASES)
@pytest.mark.parametrize("measure", ["cvar", "var"])
def test_the_best_tail_under_a_limit_on_a_mean(measure, seed, whole):
    rows, objective = tiny.random_rows(seed, whole=whole), getattr(COST, measure)(tail=TAIL)
    limit = binding(rows, objective, WEAR.mean())
    if measure == "cvar":
        best = min(least(rows, [shortfall(level), payoff("wear")], [limit]) for level in levels(rows))
    else:
        best = next(b for b in levels(rows) if least(rows, [passing(b), payoff("wear")], [limit]) <= TAIL + 1e-9)
    check(rm.solve(posed(rows, objective, WEAR.mean() <= limit), tolerance=1e-7 if whole else 3e-3), best)


@pytest.mark.parametrize("is_limited", [True, False])
def test_evar_with_a_mean(is_limited):
    rows, evar = tiny.random_rows(3), COST.evar(tail=0.5)
    objective, limited = (WEAR.mean(), evar) if is_limited else (evar, WEAR.mean())
    limit = binding(rows, objective, limited)

    def optimum(log_aversion):
        aversion = math.exp(log_aversion)
        premium, utility = math.log(2) / aversion, payoff("cost", lambda total: math.exp(aversion * total))
        if is_limited:
            return min(least(rows, [payoff("wear"), utility], [math.exp(aversion * (limit - premium))]), 99)
        return math.log(least(rows, [utility, payoff("wear")], [limit])) / aversion + premium

    near = min(np.linspace(-2, 1, 16), key=optimum)
    best = minimize_scalar(optimum, bounds=(near - 0.2, near + 0.2)).fun
    problem = posed(rows, objective, limited <= limit)
    check(rm.solve(problem, policy="history", tolerance=5e-3), best, slack=1e-5)
    table = rm.solve(problem, tolerance=2e-2)
    assert table.bound - 1e-5 <= best <= table.value + 1e-5
    assert table.policy.probabilities("s0", 0)


@pytest.mark.parametrize("policy", ["history", "markov"])
def test_mixing_under_a_cvar_limit(policy):
    problem = rm.Problem(
        tiny.table(GAMBLE), minimize=COST.mean(), subject_to=COST.cvar(tail=0.2) <= 4, horizon=1, initial="s"
    )
    solution = rm.solve(problem, policy=policy)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(17 / 7))
    if policy == "markov":
        assert solution.policy.probabilities("s") == pytest.approx({"A": 2 / 7, "B": 5 / 7})
    else:
        assert solution.constraints[0].price == pytest.approx(-4 / 7)


@pytest.mark.parametrize("measure", ["cvar", "evar", "var"])
def test_a_limit_at_the_worst_case_is_met_and_one_below_it_is_not(measure):
    def solved(limit):
        constraint = getattr(COST, measure)(tail=0.05) <= limit
        problem = rm.Problem(tiny.table(GAMBLE), minimize=COST.mean(), subject_to=constraint, horizon=1, initial="s")
        return rm.solve(problem, tolerance=1e-2)

    assert solved(3).value == pytest.approx(2 if measure == "var" else 3)
    short = solved(2.5)
    assert short.status == "infeasible"
    assert short.constraints[0].value >= 3
    assert measure == "var" or short.constraints[0].value == pytest.approx(3)


def test_a_table_under_a_cvar_limit_meets_it():
    rows, limited = tiny.random_rows(3, whole=True), COST.cvar(tail=TAIL)
    limit = binding(rows, WEAR.mean(), limited)
    solution = rm.solve(posed(rows, WEAR.mean(), limited <= limit), policy="markov")
    paths = tiny.paths(rows, START, HORIZON, solution.policy.probabilities)
    assert lotteries.cvar([(p, tiny.total(*path, "cost")) for p, *path in paths], TAIL) <= limit + 1e-8
    assert lotteries.mean([(p, tiny.total(*path, "wear")) for p, *path in paths]) == pytest.approx(solution.value)


def test_a_limit_of_zero_for_ever_is_not_tightened():
    model = tiny.table("state,action,next_state,probability,cost,wear\ns,safe,s,1,1,0\ns,cheap,s,1,0,1")
    setting = {"horizon": "infinite", "discount": 0.5, "initial": "s"}
    problem = rm.Problem(model, minimize=COST.cvar(tail=0.1), subject_to=WEAR.mean() <= 0, **setting)
    solution = rm.solve(problem, tolerance=1e-2)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(2))
