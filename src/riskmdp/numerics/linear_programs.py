"""A sparse linear program, on HiGHS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from riskmdp.arrays import Flags, Floats, Offsets

TOLERANCE = 1e-9  # absolute, on rows and on reduced costs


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
    matrix: sparse.csr_array,
    lower: Floats,
    upper: Floats,
    *,
    floor: float = 0.0,
    basis: Basis | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Vertex:
    """The least cost · x with lower ≤ matrix · x ≤ upper and x ≥ floor."""
    import highspy

    program, columns = highspy.HighsLp(), matrix.tocsc()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_, program.row_lower_, program.row_upper_ = cost, lower, upper
    program.col_lower_, program.col_upper_ = np.full(len(cost), floor), np.full(len(cost), np.inf)
    entries = program.a_matrix_
    entries.start_, entries.index_, entries.value_ = columns.indptr, columns.indices, columns.data
    options = {
        "output_flag": False,
        "solver": "simplex",
        "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edge costs more than it saves on these
        "simplex_scale_strategy": 0,  # the callers have scaled, and the tolerances are meant in their units
        "small_matrix_value": 1e-12,
        "primal_feasibility_tolerance": TOLERANCE,
        "dual_feasibility_tolerance": TOLERANCE,
    }
    highs = highspy.Highs()
    for name, value in options.items():
        highs.setOptionValue(name, value)
    if should_stop is not None:

        def poll(event: Any) -> None:
            if should_stop():
                event.interrupt()

        highs.cbSimplexInterrupt.subscribe(poll)
    highs.passModel(program)
    if basis is not None:
        _start(highs, basis, np.flatnonzero(lower < upper), len(lower))
    highs.run()
    status, solution = highs.getModelStatus(), highs.getSolution()
    point = np.array(solution.col_value[: len(cost)]) if status == highspy.HighsModelStatus.kOptimal else None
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
