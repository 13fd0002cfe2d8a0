"""The entropic measure: log E[exp(aversion × C)] / aversion."""

import math
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Part
from riskmdp.measures.losses import Box, Ends, Loss, Minorant, Shifting
from riskmdp.measures.measure import Measure
from riskmdp.measures.statistic import Statistic, support
from riskmdp.measures.total import Bounds, Total

_STEEPEST = 600.0  # an exponent that leaves room for weights


@dataclass(frozen=True)
class Entropic(Measure):
    aversion: float

    name, key = "entropic", "aversion"
    has_channel = in_signal_units = True

    @property
    def is_expectation(self) -> bool:
        return not self.aversion

    @property
    def is_additive(self) -> bool:
        return not self.aversion

    @property
    def has_rate(self) -> bool:
        return True

    def refusal(self, direction: int, alone: bool) -> str | None:
        if alone or not self.aversion:
            return None
        instead = "Make it the whole objective or a constraint of its own, or use `exponential` in the sum"
        if self.aversion < 0:
            return f"a risk-seeking term takes no weight, and cannot be in a sum. {instead}"
        if direction != self.side:
            return f"in a sum or with a weight, the entropic measure of {self.only_cautiously}. {instead}"
        return None

    def part(self, total: Channel) -> Part:
        return Part(replace(total, aversion=self.side * self.aversion))

    def value(self, total: Total) -> Bounds:
        return total.entropic(self.aversion).scaled(self.side)

    def loss(self, weight: float) -> Loss | None:
        return _Tilted(self.side * weight, self.aversion) if self.side * weight > 0 < self.aversion else None

    def estimate(self, totals: Floats) -> Statistic:
        if not self.aversion:
            return Statistic.mean(totals)
        costs, aversion = self.side * totals, self.aversion
        edge = float(costs.max() if aversion > 0 else costs.min())
        excess = np.expm1(aversion * (costs - edge))  # keeps its digits at a tiny aversion
        mean = float(excess.mean())
        influence = (excess - mean) / (1 + mean) / aversion
        return Statistic(edge + math.log1p(mean) / aversion, influence, support(1 + excess)).scaled(self.side)

    def attitudes(self, points: int) -> list[float]:
        return [*(self.aversion * np.linspace(0, 1, points) ** 2 + 0.0).tolist(), self.aversion]

    def meaning(self, signal: str) -> str:
        sure = f"The sure total of {signal} that is as good as the gamble."
        if not self.aversion:
            return f"{sure} Here, the mean."
        more, less = ("Bad", "good") if self.aversion > 0 else ("Good", "bad")
        return f"{sure} {more} runs weigh more than {less} ones, and the more so the further the aversion is from 0."


def exponentiated(excess: Floats, aversion: float) -> Floats:
    """expm1(aversion × excess) / aversion, or less where that would overflow."""
    return np.asarray(np.expm1(np.minimum(aversion * excess, _STEEPEST)) / aversion)


@dataclass(frozen=True)
class _Tilted(Shifting):
    """θ + (exp(a (C − θ)) − 1) / a, whose best θ is the measure itself."""

    aversion: float

    def within(self, box: Box) -> Minorant:
        low, high = box.low[0], box.high[0]

        def loss(ends: Ends) -> Floats:
            level = np.clip(ends.mean, low, high)
            return self.weight * (level + exponentiated(ends.mean - level, self.aversion))

        return Minorant(loss, (low, high), True, True, self.aversion)

    def corners(self, box: Box) -> list[Minorant]:
        """The second term is affine in exp(−aθ), and the first is convex in that: it lies above its middle tangent."""
        low, high, aversion = box.low[0], box.high[0], self.aversion
        middle = low - math.log1p(math.expm1(-aversion * (high - low)) / 2) / aversion
        half = math.tanh(aversion * (high - low) / 2) / aversion

        def at(level: float, tangent: float) -> Minorant:
            def loss(ends: Ends) -> Floats:
                return self.weight * (tangent + exponentiated(ends.mean - level, aversion))

            return Minorant(loss, (level,), True, True, aversion)

        return [at(low, middle - half), at(high, middle + half)]

    def expected(self, total: Total, at: Floats) -> float:
        return self.weight * float(
            at[0] + np.expm1(self.aversion * (total.entropic(self.aversion).upper - at[0])) / self.aversion
        )

    def attained(self, total: Total) -> Floats:
        return np.array([total.entropic(self.aversion).upper])

    def under(self, limit: float) -> Floats:
        return np.array([limit / self.weight])
