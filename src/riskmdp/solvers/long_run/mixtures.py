"""Limits on long-run means. Rates are linear in a coin tossed at the start among stationary policies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.criteria.program import allowance
from riskmdp.dp.long_run.equations import MeanEquation
from riskmdp.dp.long_run.means import least_gains
from riskmdp.dp.long_run.relative_values import Effort
from riskmdp.evaluation.long_run.rates import Rates
from riskmdp.evaluation.long_run.scoring import between
from riskmdp.numerics.tolerances import LARGEST
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.columns import Column, Mixture, best_mixture, noting

BY_DUALITY = "The bound holds by duality, at these prices."


@dataclass(frozen=True, eq=False)
class Mixer:
    rates: Rates
    effort: Effort
    bracket: Bracket

    @cached_property
    def equations(self) -> list[MeanEquation]:
        """The objective's, then each constraint's."""
        return [self.rates.mean(*criterion) for criterion in self.rates.problem.criteria]

    @cached_property
    def limits(self) -> list[float]:
        return [each.sign * each.limit for each in self.rates.problem.constraints]

    @cached_property
    def floors(self) -> list[float]:
        return [self.rates.problem.reduction.floor(criterion) for criterion, _ in self.rates.problem.criteria]

    @cached_property
    def allowed(self) -> Floats:
        """The limits, with their allowance."""
        return np.array([x + allowance(x, floor) for x, floor in zip(self.limits, self.floors[1:], strict=True)])

    @cached_property
    def resolutions(self) -> list[float]:
        return [self.rates.resolution(criterion) for criterion, _ in self.rates.problem.criteria]

    @cached_property
    def start(self) -> Floats:
        return self.rates.problem.reduction.start(self.rates.problem.terms[0])

    def best(
        self,
        costs: Sequence[Floats] | None = None,
        staying_in: Mapping[int, bool] | None = None,
        among: Offsets | None = None,
    ) -> Mixture[Offsets]:
        """Column generation, priced by the unconstrained problem.

        Other costs, by choice, make it a side problem. So does keeping `among` some of the choices.
        """
        table, whole = np.nan_to_num(costs or [equation.cost for equation in self.equations]), self.equations[0]
        values = np.zeros(self.rates.process.size)
        rows, kept = (whole.rows, whole) if among is None else (among, whole.part(np.arange(len(values)), among))

        def pricing(weights: Floats) -> tuple[Column[Offsets], float]:
            nonlocal values
            effort = replace(self.effort, floor=float(weights @ self.resolutions), report=lambda value, bound: None)
            effort = replace(effort, tolerance=min(effort.tolerance, 1e-3 * self.bracket.tolerance))
            with np.errstate(over="ignore", invalid="ignore"):  # where priced penalties overflow both ways, the lower
                equation = replace(kept, cost=np.nan_to_num(weights @ table, nan=-LARGEST)[rows])
            gains = least_gains(equation, effort, values, staying_in)
            values = gains.values
            column = Column(rows[gains.choice], self.earned(rows[gains.choice], table))
            return column, gains.over(self.start)[0]

        report = noting(self.bracket) if costs is None and among is None else lambda value, bound: None
        floors = [self.resolutions[0], *self.floors[1:]]  # a limit's floor sets its allowance
        return best_mixture(pricing, self.limits, floors, self.bracket.tolerance / 4, self.bracket.should_stop, report)

    def earned(self, choice: Offsets, table: Floats | None = None) -> Floats:
        """The rates of a stationary policy: of the objective and each constraint, or of the costs in `table`."""
        chain, earned = self.equations[0].taking(choice), []
        costs = [equation.cost for equation in self.equations] if table is None else list(table)
        for cost, floor, resolution in zip(costs, self.floors, self.resolutions, strict=True):
            effort = Effort(resolution, strategy=self.effort.strategy)
            gains = least_gains(replace(chain, cost=cost[choice]), effort)
            earned.append(between(*gains.over(self.start), 1, floor).value)
        return np.array(earned)
