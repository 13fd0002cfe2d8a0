"""The mean product of a factor along the run. Its total is the sum of the logarithms."""

from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Part
from riskmdp.measures.measure import Expectation
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.total import Bounds, Total


@dataclass(frozen=True)
class MeanProduct(Expectation):
    name = "product"
    has_channel = multiplies = True
    is_of_total = False

    def part(self, total: Channel) -> Part:
        return Part(replace(total, aversion=1.0), link="exponential")

    def value(self, total: Total) -> Bounds:
        with np.errstate(over="ignore"):
            return Bounds(*np.exp(total.entropic(1.0)).tolist())

    def estimate(self, totals: Floats) -> Statistic:
        return Statistic.mean_of_exponentials(totals)

    def typical(self, step: float) -> float:
        return 0.0  # never negative, and evaluated to relative precision however small

    def shown(self, totals: Floats) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(totals)

    def meaning(self, signal: str) -> str:
        return f"The average, over all runs, of the product of {signal} along the run."
