"""Conditional value at risk: the least, over levels b, of b + E[(C − b)⁺] / tail."""

from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.tail import TailMeasure
from riskmdp.measures.total import Bounds, Total


@dataclass(frozen=True)
class CVaR(TailMeasure):
    name, title = "cvar", "CVaR"
    needs_memory = True

    def value(self, total: Total) -> Bounds:
        return total.distribution.tail_mean(self.tail).scaled(self.side)

    def estimate(self, totals: Floats) -> Statistic:
        costs, rank = self.side * totals, self.rank(len(totals))
        edge = np.partition(costs, rank)[rank]
        mean = Statistic.mean(edge + np.maximum(costs - edge, 0) / self.tail)
        return replace(mean, support=min(mean.support, len(costs) * self.tail)).scaled(self.side)

    def meaning(self, signal: str) -> str:
        return f"The average total of {signal} in the worst {self.percent} of runs."
