"""Exponential utility: E[exp(coefficient × C)], the same for a cost and a reward."""

import math
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Part
from riskmdp.measures.measure import Expectation
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.total import Bounds, Total


@dataclass(frozen=True)
class Exponential(Expectation):
    coefficient: float

    name, key = "exponential", "coefficient"
    has_channel = True

    @property
    def trend(self) -> int:
        return int(math.copysign(1, self.coefficient))

    def part(self, total: Channel) -> Part:
        return Part(replace(total.scaled(self.coefficient), aversion=1.0), link="exponential")

    def value(self, total: Total) -> Bounds:
        aversion = self.side * self.coefficient
        with np.errstate(over="ignore"):
            return Bounds(*np.exp(total.entropic(aversion).scaled(aversion)).tolist())

    def estimate(self, totals: Floats) -> Statistic:
        return Statistic.mean_of_exponentials(self.coefficient * totals)

    def typical(self, step: float) -> float:
        return 0.0  # never negative, and evaluated to relative precision however small

    def meaning(self, signal: str) -> str:
        return f"The average of exp({self.coefficient:g} × the total of {signal})."
