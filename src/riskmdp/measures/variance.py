"""The variance of the total, the same for a cost and a reward."""

import math
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.measures.losses import Box, Ends, Loss, Minorant
from riskmdp.measures.measure import Measure
from riskmdp.measures.statistic import Statistic, support
from riskmdp.measures.total import Bounds, Total
from riskmdp.numerics.tolerances import typical_size


@dataclass(frozen=True)
class Variance(Measure):
    name, title = "variance", "variance of"
    needs_memory = start_matters = is_penalty = squares = True

    def refusal(self, direction: int, alone: bool) -> str | None:
        return None if direction > 0 else "a variance can be minimised or capped, and not the other way"

    def value(self, total: Total) -> Bounds:
        return total.variance()

    def loss(self, weight: float) -> Loss:
        return _Square(weight)

    def estimate(self, totals: Floats) -> Statistic:
        runs = len(totals)
        squares = (totals - totals.mean()) ** 2 * (runs / (runs - 1)) if np.ptp(totals) else np.zeros(runs)
        mean = Statistic.mean(squares)
        return replace(mean, support=min(mean.support, support(squares))) if mean.value else mean

    def typical(self, step: float) -> float:
        return step * step

    def typical_of(self, amounts: Floats) -> float:
        """What every step pays is left out."""
        paid = amounts[amounts != 0]
        return math.prod([typical_size(amounts / 2 - paid[np.abs(paid).argmin()] / 2) * 2] * 2) if len(paid) else 0.0

    def meaning(self, signal: str) -> str:
        return f"How much the total of {signal} varies: its squared distance from its mean, on average over all runs."


@dataclass(frozen=True)
class _Square(Loss):
    """(C − θ)², whose best θ is the mean."""

    weight: float

    thresholds = 1

    def within(self, box: Box) -> Minorant:
        return self._beyond(box.low[0], box.high[0], 0.0)

    def corners(self, box: Box) -> list[Minorant]:
        """(C − θ)² − (θ − the middle of the box)² is affine in θ."""
        return [self._beyond(x, x, (box.high[0] / 2 - box.low[0] / 2) ** 2) for x in (box.low[0], box.high[0])]

    def expected(self, total: Total, at: Floats) -> float:
        distribution = total.distribution
        off = abs(distribution.mean - at[0]) + distribution.unseen
        return self.weight * float(distribution.variance_bounds().upper + off * off)

    def attained(self, total: Total) -> Floats:
        return np.array([total.distribution.mean])

    def blur(self, box: Box) -> Floats:
        return self.weight * (box.high - box.low) ** 2

    @property
    def slide(self) -> float:
        return 0.0

    def _beyond(self, low: float, high: float, less: float) -> Minorant:
        def loss(ends: Ends) -> Floats:
            return np.asarray(self.weight * (np.maximum(np.maximum(ends.mean - high, low - ends.high), 0) ** 2 - less))

        return Minorant(loss, (low, high), convex=True, curved=True)
