"""Semivariance: the mean sum of the squared amounts by which steps are worse than a target."""

from dataclasses import dataclass

from riskmdp.measures.shortfall import Shortfall


@dataclass(frozen=True)
class Semivariance(Shortfall):
    name = "semivariance"
    power, squares = 2, True

    def meaning(self, signal: str) -> str:
        return f"The squared amounts by which steps' {signal} is {self.worse} the target, on average."
