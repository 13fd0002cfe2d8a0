"""Linear systems of Markov chains, by a Krylov method where it is quick and by sparse LU where it is not.

Factors fill in where a chain mixes fast, and a Krylov method stalls where it mixes slowly. So a large system tries
the second, and turns to the first if that fails. A factorisation cannot be interrupted: none is begun that may
outlast the deadline.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from riskmdp import clock
from riskmdp.arrays import Floats, Integers
from riskmdp.numerics.tolerances import RESIDUAL

SMALL = 600  # states that can be factorised at once, however they are connected

_TRIAL_STEPS, _ROUNDS = 50, 10  # of the Krylov methods; a round is about 100 steps
_MOST_WORK = 3e11  # Σ (row envelope)², which overstates the operations of a factorisation
_WORK_A_SECOND = 2e9  # on a slow machine


@dataclass
class Strategy:
    """What has worked so far on one model."""

    should_stop: Callable[[], bool] = field(default=lambda: False)
    insists: bool = False  # whether to factorise at any cost, rather than give a rough answer
    work: float | None = None  # of a factorisation; None until the Krylov method has failed
    direct: bool = False


class LinearSystem:
    """(diag(Σ jumps + leak) − jumps) x = b, or its transpose. The jumps have no diagonal, so nothing cancels.

    Answers are good to about nine digits of the largest entry, unless the system is `rough`, and NaN where the
    matrix is singular to rounding. Callers refine them against their own residual.
    """

    def __init__(self, jumps: sparse.csr_array, leak: Floats | float, strategy: Strategy) -> None:
        self.diagonal: Floats = jumps.sum(axis=1) + leak
        self.rough = False  # whether some answer fell short
        self._matrix = sparse.csr_array(
            sparse.eye_array(len(self.diagonal)) - sparse.diags_array(1 / self.diagonal) @ jumps
        )
        self._strategy = strategy

    def solve(self, right: Floats) -> Floats:
        """A huge entry costs no digits in the states that have no way to it."""
        scaled = right / self.diagonal
        if (found := self._iterate(lambda x: self._matrix @ x, scaled)) is None:
            return self._factored(scaled, "N")
        large = np.flatnonzero(np.abs(scaled) > RESIDUAL * np.abs(scaled).max())
        if 0 < len(large) < len(right):
            apart = np.isinf(csgraph.dijkstra(abs(self._matrix.T), indices=large, unweighted=True, min_only=True))
            found[apart] = self.solve(np.where(apart, right, 0.0))[apart]
        return found

    def solve_transposed(self, right: Floats) -> Floats:
        matrix = self._matrix.T
        found = self._iterate(lambda x: matrix @ x, right)
        return (self._factored(right, "T") if found is None else found) / self.diagonal

    def solve_relative(self, right: Floats, pivot: Integers, leak: float) -> tuple[Floats, Floats]:
        """For a tiny uniform leak, x less its value at each state's pivot, and leak × that value.

        Constants are then nearly in the null space, so the Krylov method is given them as unknowns.
        """
        scaled, weight = right / self.diagonal, 1 / self.diagonal
        unit = np.bincount(pivot)[pivot] / np.bincount(pivot, weight)[pivot]  # each component has its own pace
        found = self._iterate(lambda x: self._matrix @ x + unit * weight * x[pivot], scaled)
        if found is None:
            found, unit = self._factored(scaled, "N"), np.zeros(len(unit))
        return found - found[pivot], (leak + unit) * found[pivot]

    @np.errstate(all="ignore")
    def _iterate(self, product: Callable[[Floats], Floats], right: Floats) -> Floats | None:
        """None if the matrix should be factorised."""
        size, scale, strategy = len(right), float(np.abs(right).max()), self._strategy
        if size <= SMALL or "_factors" in vars(self) or (strategy.direct and self._affords(np.inf)):
            return None
        if not 0 < scale < np.inf:
            return right

        def timed(x: Floats) -> Floats:
            clock.check()
            return product(x)

        def solves(x: Floats) -> bool:
            return bool(np.abs(product(x) - right).max() <= 100 * RESIDUAL + 1e-14 * min(np.abs(x).max(), 1e12))

        operator, right = linalg.LinearOperator((size, size), timed, dtype=float), right / scale
        guess = np.random.default_rng(0).random(size) / size  # a sparse residual would break the method down
        found, failed = linalg.bicgstab(operator, right, guess, rtol=RESIDUAL, maxiter=_TRIAL_STEPS)
        if not failed and solves(found):
            return np.asarray(scale * found)
        if self._affords(_MOST_WORK):
            return None
        found = np.zeros(size)
        for _ in range(_ROUNDS * (5 if strategy.insists else 1)):
            found, failed = linalg.lgmres(operator, right, found, rtol=RESIDUAL, maxiter=3)
            if not failed or strategy.should_stop():
                break
        if failed and not solves(found):
            if strategy.insists and not strategy.should_stop() and self._affords(np.inf):
                return None
            self.rough = True
        return np.asarray(scale * found)

    def _affords(self, most: float) -> bool:
        """Whether a factorisation takes no more than this work, nor the time that is left. If so, it is the rule."""
        strategy = self._strategy
        strategy.work = _work(self._matrix) if strategy.work is None else strategy.work
        strategy.direct = strategy.work <= min(most, _WORK_A_SECOND * clock.left())
        return strategy.direct

    def _factored(self, right: Floats, side: Literal["N", "T"]) -> Floats:
        if self._factors is None:
            return np.full(len(right), np.nan)
        return np.asarray(self._factors.solve(right, side))  # type: ignore[call-overload]

    @cached_property
    def _factors(self) -> "linalg.SuperLU[np.float64] | None":
        """A diagonally dominant matrix needs no pivoting. Its factors then join no states that the chain does not."""
        with suppress(RuntimeError):  # singular
            order, options = _ordering(self._matrix), {"SymmetricMode": True}
            return linalg.splu(self._matrix.tocsc(), order, diag_pivot_thresh=0.0, options=options)
        return None


def _ordering(matrix: sparse.csr_array) -> Literal["COLAMD", "MMD_AT_PLUS_A"]:
    """Minimum degree fills least, but takes quadratic time on a state that most others lead to."""
    return "COLAMD" if _degrees(matrix).max() > 1_000 else "MMD_AT_PLUS_A"


def _degrees(matrix: sparse.csr_array) -> Integers:
    return np.asarray(np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=matrix.shape[0]))


def _work(matrix: sparse.csr_array) -> float:
    """The cost of factoring within a band, once the few states with very many neighbours are put last."""
    degrees = _degrees(matrix)
    plain = np.flatnonzero(degrees <= 20 * np.median(degrees))
    pattern = abs(matrix[plain][:, plain])
    pattern = sparse.csr_array(pattern + pattern.T)
    place = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    envelope = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return float(np.square(envelope + float(len(degrees) - len(plain))).sum())
