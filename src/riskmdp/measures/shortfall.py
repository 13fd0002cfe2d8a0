"""Measures that judge each step against a target, and take the mean of the sum."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.errors import ProblemError
from riskmdp.measures.mean import Mean
from riskmdp.measures.measure import Steps
from riskmdp.numerics.tolerances import STEP_TIE, saturated
from riskmdp.text import quote


@dataclass(frozen=True)
class Shortfall(Mean):
    """A step adds the amount by which it is worse than the target, to some power, or 0 if it is no worse."""

    target: float
    per: Literal["step", "time"] = "step"

    key = "target"
    judges_steps = is_penalty = True
    in_signal_units = False
    power: ClassVar[int]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.per not in ("step", "time"):
            raise ProblemError(f"per must be 'step' or 'time', not {quote(self.per)}.")

    @property
    def trend(self) -> int:
        return self.side

    def line(self, lump: Floats, rate: Floats) -> tuple[Floats, Floats]:
        """A step is worse than its target by the first of these, plus the second × its holding time."""
        per_step, per_time = (self.target, 0.0) if self.per == "step" else (0.0, self.target)
        return self.side * (lump - per_step), self.side * (rate - per_time)

    def steps(self, steps: Steps) -> Floats:
        rate = np.zeros(len(steps.lump)) if steps.rate is None else steps.rate
        duration = np.ones(len(rate)) if steps.duration is None else steps.duration
        fixed, slope = self.line(steps.lump, rate)
        excess = fixed + slope * duration
        worse = excess > STEP_TIE * (np.abs(steps.lump) + np.abs(rate * duration))
        values: Floats = saturated(np.power, np.where(worse, excess, 0.0), self.power) * worse
        if steps.shape is not None:
            drawn = np.isfinite(steps.shape) & (slope != 0) & (duration > 0)
            values[drawn] = self._over_gamma(fixed[drawn], slope[drawn], duration[drawn], steps.shape[drawn])
        return values

    def typical(self, step: float) -> float:
        return math.prod([step] * self.power)

    def settings(self) -> list[str]:
        return [f"target {self.target:g}{' per time' * (self.per == 'time')}"]

    def _over_gamma(self, fixed: Floats, slope: Floats, mean: Floats, shape: Floats) -> Floats:
        """E[X^power; X > 0] for X = fixed + slope × T, where T is gamma with this mean and shape.

        X > 0 on one side of T = −fixed / slope. There E[Tⁿ; that side] is T's nth moment times the chance
        of that side under the shape raised by n.
        """
        from scipy.special import gammainc, gammaincc

        edge = np.maximum(-fixed / slope, 0) * shape / mean
        values, moment = np.zeros(len(fixed)), np.ones(len(fixed))  # of slope × T
        for n in range(self.power + 1):
            chance = np.where(slope > 0, gammaincc(shape + n, edge), gammainc(shape + n, edge))
            values += math.comb(self.power, n) * fixed ** (self.power - n) * moment * chance
            moment *= slope * mean * (1 + n / shape)
        return np.maximum(values, 0)
