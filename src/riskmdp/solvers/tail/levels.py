"""The best first budget on one grid, and the best policy from it.

CVaR is concave in a mixture of policies, so a price on it proves nothing. At a fixed first budget,
though, the problem is one of expectations, which column generation solves. Each of its sweeps bounds
the Lagrangian at every first budget at once, so only a few of them need to be tried.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria.program import allowance, relative_gap
from riskmdp.measures.distribution import tolerated
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.columns import Column, Mixture, best_mixture
from riskmdp.solvers.tail.grid import Grid, Head

_MOST_LEVELS = 60
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Settled:
    """What a search of one grid found. Values are those of its lattice."""

    bounds: Floats  # on the objective, by first budget; +∞ where no policy meets the limits
    level: float = np.nan
    heads: Sequence[Head] = ()  # if not `feasible`, as near to the limits as was found
    weights: Floats = field(default_factory=lambda: np.ones(1))
    feasible: bool = False
    measure: float = np.inf  # at least the tail measure of that mixture
    prices: Sequence[float | None] = ()
    rates: Floats | None = None  # the Lagrangian's weight on each mean, for a weight of 1 on the loss


def settle(grid: Grid, most_edges: int, bracket: Bracket, margins: Floats | float = 0.0) -> Settled:
    """A grid that is rounded down only gives bounds, and may have no heads. `margins` come off the limits."""
    if grid.question.means:
        return _Search(grid, most_edges, bracket, margins).settle()
    question, levels, keep = grid.question, grid.levels, grid.lattice.rounding != "down"
    sweep = grid.sweep(1.0, np.zeros(0), bracket, keep)
    if question.is_var:
        bounds = np.where(sweep.values <= tolerated(question.term.tail), levels, np.inf)
    else:
        bounds = levels + sweep.values
    level = int(bounds.argmin()) if np.isfinite(bounds.min()) else len(levels) - 1
    heads = [grid.head(sweep, level, most_edges, bracket)] if keep else []
    return Settled(bounds, float(levels[level]), heads, feasible=True, measure=float(bounds[level]))


class _Search:
    """The *rows* are the objective and the constraints, and for a VaR objective one more: its chance."""

    def __init__(self, grid: Grid, most_edges: int, bracket: Bracket, margins: Floats | float) -> None:
        self.grid, self.most_edges, self.bracket = grid, most_edges, bracket
        question, place = grid.question, grid.question.place
        self.limits, self.floors = list(np.subtract(question.limits, margins)), list(question.floors)
        self.mean_rows = [row for row in range(len(self.floors)) if row != place]
        self.loss_row = len(self.floors) if question.is_var and not place else place
        if question.is_var:
            self.limits[self.loss_row - 1 : self.loss_row] = [question.term.tail]
            self.floors[self.loss_row : self.loss_row + 1] = [1e-6 * question.term.tail]
        # The level counts in the tail measure's own row, unless it is a VaR's limit, and so fixed.
        self.level_rows = np.eye(len(self.floors))[place] * (not (question.is_var and place))
        self.spare = np.array([allowance(*each) for each in zip(self.limits, self.floors[1:], strict=True)])
        self.bounds = grid.levels.copy() if not place else np.full(len(grid.levels), -np.inf)
        self.promise = np.zeros(len(grid.levels))  # the latest Lagrangian, to break ties between bounds

    def settle(self) -> Settled:
        question, levels = self.grid.question, self.grid.levels
        tried, value, tolerance = np.zeros(len(levels), bool), np.inf, self.bracket.tolerance / 4
        self._sweep(np.eye(len(self.floors))[self.loss_row], None)
        level = len(levels) - 1 if question.is_var else int(self.promise.argmin())
        best: Settled | None = None
        for _ in range(_MOST_LEVELS):
            mixture = best_mixture(
                lambda weights, level=level: self._price(weights, level),  # type: ignore[misc]
                self.limits, self.floors, tolerance / 2, self.bracket.should_stop,
            )  # fmt: skip
            if best is None or (mixture.feasible and mixture.values[0] < value):
                best, value = self._settled(mixture, level), mixture.values[0] if mixture.feasible else np.inf
            tried[level] = True
            open_bounds = np.where(tried, np.inf, self.bounds)
            least = float(open_bounds.min())
            if least >= value or relative_gap(value, least, self.floors[0]) <= tolerance:
                break
            level = int(np.where(open_bounds == least, self.promise, np.inf).argmin())
        assert best is not None
        return replace(best, bounds=self.bounds)

    def _price(self, weights: Floats, level: int) -> tuple[Column[Head], float]:
        head = self._sweep(weights, level)
        assert head is not None
        values = self.level_rows * self.grid.levels[level]
        values[self.mean_rows] = head.means
        values[self.loss_row] += head.loss
        return Column(head, values), float(self.promise[level])

    def _sweep(self, weights: Floats, level: int | None) -> Head | None:
        """Raise the bounds by weak duality, and follow the best policy from one level."""
        sweep = self.grid.sweep(weights[self.loss_row], weights[self.mean_rows], self.bracket)
        self.promise = sweep.values + (weights @ self.level_rows) * self.grid.levels
        noise = _ROUNDING * (np.abs(self.promise) + weights[1:] @ np.abs(self.limits))
        surplus = self.promise - weights[1:] @ self.limits - noise
        if weights[0]:
            self.bounds = np.maximum(self.bounds, surplus / weights[0])
        else:
            self.bounds[surplus > weights[1:] @ self.spare] = np.inf
        return None if level is None else self.grid.head(sweep, level, self.most_edges, self.bracket)

    def _settled(self, mixture: Mixture[Head], level: int) -> Settled:
        question, height = self.grid.question, float(self.grid.levels[level])
        prices: list[float | None] = [None] * len(question.limits)
        if mixture.prices is not None and not (question.is_var and not question.place):
            prices = [None if question.is_var and row == self.loss_row else float(price)
                      for row, price in enumerate(mixture.prices, 1)]  # fmt: skip
        within = mixture.values[self.loss_row] <= tolerated(question.term.tail)
        measure = (height if within else np.inf) if question.is_var else float(mixture.values[self.loss_row])
        heads = [column.policy for column in mixture.columns]
        weights = np.append(1.0, np.zeros(len(self.limits)) if mixture.prices is None else mixture.prices)
        rates = weights[self.mean_rows] / weights[self.loss_row] if weights[self.loss_row] else None
        return Settled(self.bounds, height, heads, mixture.weights, mixture.feasible, measure, prices, rates)
