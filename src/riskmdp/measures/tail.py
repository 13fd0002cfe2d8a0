"""What the measures of the worst share of runs have in common."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from riskmdp.errors import ProblemError
from riskmdp.measures.measure import Measure
from riskmdp.numerics.tolerances import UNNOTICED


@dataclass(frozen=True)
class TailMeasure(Measure):
    tail: float

    key = "tail"
    is_tail = in_signal_units = start_matters = True
    takes_all_runs: ClassVar[bool] = True  # whether the tail may be 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.tail <= 1 or (self.tail == 1 and not self.takes_all_runs):
            interval = "above 0 and at most 1" if self.takes_all_runs else "above 0 and below 1"
            raise ProblemError(f"tail must be {interval}, not {self.tail:g}. The worst 5% of runs is tail = 0.05.")

    def doubt(self) -> str | None:
        if self.tail <= 0.5:
            return None
        return (
            f"tail = {self.tail:g} is the worst {self.tail:.0%} of runs. "
            f"If it is a confidence level, use tail = {1 - self.tail:g}."
        )

    def refusal(self, direction: int, alone: bool) -> str | None:
        return None if direction == self.side else f"a tail measure of {self.only_cautiously}"

    def attitudes(self, points: int) -> list[float]:
        return [*np.geomspace(min(self.tail, 0.25), 1 if self.takes_all_runs else 0.5, points).tolist(), self.tail]

    def rank(self, runs: int) -> int:
        """Among runs in rising order of cost, the place from 0 of the first that at most the tail's share pass."""
        return max(runs - 1 - math.floor(runs * self.tail * (1 + UNNOTICED)), 0)

    @property
    def percent(self) -> str:
        return f"{100 * self.tail:.4g}%"
