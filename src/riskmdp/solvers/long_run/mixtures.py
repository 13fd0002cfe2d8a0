"""Limits on long-run means. Rates are linear in a coin tossed at the start among stationary policies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.dp.long_run.equations import MeanEquation
from riskmdp.dp.long_run.means import least_gains
from riskmdp.dp.long_run.relative_values import Effort
from riskmdp.evaluation.long_run.rates import Rates
from riskmdp.evaluation.long_run.scoring import between
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.columns import Column, Mixture, best_mixture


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
    def floors(self) -> list[float]:
        return [self.rates.problem.reduction.floor(criterion) for criterion, _ in self.rates.problem.criteria]

    @cached_property
    def resolutions(self) -> list[float]:
        return [self.rates.resolution(criterion) for criterion, _ in self.rates.problem.criteria]

    @cached_property
    def start(self) -> Floats:
        return self.rates.problem.reduction.start(self.rates.problem.terms[0])

    def best(
        self, costs: Sequence[Floats] | None = None, staying_in: Mapping[int, bool] | None = None
    ) -> Mixture[Offsets]:
        """Column generation, priced by the unconstrained problem. Other costs, by choice, make it a side problem."""
        table = np.array(costs or [equation.cost for equation in self.equations])
        values = np.zeros(self.rates.process.size)

        def pricing(weights: Floats) -> tuple[Column[Offsets], float]:
            nonlocal values
            began = self.bracket.seconds
            effort = replace(self.effort, floor=float(weights @ self.resolutions), report=lambda value, bound: None)
            effort = replace(effort, tolerance=min(effort.tolerance, 1e-3 * self.bracket.tolerance))
            with np.errstate(over="ignore"):  # a penalty may already be the largest double
                equation = replace(self.equations[0], cost=np.nan_to_num(weights @ table))
            gains = least_gains(equation, effort, values, staying_in)
            values = gains.values
            column = Column(gains.choice, self._earned(gains.choice, table))
            self.bracket.reserved = 2 * (self.bracket.seconds - began)  # to make one policy of them, and evaluate it
            return column, gains.over(self.start)[0]

        limits = [each.sign * each.limit for each in self.rates.problem.constraints]
        report = self.bracket.report if costs is None else lambda value, bound: None
        floors = [self.resolutions[0], *self.floors[1:]]  # a limit's floor sets its allowance
        return best_mixture(pricing, limits, floors, self.bracket.tolerance / 4, self.bracket.should_stop, report)

    def _earned(self, choice: Offsets, table: Floats) -> Floats:
        chain, earned = self.equations[0].taking(choice), []
        for cost, floor, resolution in zip(table, self.floors, self.resolutions, strict=True):
            effort = Effort(resolution, strategy=self.effort.strategy)
            gains = least_gains(replace(chain, cost=cost[choice]), effort)
            earned.append(between(*gains.over(self.start), 1, floor).value)
        return np.array(earned)
