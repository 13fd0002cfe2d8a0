"""Nested CVaR: CVaR taken at every stage, of that step plus the same measure of the rest."""

from dataclasses import dataclass

from riskmdp.arrays import Floats
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.tail import TailMeasure
from riskmdp.measures.total import Bounds, Total


@dataclass(frozen=True)
class NestedCVaR(TailMeasure):
    name, title = "nested_cvar", "nested CVaR"
    start_matters = False

    def refusal(self, direction: int, alone: bool) -> str | None:
        if not alone:
            return "nested CVaR takes no weight, and cannot be in a sum. The CVaR of the total, `cvar`, can"
        return super().refusal(direction, alone)

    def value(self, total: Total) -> Bounds:
        return total.nested(self.tail).scaled(self.side)

    def estimate(self, totals: Floats) -> Statistic:
        return Statistic.unknown(len(totals))  # the totals of runs do not determine it

    def meaning(self, signal: str) -> str:
        return f"The average of the worst {self.percent} of what follows, taken afresh at every step, for {signal}."
