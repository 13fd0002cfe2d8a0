"""A vast penalty that no good policy meets moves neither a value nor a bound."""

import sys
from functools import cache

import pytest
import tiny

import riskmdp as rm

ROWS = tiny.random_rows(5, states=3, actions=3)
METHODS = {
    "frontier": rm.methods.FrontierRecursion(),
    "ladder": rm.methods.PriceLadder(work=1e4),
    "exact": rm.methods.RunningWeights(),
    "grid": rm.methods.RunningWeights(edges=0, work=1e6),
}


def penalised(place, size):
    if place == "unreachable":
        trap = {"state": "trap", "action": "a0", "next_state": "trap", "probability": 1}
        return [*ROWS, trap | {"cost": size, "wear": size}]
    signals = {"cost": size * (place != "wear"), "wear": size * (place != "cost")}
    return ROWS + [
        {"state": s, "action": "no", "next_state": "s0", "probability": 1} | signals for s in ("s0", "s1", "s2")
    ]


def solved(rows, aversions, method):
    cost, wear = (rm.Cost(name).entropic(aversion=k) for name, k in zip(("cost", "wear"), aversions, strict=True))
    setting, plain = {"horizon": 4, "initial": "s0"}, tiny.model_of(ROWS)
    cheapest, safest = (rm.Problem(plain, minimize=each, **setting) for each in (cost, wear))
    limit = (rm.solve(safest).value + rm.evaluate(safest, rm.solve(cheapest).policy).value) / 2
    problem = rm.Problem(tiny.model_of(rows), minimize=cost, subject_to=[wear <= limit], **setting)
    return rm.solve(problem, policy="history", method=METHODS[method], tolerance=1e-3)


@cache
def without(aversions):
    return solved(ROWS, aversions, "frontier")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("place", ["cost", "wear", "both", "unreachable"])
@pytest.mark.parametrize(
    ("aversions", "size"),
    [
        ((0.5, 0), 1e20),
        ((0, 0.5), 1e20),
        ((0.3, 0.4), 1e300),
        ((2, 0), sys.float_info.max),
        ((0, 2), sys.float_info.max),
    ],
)
def test_the_answer_is_that_of_the_model_without_it(method, place, aversions, size):
    solution, expected = solved(penalised(place, size), aversions, method), without(aversions)
    assert solution.status == "optimal"
    assert solution.bound <= expected.value + 1e-9
    assert solution.value >= expected.bound - 1e-9


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_that_needs_the_penalty_is_not_called_infeasible(method):
    model = tiny.table("state,action,next_state,probability,cost,wear\ns,free,s,1,0,1\ns,dear,s,1,1e300,0")
    cost, wear = rm.Cost("cost").entropic(aversion=1e12), rm.Cost("wear").mean()
    problem = rm.Problem(model, minimize=cost, subject_to=[wear <= 0], horizon=2, initial="s")
    solution = rm.solve(problem, policy="history", method=METHODS[method])
    assert solution.value == pytest.approx(2e300)
    assert solution.bound <= 2e300
