"""A seeded few hundred of the problems that `make soundness` checks, and proof that the check can fail."""

from collections import Counter
from dataclasses import replace

import pytest

import riskmdp as rm
from soundness import claims


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_every_claim_is_true(first):
    statuses = Counter(map(claims.check, range(first, first + 50)))
    assert statuses["optimal"] >= 15


MENDED = {
    "a CVaR's threshold ranges down to a vast gain": [1038, 2834, 5439, 5509, 7077],
    "a column of nothing but penalties, beside a product": [6450],
    "a frontier's probes return to the same points": [1286, 13361, 13982, 24168],
    "a mixture's weights are lost beside a vast value": [2428, 9008],
    "a total passes 1e300": [4760, 11422, 13969, 12275, 36670],
    "an aversion times a step overflows": [8685, 11059, 21552, 62922, 75027, 1001301],
    "an error is slight only beside a vast value": [2240, 13874, 14946, 19798, 108204, 83963, 33960],
    "a better choice moves once in 1e9 steps": [4200],
    "a loop with a penalty has a finite mean": [2398],
    "a limit of 0": [18806, 33222, 79415],
    "a frontier's exponent is cut short": [39991, 46722, 48208],
    "a vast gain passes for the rounding of a cautious value": [40426],
    "a search ends before it has a finite policy": [43820],
    "a step is lost in a vast cell": [57253],
    "a value without a bound passes for a factor of 0": [69846],
    "a square is typical only of steps that do not count": [61783],
    "a look-up table under a limit, on shared laws": [62018, 62052],
    "a CVaR's level is vast, and all but cancels": [79646, 80619],
    "a mixture stays 1e9 steps in one state": [76062],
    "a sure amount cancels a drawn one in an EVaR": [91278],
    "a vast limit's exponent cancels that of a regret": [118034, 118093],
    "a square passes the largest double": [73460, 74173, 75637, 84314],
}


@pytest.mark.parametrize("kind", MENDED)
def test_a_kind_of_fault_stays_mended(kind):
    assert "refused" not in [*map(claims.check, MENDED[kind])]


def _shifted(solution, number):
    return None if number is None else number + solution.problem.sign * 1e-5 * abs(number)


@pytest.mark.parametrize(
    ("lie", "fault"),
    [
        (lambda x: {"bound": _shifted(x, x.value)}, "the bound"),
        (lambda x: {"value": _shifted(x, x.value)}, "is not the policy's"),
        (lambda x: {"status": "infeasible"}, "infeasible"),
        (lambda x: {"details": replace(x.details, markov_bound=_shifted(x, x.value))}, "markov_bound"),
    ],
)
def test_a_false_claim_is_caught(lie, fault, monkeypatch):
    solve = rm.solve
    monkeypatch.setattr(rm, "solve", lambda *given, **settings: replace(x := solve(*given, **settings), **lie(x)))
    with pytest.raises(AssertionError, match=fault):
        list(map(claims.check, range(20)))
