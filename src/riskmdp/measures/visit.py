"""The chance of a visit to some states. Its total counts the stages that are spent in them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import LOG_ZERO, Channel, Part
from riskmdp.measures.measure import Expectation
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.total import Bounds, Total


@dataclass(frozen=True)
class VisitChance(Expectation):
    """1 − E[0 to the power of the count]."""

    name, title = "visit", "chance of visiting"
    has_channel = True
    is_of_total = False

    def part(self, total: Channel) -> Part:
        return Part(replace(total.scaled(-LOG_ZERO), aversion=-1.0), link="chance")

    def value(self, total: Total) -> Bounds:
        return Bounds(*(-math.expm1(LOG_ZERO * count) for count in total.entropic(LOG_ZERO)))

    def estimate(self, totals: Floats) -> Statistic:
        return Statistic.share(totals > 0)

    def typical(self, step: float) -> float:
        return 1.0

    def shown(self, totals: Floats) -> np.ndarray:
        return totals > 0

    def meaning(self, signal: str) -> str:
        return "The chance that a run is ever in one of these states."
