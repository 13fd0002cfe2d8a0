"""Conditional value at risk: the least, over levels b, of b + E[(C − b)⁺] / tail."""

from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.measures.losses import Box, Ends, Loss, Minorant, Shifting
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.tail import TailMeasure
from riskmdp.measures.total import Bounds, Total


@dataclass(frozen=True)
class CVaR(TailMeasure):
    name, title = "cvar", "CVaR"
    needs_memory = True

    def value(self, total: Total) -> Bounds:
        return total.distribution.tail_mean(self.tail).scaled(self.side)

    def loss(self, weight: float) -> Loss:
        return _Excess(self.side * weight, self.tail)

    def estimate(self, totals: Floats) -> Statistic:
        costs, rank = self.side * totals, self.rank(len(totals))
        edge = np.partition(costs, rank)[rank]
        mean = Statistic.mean(edge + np.maximum(costs - edge, 0) / self.tail)
        return replace(mean, support=min(mean.support, len(costs) * self.tail)).scaled(self.side)

    def meaning(self, signal: str) -> str:
        return f"The average total of {signal} in the worst {self.percent} of runs."


@dataclass(frozen=True)
class _Excess(Shifting):
    """θ + (C − θ)⁺ / tail, whose best θ is the value at risk."""

    tail: float

    at_a_total = True

    def within(self, box: Box) -> Minorant:
        low, high = box.low[0], box.high[0]

        def loss(ends: Ends) -> Floats:
            return np.asarray(
                self.weight * (np.clip(ends.mean, low, high) + np.maximum(ends.mean - high, 0) / self.tail)
            )

        return Minorant(loss, (low, high), convex=True)

    def corners(self, box: Box) -> list[Minorant]:
        """(C − θ)⁺ is at least C − θ where C passes the middle of the box, and at least 0 elsewhere.

        A short ramp below each jump takes its place, since rounding could put a total on the wrong side of a jump.
        """
        low, high = box.low[0], box.high[0]
        middle, ramp = low / 2 + high / 2, high / 32 - low / 32

        def at(level: float, begin: float, end: float) -> Minorant:
            def loss(ends: Ends) -> Floats:
                rising = np.interp(ends.mean, [begin, end], [0, end - level])
                excess = np.where(ends.mean < end, rising, ends.mean - level)
                return np.asarray(self.weight * (level + excess / self.tail))

            return Minorant(loss, (begin, end))

        return [at(low, middle, middle + ramp), at(high, middle - ramp, middle)]

    def expected(self, total: Total, at: Floats) -> float:
        known = total.distribution
        excess = known.probabilities @ np.maximum(known.totals - at[0], 0) + known.hidden_excess(at[0]) + known.unseen
        return self.weight * float(at[0] + excess / self.tail)

    def attained(self, total: Total) -> Floats:
        return np.array([total.distribution.quantile(1 - self.tail)])

    @property
    def slide(self) -> float | None:
        return self.weight if self.tail < 1 else None  # at a tail of 1, no low threshold is worse than another
