"""A sparse linear program, on HiGHS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from riskmdp.arrays import Floats

TOLERANCE = 1e-9  # absolute, on rows and on reduced costs


@dataclass(frozen=True, eq=False)
class Vertex:
    point: Floats | None  # None unless it is optimal
    duals: Floats  # (rows,): the change in the optimum for each unit rise of the row's bound
    status: str  # in HiGHS's words


def minimise(
    cost: Floats,
    matrix: sparse.csr_array,
    lower: Floats,
    upper: Floats,
    *,
    floor: float = 0.0,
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
        "presolve": "off",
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
    highs.run()
    status, solution = highs.getModelStatus(), highs.getSolution()
    point = np.array(solution.col_value) if status == highspy.HighsModelStatus.kOptimal else None
    return Vertex(point, np.array(solution.row_dual), highs.modelStatusToString(status).lower())
