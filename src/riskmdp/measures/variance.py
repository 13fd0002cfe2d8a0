"""The variance of the total, the same for a cost and a reward."""

from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.measures.measure import Measure
from riskmdp.measures.statistic import Statistic, support
from riskmdp.measures.total import Bounds, Total


@dataclass(frozen=True)
class Variance(Measure):
    name, title = "variance", "variance of"
    needs_memory = start_matters = is_penalty = True

    def refusal(self, direction: int, alone: bool) -> str | None:
        return None if direction > 0 else "a variance can be minimised or capped, and not the other way"

    def value(self, total: Total) -> Bounds:
        return total.distribution.variance_bounds()

    def estimate(self, totals: Floats) -> Statistic:
        runs = len(totals)
        squares = (totals - totals.mean()) ** 2 * (runs / (runs - 1)) if np.ptp(totals) else np.zeros(runs)
        mean = Statistic.mean(squares)
        return replace(mean, support=min(mean.support, support(squares))) if mean.value else mean

    def typical(self, step: float) -> float:
        return step * step

    def meaning(self, signal: str) -> str:
        return f"How much the total of {signal} varies: its squared distance from its mean, on average over all runs."
