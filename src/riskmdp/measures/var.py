"""Value at risk: the least level that the total passes with a chance of at most `tail`."""

import math
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.tail import TailMeasure
from riskmdp.measures.total import Bounds, Total


@dataclass(frozen=True)
class VaR(TailMeasure):
    name, title = "var", "VaR"
    needs_memory = True
    takes_all_runs = False

    def value(self, total: Total) -> Bounds:
        return total.distribution.value_at_risk(self.tail).scaled(self.side)

    def estimate(self, totals: Floats) -> Statistic:
        """The interval runs between two order statistics, and holds for any distribution."""
        from scipy.special import bdtr

        costs, runs = self.side * totals, len(totals)
        ordered, rank = np.sort(costs), self.rank(runs)

        def ends(level: float) -> tuple[float, float]:
            below = bdtr(np.arange(runs + 1), runs, 1 - self.tail)
            low, high = np.searchsorted(below, [(1 - level) / 2, (1 + level) / 2]).tolist()
            return float(ordered[low - 1]) if low else -math.inf, float(ordered[high]) if high < runs else math.inf

        def resampled(draw: np.ndarray) -> float:
            return float(np.partition(costs[draw], rank)[rank])

        return Statistic(float(ordered[rank]), np.zeros(runs), runs * self.tail, ends, resampled).scaled(self.side)

    def meaning(self, signal: str) -> str:
        return f"The total of {signal} that at most {self.percent} of runs end {self.worse}."
