"""A linear program, on HiGHS. Nothing else calls HiGHS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from riskmdp import clock
from riskmdp.arrays import Flags, Floats, Offsets
from riskmdp.numerics.tolerances import SIMPLEX

_ALWAYS = {"output_flag": False, "solver": "simplex", "small_matrix_value": 1e-12}
_SPARSE: dict[str, object] = {
    "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edge costs more than it saves on these
    "simplex_scale_strategy": 0,  # the callers have scaled, and the tolerances are meant in their units
    "primal_feasibility_tolerance": SIMPLEX,
    "dual_feasibility_tolerance": SIMPLEX,
}
_DENSE = {
    "presolve": "off",
    "primal_feasibility_tolerance": SIMPLEX / 10,
    "dual_feasibility_tolerance": SIMPLEX / 10,
    "simplex_iteration_limit": 100_000,
}
_SPARE = 0.4  # seconds before the deadline. HiGHS polls nobody while it presolves, but keeps its own time.
_SETTING_UP = 4e-7  # seconds for each entry of the matrix, during which HiGHS cannot be stopped at all
_PRIMAL, _SCALED = {"simplex_strategy": 4}, {"simplex_scale_strategy": 2}


@dataclass(frozen=True, eq=False)
class Vertex:
    point: Floats | None  # None unless it is optimal
    duals: Floats  # (rows,): the change in the optimum for each unit rise of the row's bound
    status: str  # in HiGHS's words


@dataclass(frozen=True, eq=False)
class Basis:
    """Where the simplex method starts: one column for each equation, and a price for each inequality."""

    columns: Flags
    prices: Floats


def minimise(
    cost: Floats,
    matrix: sparse.csr_array | Floats,
    lower: Floats,
    upper: Floats,
    *,
    floor: float | Floats = 0.0,
    basis: Basis | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Vertex:
    """The least cost · x with lower ≤ matrix · x ≤ upper and x ≥ floor.

    A dense matrix is taken to be small. It is solved to more digits. Where the dual simplex method loses its way,
    the primal one tries, without the basis and with HiGHS's own scaling.
    """
    import highspy

    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = rows, count = matrix.shape
    program.col_cost_, program.row_lower_, program.row_upper_ = cost, lower, upper
    program.col_lower_, program.col_upper_ = np.full(count, floor), np.full(count, np.inf)
    entries = program.a_matrix_
    if isinstance(matrix, np.ndarray):
        entries.start_, entries.index_ = np.arange(count + 1) * rows, np.tile(np.arange(rows), count)
        entries.value_, attempts = matrix.T.ravel(), [_DENSE, _DENSE | _PRIMAL]
    else:
        columns, attempts = matrix.tocsc(), [_SPARSE, _SPARSE | _PRIMAL | _SCALED]
        entries.start_, entries.index_, entries.value_ = columns.indptr, columns.indices, columns.data

    def poll(event: Any) -> None:
        if should_stop is not None and should_stop():
            event.interrupt()

    for options in attempts:
        clock.check(_SETTING_UP * matrix.size)
        highs = highspy.Highs()
        for name, value in (_ALWAYS | options | {"time_limit": max(clock.left() - _SPARE, _SPARE)}).items():
            highs.setOptionValue(name, value)
        if should_stop is not None:
            highs.cbSimplexInterrupt.subscribe(poll)
        highs.passModel(program)
        if basis is not None:
            _start(highs, basis, np.flatnonzero(lower < upper), rows)
        highs.run()
        status, solution = highs.getModelStatus(), highs.getSolution()
        if status.name in ("kOptimal", "kInfeasible", "kInterrupt", "kTimeLimit"):
            break
        basis = None
    point = np.array(solution.col_value[:count]) if status == highspy.HighsModelStatus.kOptimal else None
    return Vertex(point, np.array(solution.row_dual), highs.modelStatusToString(status).lower())


def _start(highs: Any, basis: Basis, inequalities: Offsets, rows: int) -> None:
    """A basic column that buys a row's slack at a price makes that the row's dual. It is fixed at 0, so it leaves."""
    from highspy import HighsBasis, HighsBasisStatus

    for row, price in zip(inequalities.tolist(), basis.prices.tolist(), strict=True):
        highs.addCol(price, 0.0, 0.0, 1, [row], [-1.0])
    first, statuses = HighsBasis(), (HighsBasisStatus.kLower, HighsBasisStatus.kBasic)
    first.col_status = [statuses[basic] for basic in basis.columns.tolist() + [True] * len(inequalities)]
    first.row_status = [HighsBasisStatus.kUpper] * rows
    first.valid, first.alien = True, False
    highs.setBasis(first)
