"""The linear systems of a walk."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from riskmdp.arrays import Floats
from riskmdp.evaluation.infinite.walk import Walk

SMALL = 600  # nodes that can be factorised at once, however they are connected
_KRYLOV_STEPS, _PATIENT_STEPS = 100, 3000
_CHEAP_FACTORS = 1e11  # nodes × bandwidth²


class System:
    """I − discount × Q, where Q has these weights on the walk's edges, and each of its rows sums to 1 or is empty.

    Factors fill in where a walk mixes fast, and a Krylov method stalls where it mixes slowly. So a large
    system tries the second, and turns to the first if that fails.
    """

    def __init__(self, walk: Walk, weights: Floats, discount: float = 1.0, *, direct: bool = False) -> None:
        moves = discount * weights * (walk.source != walk.target)
        diagonal = np.where(np.diff(walk.start) > 0, walk.total(moves) + (1 - discount), 1.0)  # nothing cancels
        diagonal = diagonal * (1 + 1e-15) + 1e-100  # never singular; callers refine
        off = sparse.csr_array((moves, walk.target, walk.start.astype(np.int32)), shape=(walk.size, walk.size))
        self._matrix = sparse.csr_array(sparse.diags_array(diagonal) - off)
        self._factors: linalg.SuperLU[np.float64] | None = None
        self.direct = direct or walk.size <= SMALL

    def solve(self, right: Floats, *, transposed: bool = False) -> Floats:
        """Good to about nine digits of the largest entry. Callers refine it against their own residual."""
        size = float(np.abs(right).max())
        if size == 0:
            return np.zeros(len(right))
        if not self.direct:
            matrix = self._matrix.T if transposed else self._matrix
            guess = np.random.default_rng(0).random(len(right)) / len(right)  # a sparse residual would break it down
            for steps in (_KRYLOV_STEPS, _PATIENT_STEPS):
                if steps == _PATIENT_STEPS and self._factors_cheaply():
                    break
                with np.errstate(all="ignore"):
                    found, _ = linalg.bicgstab(matrix, right / size, guess, rtol=1e-11, maxiter=steps)
                    if np.abs(matrix @ found - right / size).max() <= 1e-8 + 1e-14 * min(np.abs(found).max(), 1e12):
                        return np.asarray(found * size)
            self.direct = True
        if self._factors is None:  # diagonal pivots are stable on an M-matrix, and keep its signs
            self._factors = linalg.splu(self._matrix.tocsc(), diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        return np.asarray(self._factors.solve(right, "T" if transposed else "N"))  # type: ignore[call-overload]

    def _factors_cheaply(self) -> bool:
        place = np.argsort(csgraph.reverse_cuthill_mckee(self._matrix))
        rows, columns = self._matrix.nonzero()
        return len(place) * float(np.abs(place[rows] - place[columns]).max()) ** 2 < _CHEAP_FACTORS
