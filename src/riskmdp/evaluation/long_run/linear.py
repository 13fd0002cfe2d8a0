"""Linear systems of Markov chains, by a Krylov method where it is quick and by sparse LU where it is not."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from riskmdp.arrays import Floats, Integers

_ALWAYS_DIRECT = 500  # states
_TRIAL_STEPS, _MOST_STEPS = 40, 1_000  # of the Krylov method
_MOST_WORK = 3e11  # Σ (row envelope)², which overstates the operations of a factorisation


@dataclass
class Strategy:
    """What has worked so far on one model. Random graphs choke LU, and slowly mixing ones choke the rest."""

    direct: bool | None = None  # None until the Krylov method has had a poor trial
    should_stop: Callable[[], bool] = field(default=lambda: False)


class System:
    """(diag(Σ jumps + leak) − jumps) x = b, or its transpose. The jumps have no diagonal.

    Answers are approximate, and NaN where the matrix is singular to rounding: callers check residuals.
    """

    def __init__(self, jumps: sparse.csr_array, leak: Floats | float, strategy: Strategy) -> None:
        self.diagonal: Floats = jumps.sum(axis=1) + leak
        self._matrix = sparse.csr_array(
            sparse.eye_array(len(self.diagonal)) - sparse.diags_array(1 / self.diagonal) @ jumps
        )
        self._strategy = strategy
        self._factors: linalg.SuperLU[np.float64] | None = None

    def solve(self, right: Floats) -> Floats:
        scaled = right / self.diagonal
        found = self._iterate(lambda x: self._matrix @ x, scaled)
        return self._factored(scaled, False) if found is None else found

    def solve_transposed(self, right: Floats) -> Floats:
        matrix = self._matrix.T
        found = self._iterate(lambda x: matrix @ x, right)
        return (self._factored(right, True) if found is None else found) / self.diagonal

    def solve_relative(self, right: Floats, pivot: Integers, leak: float) -> tuple[Floats, Floats]:
        """For a tiny uniform leak, x less its value at each state's pivot, and leak × that value.

        Constants are then nearly in the null space, so the Krylov method is given them as unknowns.
        """
        scaled, weight = right / self.diagonal, 1 / self.diagonal
        unit = np.bincount(pivot)[pivot] / np.bincount(pivot, weight)[pivot]  # each component has its own pace
        found = self._iterate(lambda x: self._matrix @ x + unit * weight * x[pivot], scaled)
        if found is None:
            found, unit = self._factored(scaled, False), np.zeros(len(unit))
        return found - found[pivot], (leak + unit) * found[pivot]

    def _iterate(self, product: Callable[[Floats], Floats], right: Floats) -> Floats | None:
        """None if the matrix should be factored."""
        strategy, size, scale = self._strategy, len(right), float(np.abs(right).max())
        if size <= _ALWAYS_DIRECT or strategy.direct:
            return None
        if not 0 < scale < np.inf:
            return right
        operator = linalg.LinearOperator((size, size), product, dtype=float)
        with np.errstate(all="ignore"):
            found, failed = linalg.bicgstab(operator, right / scale, rtol=1e-8, maxiter=_TRIAL_STEPS)
            if failed and strategy.direct is None:
                strategy.direct = _work(self._matrix) <= _MOST_WORK
            if failed and strategy.direct:
                return None
            if failed:
                found = np.zeros(size)
            for _ in range(_MOST_STEPS // 100 if failed else 0):
                found, failed = linalg.lgmres(operator, right / scale, found, rtol=1e-8, maxiter=3)
                if not failed or strategy.should_stop():
                    break
        return np.asarray(scale * found)

    def _factored(self, right: Floats, transposed: bool) -> Floats:
        if self._factors is None:
            with suppress(RuntimeError):  # singular
                # A diagonally dominant matrix needs no pivoting, so the order can serve sparsity alone.
                self._factors = linalg.splu(self._matrix.tocsc(), _ordering(self._matrix), diag_pivot_thresh=0.0)
        if self._factors is None:
            return np.full(len(right), np.nan)
        return np.asarray(self._factors.solve(right, "T" if transposed else "N"))  # type: ignore[call-overload]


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
