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
