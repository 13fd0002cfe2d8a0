"""The small linear program of column generation, on HiGHS."""

from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria.reduction import FLOOR


@dataclass(frozen=True, eq=False)
class Master:
    """A table has one row for each policy: its objective, then its constraints."""

    limits: Floats
    spare: Floats  # by how much each limit may be passed
    floors: Floats  # the objective's, then each constraint's

    def cheapest(self, table: Floats) -> tuple[Floats, Floats] | None:
        """The weights of the best mixture that meets the limits, and their prices; None if there is none.

        HiGHS works to an absolute tolerance. Where its answer passes a limit by more than half of what
        is spare, that row is magnified and the program solved again.
        """
        excess = table[:, 1:] - self.limits
        excess[(excess > 0) & (excess <= self.spare / 2)] = 0
        cost = table[:, 0] - table[:, 0].min()
        unit, units = float(np.median(cost[cost > 0])) if cost.any() else 1.0, self._units(excess)
        margin = np.zeros(len(self.limits))
        for _ in range(4):
            solved = _solve(cost / unit, (excess + margin) / units, minimax=False)
            if solved is None:
                return None
            weights, duals = solved
            passed = weights @ (table[:, 1:] - self.limits) > 0.75 * self.spare
            if not passed.any():
                return weights, duals * unit / units
            margin[passed] += np.where((excess < 0).any(axis=0), 2 * np.abs(weights @ excess), 0)[passed]
            units = np.where(passed, units / 100, units)
        return None

    def nearest(self, table: Floats) -> tuple[Floats, Floats]:
        """The mixture whose largest relative excess is least, and the weight of each limit in that."""
        excess = table[:, 1:] - self.limits
        units = np.maximum(np.abs(self.limits), self.floors[1:] / FLOOR)
        units = np.where(units > 1e-290, units, self._units(excess))
        worst = (excess / units).max(axis=1)
        scale = max(float(worst.min()), 1e-9)  # so that a slight excess is not lost in the solver's tolerance
        solved = _solve(np.zeros(len(table)), excess / units / scale, minimax=True)
        if solved is None:
            return np.eye(len(table))[worst.argmin()], (excess[worst.argmin()] > 0) / units
        return solved[0], solved[1] / units

    def _units(self, excess: Floats) -> Floats:
        sizes = [np.abs(row[row != 0]) for row in excess.T]
        return np.array([np.median(size) if len(size) else 1.0 for size in sizes])


def _solve(cost: Floats, rows: Floats, *, minimax: bool) -> tuple[Floats, Floats] | None:
    """Least cost · w with w · rows ≤ 0, or else least max(w · rows), over distributions w; and the duals."""
    import highspy

    count, limits = rows.shape
    size = np.maximum(np.maximum(np.abs(rows).max(axis=1, initial=0), cost) / 1e6, 1)  # tames an extreme policy
    matrix, cost = np.column_stack([rows, np.ones(count)]) / size[:, None], cost / size
    lower = np.zeros(count)
    if minimax:
        matrix = np.vstack([matrix, np.append(-np.ones(limits), 0)])
        cost, lower = np.append(cost, 1), np.append(lower, -np.inf)
    program = highspy.HighsLp()
    program.num_col_, program.num_row_ = matrix.shape
    program.col_cost_, program.col_lower_, program.col_upper_ = cost, lower, np.full(len(cost), np.inf)
    program.row_lower_, program.row_upper_ = np.append(np.full(limits, -np.inf), 1), np.append(np.zeros(limits), 1)
    program.a_matrix_.start_ = np.arange(len(cost) + 1) * (limits + 1)
    program.a_matrix_.index_ = np.tile(np.arange(limits + 1), len(cost))
    program.a_matrix_.value_ = matrix.ravel()
    highs = highspy.Highs()
    options = {"output_flag": False, "presolve": "off", "solver": "simplex", "small_matrix_value": 1e-12}
    for name, value in (options | {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}).items():
        highs.setOptionValue(name, value)
    highs.passModel(program)
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    weights = np.array(solution.col_value[:count])
    weights = np.where(weights > 1e-15, weights, 0) / size
    return weights / weights.sum(), np.maximum(-np.array(solution.row_dual[:limits]), 0)
