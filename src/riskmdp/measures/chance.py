"""The chance that the total is strictly worse than a level."""

from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.measures.losses import Box, Loss, Minorant
from riskmdp.measures.measure import Expectation
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.total import Bounds, Total
from riskmdp.numerics.tolerances import TOTAL_TIE


@dataclass(frozen=True)
class Chance(Expectation):
    worse_than: float

    name, title, key = "chance", "chance of", "worse_than"
    needs_memory = is_penalty = True

    @property
    def trend(self) -> int:
        return self.side

    @property
    def level(self) -> float:
        """The greatest total, as a cost, that is not worse: 0.1 + 0.2 is not above 0.3."""
        return self.side * self.worse_than + TOTAL_TIE * abs(self.worse_than)

    def value(self, total: Total) -> Bounds:
        return total.distribution.chance_above(self.level)

    def loss(self, weight: float) -> Loss:
        return _Step(weight, self.level)

    def estimate(self, totals: Floats) -> Statistic:
        return Statistic.share(self.side * totals > self.level)

    def typical(self, step: float) -> float:
        return 1.0

    def settings(self) -> list[str]:
        return [f"total {self.worse} {self.worse_than:.10g}"]

    def meaning(self, signal: str) -> str:
        return f"The chance that a run's total of {signal} ends {self.worse} {self.worse_than:.10g}."


@dataclass(frozen=True)
class _Step(Loss):
    """The weight, where the total passes the level."""

    weight: float
    level: float

    jumps = True

    def within(self, box: Box) -> Minorant:
        return Minorant(
            lambda x: np.where((x.low if self.weight > 0 else x.high) > self.level, self.weight, 0.0), (self.level,)
        )

    def expected(self, total: Total, at: Floats) -> float:
        return total.distribution.chance_above(self.level).scaled(self.weight).upper
