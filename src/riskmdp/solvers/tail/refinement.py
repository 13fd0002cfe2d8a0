"""Finer and finer grids of budgets, until the gap closes or a size limit is reached."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria.program import allowance, relative_gap
from riskmdp.evaluation.forward import WORK
from riskmdp.evaluation.score import Score
from riskmdp.evaluation.scoring import evaluation_of, scores
from riskmdp.policies.controller import Plan
from riskmdp.solvers.bracket import Bracket, StoppedError
from riskmdp.solvers.tail.grid import Grid, TooLargeError
from riskmdp.solvers.tail.lattice import Rounding, common_unit
from riskmdp.solvers.tail.levels import Settled, settle
from riskmdp.solvers.tail.question import Question

_COARSEST, _FINEST = 2.0**-8, 2.0**-55  # widths, as shares of the span of the total
_SLIGHT = 1e-4  # of a floor: an excess that may be rounding
_QUICK_CELLS, _QUICK_WORK = 1e6, 1e8  # an exact grid this small needs no coarser one to narrow it


@dataclass(frozen=True, eq=False)
class Candidate:
    plan: Plan
    scores: Sequence[Score]
    level: float
    prices: Sequence[float | None]
    rates: Floats | None  # as in `Settled`


class Refinement:
    """Bounds come from rounding down. Policies come from grids of their own, which must be stored whole."""

    def __init__(self, question: Question, cells: float, work: float, bracket: Bracket) -> None:
        sweeps = 10 if question.means else 1  # a search under constraints makes many sweeps, and keeps several
        self.question, self.bracket, self.cells, self.work = question, bracket, cells / sweeps, work / sweeps**2
        self.best: Candidate | None = None
        self.nearest: Candidate | None = None
        self.value, self.bound, self.exact = math.inf, -math.inf, False
        self.low, self.high = -math.inf, math.inf  # the optimum's first budget lies between these levels
        if question.place:
            limit = question.limits[question.place - 1]
            self.high = limit + allowance(limit, question.floors[question.place]) / 2
            self.low = self.high if question.is_var else self.low
        self._edges = 0  # of the latest controller

    @property
    def gap(self) -> float:
        return relative_gap(self.value, min(self.bound, self.value), self.question.floors[0])

    def close_gap(self) -> None:
        with suppress(StoppedError):
            unit = common_unit(self.question.total, self.question.problem.stages)
            if unit and self._solve_exactly(unit, min(_QUICK_CELLS, self.cells), min(_QUICK_WORK, self.work)):
                return
            first = self.question.extent * _COARSEST
            policy_width, bound_width = self._find_policy(first), self._find_bound(first)
            if unit and self._solve_exactly(unit, self.cells, 10 * self.work):
                return
            while self.gap > self.bracket.tolerance and (policy_width or bound_width):
                finer = min(max(2 * self.gap / self.bracket.tolerance, 2), 8)
                if bound_width:
                    bound_width = self._find_bound(bound_width / finer, bound_width)
                if policy_width and self.gap > self.bracket.tolerance:
                    growth = min(finer, 0.8 * self.cells / 10 / max(self._edges, 1))
                    policy_width = self._find_policy(policy_width / growth, policy_width)

    def _solve_exactly(self, unit: float, most_cells: float, most_work: float) -> bool:
        """On the total's own lattice one grid gives the policy and the bound."""
        if self.question.extent / unit > 2**50:
            return False
        if (lattice := self.question.lattice(unit, "nearest", whole=True)).least_cells > most_cells:
            return False
        grid = Grid.of(self.question, lattice, self.low, self.high)
        if sum(grid.cells) > most_cells or grid.lattice.work(grid.windows) > most_work:
            return False
        with suppress(TooLargeError):
            settled = settle(grid, int(self.cells / 2), self.bracket)
            self.bound, self.exact = max(self.bound, float(settled.bounds.min())), True
            self._consider(grid, settled, proved=True)
        return self.exact

    def _find_bound(self, width: float, before: float = math.inf) -> float | None:
        """Returns the width that it used, or None if no finer grid fits. So does `_find_policy`."""
        if (grid := self._fitting(width, before, "down")) is None:
            return None
        try:
            bounds = settle(grid, int(self.cells), self.bracket).bounds
        except TooLargeError:
            return None
        self.bound = max(self.bound, float(bounds.min()))
        open_levels = np.flatnonzero((bounds < math.inf) & (bounds <= self.value + 1e-9 * abs(self.value)))
        if len(open_levels) and self.low < self.high:
            self.low = grid.levels[open_levels[0] - 1] if open_levels[0] else self.low
            self.high = grid.levels[open_levels[-1] + 1] if open_levels[-1] + 1 < len(bounds) else self.high
        self.bracket.report(self.value if self.best else None, self.bound)
        return grid.lattice.width

    def _find_policy(self, width: float, before: float = math.inf) -> float | None:
        """Rounding up makes a level or a limit safe. CVaR alone is best served by the nearest multiple."""
        roundings: list[Rounding] = ["up", "nearest"] if self.question.place or self.question.is_var else ["nearest"]
        for rounding in roundings:
            if (grid := self._fitting(width, before, rounding)) is None:
                return None
            try:
                settled = settle(grid, int(self.cells / 10), self.bracket)
            except TooLargeError:
                return self._find_policy(4 * width) if before == math.inf and width < self.question.extent else None
            self._edges = max(sum(len(nodes.successor) for nodes in head.stages) for head in settled.heads)
            self._consider(grid, settled, proved=rounding == "up")
            if settled.feasible and not self._may_rest_on_limit():
                break
        assert grid is not None
        return grid.lattice.width

    def _may_rest_on_limit(self) -> bool:
        """Whether a total may equal a VaR's limit, which it would pass on every lattice that is rounded up."""
        place = self.question.place
        is_open = self.question.is_var and place > 0 and self.gap > self.bracket.tolerance
        return is_open and self.best is not None and self.best.scores[place].exact

    def _fitting(self, width: float, before: float, rounding: Rounding) -> Grid | None:
        """The finest grid within the limits, from this width up; None if it would gain little on the one before."""
        while self.question.extent * _FINEST < width < min(before / 1.4, 4 * self.question.extent):
            lattice = self.question.lattice(width, rounding)
            if lattice.least_cells > self.cells:  # under a discount, a coarser lattice ends sooner
                width *= 4
                continue
            margin = width * (lattice.stages + 2) * (rounding != "down" and self.low < self.high)
            lift = (
                width * (lattice.stages + 1) / 2 * (rounding == "nearest" and self.low == self.high)
            )  # for that total
            grid = Grid.of(self.question, lattice, self.low - margin + lift, self.high + margin + lift)
            stored = sum(grid.cells) if rounding != "down" or self.question.means else 4 * max(grid.cells)
            work = lattice.work(grid.windows) * (1 if rounding == "down" else 4)
            if (excess := max(stored / self.cells, work / self.work)) <= 1:
                return grid
            width *= 1.05 * excess
        return None

    def _consider(self, grid: Grid, settled: Settled, proved: bool, again: bool = True) -> None:
        """Evaluate the policy. If the lattice is `proved` not to understate the total, its measure counts too."""
        question, problem, side = self.question, self.question.problem, self.question.term.side
        plan = grid.plan(settled.heads, settled.weights)
        work = min(WORK, max(WORK / 30, 10 * self._edges)) if self._edges else WORK
        measured = scores(problem, plan.chain(problem.reduction.process), work)
        if proved and not measured[question.place].exact and settled.measure <= side * measured[question.place].value:
            measured[question.place] = Score(side * settled.measure, False)
        result = evaluation_of(problem, measured)
        candidate = Candidate(plan, measured, settled.level, settled.prices, settled.rates)
        if not result.feasible:
            self.nearest = candidate
            excess = (
                np.array(
                    [each.sign * score.value for each, score in zip(problem.constraints, measured[1:], strict=True)]
                )
                - question.limits
            )
            if again and settled.feasible and (excess <= _SLIGHT * np.array(question.floors[1:])).all():
                with suppress(TooLargeError):  # a limit near 0 allows less than the evaluation's own rounding
                    inside = settle(grid, int(self.cells / 2), self.bracket, 100 * np.maximum(excess, 0))
                    self._consider(grid, inside, proved, again=False)
        elif problem.sign * result.value < self.value:
            self.best, self.value = candidate, problem.sign * result.value
            if not question.place:
                self.high = max(min(self.high, self.value + 1e-9 * abs(self.value)), np.nextafter(self.low, np.inf))
            self.bracket.report(self.value, self.bound if self.bound > -math.inf else None)
