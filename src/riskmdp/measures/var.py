"""Value at risk: the least level that the total passes with a chance of at most `tail`."""

import math
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.measures.losses import Box, Loss, Minorant, Shifting
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.tail import TailMeasure
from riskmdp.measures.total import Bounds, Total
from riskmdp.numerics.tolerances import TOTAL_TIE


@dataclass(frozen=True)
class VaR(TailMeasure):
    name, title = "var", "VaR"
    needs_memory = True
    takes_all_runs = False

    def value(self, total: Total) -> Bounds:
        return total.distribution.value_at_risk(self.tail).scaled(self.side)

    def loss(self, weight: float) -> Loss:
        return _Level(self.side * weight, self.tail)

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


@dataclass(frozen=True)
class _Level(Shifting):
    """θ itself, on condition that P(C > θ) ≤ tail."""

    tail: float

    at_a_total = True

    def within(self, box: Box) -> Minorant:
        return Minorant(lambda ends: np.full(ends.low.shape, self.weight * box.low[0]))

    def expected(self, total: Total, at: Floats) -> float:
        return self.weight * float(at[0])

    def attained(self, total: Total) -> Floats:
        return np.array([total.distribution.value_at_risk(self.tail).upper])

    def under(self, limit: float) -> Floats:
        return np.array([limit / self.weight])

    @property
    def slope(self) -> float:
        return 0.0

    @property
    def condition(self) -> tuple[Loss, float]:
        return _Passing(), self.tail


class _Passing(Loss):
    """1 where C > θ."""

    thresholds, jumps, at_a_total = 1, True, True

    def within(self, box: Box) -> Minorant:
        level = _with_ties(box.high[0])
        return Minorant(lambda ends: np.where(ends.low > level, 1.0, 0.0), (level,))

    def expected(self, total: Total, at: Floats) -> float:
        return total.distribution.chance_above(_with_ties(at[0])).upper

    @property
    def slide(self) -> float:
        return 0.0


def _with_ties(level: float) -> float:
    return float(level) + TOTAL_TIE * abs(float(level))
