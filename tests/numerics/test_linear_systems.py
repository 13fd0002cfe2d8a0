"""The one solve, on a chain that mixes too slowly for a Krylov method."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

from riskmdp import clock
from riskmdp.numerics.linear_systems import LinearSystem, Strategy

SIZE = 3_000


def walk(strategy):
    """A fair walk that leaves at both ends: from x it takes (x + 1)(SIZE − x) steps."""
    jumps = sparse.diags_array([np.full(SIZE - 1, 0.5)] * 2, offsets=[-1, 1], format="csr")
    return LinearSystem(jumps, 1 - jumps.sum(axis=1), strategy)


def test_it_turns_to_factors():
    place = np.arange(SIZE)
    assert walk(Strategy()).solve(np.ones(SIZE)) == pytest.approx((place + 1) * (SIZE - place), rel=1e-8)


def test_no_factorisation_is_begun_that_may_outlast_the_deadline(monkeypatch):
    monkeypatch.setattr(clock, "left", lambda: 1e-9)
    monkeypatch.setattr(linalg, "splu", lambda *_, **__: pytest.fail("It factorised."))
    system = walk(Strategy(should_stop=lambda: True, insists=True))
    system.solve(np.ones(SIZE))
    assert system.rough
