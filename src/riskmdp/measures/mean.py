"""The mean: E[C]."""

from dataclasses import dataclass

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Part
from riskmdp.measures.measure import Expectation
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.total import Bounds, Total


@dataclass(frozen=True)
class Mean(Expectation):
    name = "mean"
    has_channel = in_signal_units = True

    @property
    def is_additive(self) -> bool:
        return True

    def part(self, total: Channel) -> Part:
        return Part(total)

    def value(self, total: Total) -> Bounds:
        return total.mean.scaled(self.side)

    def estimate(self, totals: Floats) -> Statistic:
        return Statistic.mean(totals)

    def meaning(self, signal: str) -> str:
        return f"The total of {signal} along a run, on average over all runs."
