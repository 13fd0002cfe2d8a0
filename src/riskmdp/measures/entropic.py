"""The entropic measure: log E[exp(aversion × C)] / aversion."""

import math
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Part
from riskmdp.measures.measure import Measure
from riskmdp.measures.statistic import Statistic, support
from riskmdp.measures.total import Bounds, Total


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
