"""A measure as the least, over some thresholds, of the mean loss of the total. High totals are bad.

At fixed thresholds a blend of measures is a sum of expectations, so policies may be mixed, and one recursion on
the total so far finds the best. What a loss adds is how to bound that over a whole box of thresholds.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.measures.total import Total

NO_THRESHOLDS = np.zeros(0)


class Ends(NamedTuple):
    """What is known of some totals: each is surely from `low` to `high`, and has a mean of at least `mean`."""

    low: Floats
    mean: Floats
    high: Floats


class Box(NamedTuple):
    """A range for each threshold."""

    low: Floats
    high: Floats

    def part(self, which: slice) -> "Box":
        return Box(self.low[which], self.high[which])


class Minorant(NamedTuple):
    """A function that is no more than the mean loss of any total with the given ends.

    For a sure total it is straight between its `kinks`, unless it is `curved`, and then it is convex.
    """

    of: Callable[[Ends], Floats]
    kinks: Sequence[float] = ()
    convex: bool = False
    curved: bool = False
    steepness: float = 0.0  # k, if it grows like exp(k × total)


class Loss(ABC):
    """It includes its term's weight. Only `within` and `expected` must be given."""

    thresholds: ClassVar[int] = 0
    jumps: ClassVar[bool] = False  # whether it has a step, so that a total must be rounded and not interpolated
    at_a_total: ClassVar[bool] = False  # whether some total that can occur is always a best threshold

    @abstractmethod
    def within(self, box: Box) -> Minorant:
        """Below the loss at every threshold in the box. For one threshold and a sure total, it is the loss."""

    @abstractmethod
    def expected(self, total: Total, at: Floats) -> float:
        """At least the mean loss at these thresholds."""

    def corners(self, box: Box) -> list[Minorant]:
        """Minorants such that any policy's mean loss, anywhere in the box, is at least a mixture of their means.

        A function that is affine in the thresholds and lies below the loss gives one for each corner. That is
        tighter than `within` on a narrow box, where its error is of second order.
        """
        return [self.within(box)]

    def box(self, low: float, high: float) -> Box:
        """Where the best thresholds lie, for any total within this range."""
        return Box(np.full(self.thresholds, low), np.full(self.thresholds, high))

    def attained(self, total: Total) -> Floats:
        """The best thresholds for this total, or nearly."""
        return NO_THRESHOLDS

    def under(self, limit: float) -> Floats | None:
        """Thresholds that serve every policy whose measure meets this limit, if there are such."""
        return None

    def blur(self, box: Box) -> Floats:
        """By threshold, about how much its range in the box can hide."""
        return box.high - box.low

    @property
    def slide(self) -> float | None:
        """With one threshold: the rise in the loss when it and the total both rise by 1, if that is constant."""
        return None

    @property
    def slope(self) -> float:
        """If this is not 0, the loss is convex and rising, and its mean is at least this times the mean total."""
        return 0.0

    @property
    def condition(self) -> tuple["Loss", float] | None:
        """Another loss of the same thresholds, and a limit that its mean must meet."""
        return None

    @property
    def fits_a_grid(self) -> bool:
        """Whether straight lines lie below it, far out on both sides."""
        return True


def along(knots: Floats, heights: Floats, totals: Floats) -> Floats:
    """Straight between the knots and beyond the ends. Each total is measured from the nearer end of its piece."""
    piece = np.searchsorted(knots[1:-1], totals)
    end, slope = piece + (knots[piece + 1] - totals < totals - knots[piece]), (np.diff(heights) / np.diff(knots))[piece]
    return np.asarray(heights[end] + slope * np.where(slope == 0, 0, totals - knots[end]))


@dataclass(frozen=True, eq=False)
class Polyline(Loss):
    """Straight between the points and beyond the ends. `mean` gives at least its mean for a total."""

    totals: Floats  # rising
    losses: Floats
    mean: Callable[[Total], float]

    def of(self, totals: Floats) -> Floats:
        return along(self.totals, self.losses, totals)

    def within(self, box: Box) -> Minorant:
        slopes = np.diff(self.losses) / np.diff(self.totals)
        convex, kinks = bool((np.diff(slopes) >= 0).all()), self.totals[1:-1]
        bottom = -math.inf if slopes[0] >= 0 else math.inf if slopes[-1] < 0 else self.totals[np.argmax(slopes >= 0)]

        def by_jensen(ends: Ends) -> Floats:
            return self.of(np.clip(bottom, ends.mean, ends.high))

        def least(ends: Ends) -> Floats:
            return np.asarray(np.min([self.of(np.clip(x, ends.low, ends.high)) for x in (-np.inf, *kinks, np.inf)], 0))

        return Minorant(by_jensen if convex else least, kinks.tolist(), convex)

    def expected(self, total: Total, at: Floats) -> float:
        return self.mean(total)


@dataclass(frozen=True)
class Shifting(Loss):
    """That of a cautious measure which moves with the total, and is never below its mean. It is convex and rising."""

    weight: float

    thresholds = 1

    def blur(self, box: Box) -> Floats:
        return self.weight * (box.high - box.low)

    @property
    def slide(self) -> float | None:
        return self.weight

    @property
    def slope(self) -> float:
        return self.weight
