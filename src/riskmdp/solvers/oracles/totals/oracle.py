"""What the recursions on totals are asked, and what they give back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.measures import Total
from riskmdp.measures.losses import Box, Minorant
from riskmdp.policies import Policy
from riskmdp.reductions.blend import Blend, Risk
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.totals.outlook import Outlook


class TooLargeError(Exception):
    """A recursion would pass its limit of size."""


class Room(NamedTuple):
    cells: float  # held at once
    work: float  # in one pass: visits of an outcome or a choice from a total


@dataclass(frozen=True, eq=False)
class Candidate:
    """A deterministic policy, and what it really earns."""

    means: Floats  # by row, the sum of its means; none is understated
    total_of: Callable[[int, int], Total]  # from an axis and a side
    uses: Callable[[], Sequence[tuple[Offsets, Floats]]]  # by stage: the choices of `Process.at`, and their chances
    policy: object  # in its oracle's own form
    _totals: dict[tuple[int, int], Total] = field(default_factory=dict)

    def total(self, risk: Risk) -> Total:
        if (key := (risk.axis, risk.side)) not in self._totals:
            self._totals[key] = self.total_of(*key)
        return self._totals[key]


class Sliding(NamedTuple):
    """A lower bound on the weighted sum of the rows, at every value of the one free threshold within a range.

    It is values(θ) + rate × θ, where the first is straight between the levels, or if `stepped` holds from each on.
    """

    levels: Floats  # rising; the ends are those of the range
    values: Floats
    rate: float
    stepped: bool

    def at(self, points: Floats) -> Floats:
        """−∞ outside the range."""
        if self.stepped:
            values = self.values[np.maximum(np.searchsorted(self.levels, points, side="right") - 1, 0)]
        else:
            values = np.interp(points, self.levels, self.values)
        return np.where((points >= self.levels[0]) & (points <= self.levels[-1]), values + self.rate * points, -np.inf)

    def least(self, low: float, high: float) -> float:
        inside = slice(*np.searchsorted(self.levels, [low, high]))
        between = (self.values[inside] + self.rate * self.levels[inside]).min(initial=math.inf)
        return float(min(self.at(np.array([low, high])).min(), between))


class Priced(NamedTuple):
    candidates: Sequence[Candidate]
    least: float  # no policy's weighted sum is lower, at the thresholds that were asked for
    sliding: Sliding | None = None


@dataclass(eq=False)
class Oracle(ABC):
    """A recursion at one resolution. Its bounds hold at any, and its policies are judged by what they earn."""

    outlook: Outlook
    room: Room
    bracket: Bracket
    work: float = field(default=0.0, init=False)  # so far

    @property
    def blend(self) -> Blend:
        return self.outlook.blend

    @abstractmethod
    def least(self, weights: Floats, minorants: Sequence[Minorant]) -> float:
        """A lower bound on every policy's weighted sum of the rows, with these in place of the risks' losses."""

    @abstractmethod
    def price(self, weights: Floats, thresholds: Floats) -> Priced:
        """Good policies for this weighted sum, and a bound on it."""

    @abstractmethod
    def finer(self, shrink: float) -> "Oracle | None":
        """One whose error should be this share of ours, or as near as the room allows; None if there is no finer."""

    @abstractmethod
    def mixture(self, candidates: Sequence[Candidate], weights: Floats) -> Policy:
        """The policy that tosses a coin between these."""

    @abstractmethod
    def describe(self) -> str:
        """How it keeps the totals, as a sentence."""

    def totals_within(self, axis: int, low: float, high: float) -> tuple[float, float] | None:
        """This range, narrowed to totals that can occur as far as that is known; None if it holds none."""
        if (totals := self.totals(axis)) is None:
            return low, high
        inside = totals[np.searchsorted(totals, low) : np.searchsorted(totals, high, side="right")]
        return (float(inside[0]), float(inside[-1])) if len(inside) else None

    def totals(self, axis: int) -> Floats | None:
        """Every total that can occur, in rising order, if they have been listed."""
        return None

    def least_at(self, weights: Floats, points: Floats) -> Floats:
        """As `least`, at each of these sets of thresholds."""
        return np.array([self.least(weights, self.at(point)) for point in points])

    def drift(self, axis: int) -> float:
        """By how much a total may pass the one that the bound takes it for."""
        return 0.0

    def keeps(self, axis: int) -> bool:
        """Whether the recursion follows this total. If not, the bound does not depend on its thresholds."""
        return True

    def at(self, thresholds: Floats) -> list[Minorant]:
        return self.blend.within(Box(thresholds, thresholds))
