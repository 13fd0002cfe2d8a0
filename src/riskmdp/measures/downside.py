"""Downside risk: the mean count of the steps that are strictly worse than a target."""

from dataclasses import dataclass

from riskmdp.measures.shortfall import Shortfall


@dataclass(frozen=True)
class Downside(Shortfall):
    name = "downside"
    power = 0

    def meaning(self, signal: str) -> str:
        return f"How often, on average, a step's {signal} is {self.worse} the target."
