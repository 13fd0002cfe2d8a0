"""Values that come with their error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Flags, Floats, Offsets
from riskmdp.kernels.endless import surplus
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import AGREEMENT, FEASIBILITY

_OUTWARD = 1 + AGREEMENT  # an error may be all but the whole of a vast value, and leave only its rounding


class Interval(NamedTuple):
    """A value, with proved bounds around it. All three are NaN where the total has no limit."""

    lower: float
    value: float
    upper: float


@dataclass(frozen=True, eq=False)
class Bounded:
    """By state, the truth is from value − below to value + above. A value is NaN where the total has no limit."""

    value: Floats
    below: Floats | float = 0.0
    above: Floats | float = 0.0

    @property
    @np.errstate(over="ignore")
    def lower(self) -> Floats:
        return self.value - np.where(np.isfinite(self.value), self.below * _OUTWARD, 0.0)

    @property
    @np.errstate(over="ignore")
    def upper(self) -> Floats:
        return self.value + np.where(np.isfinite(self.value), self.above * _OUTWARD, 0.0)

    def __add__(self, other: "Bounded") -> "Bounded":
        return Bounded(self.value + other.value, self.below + other.below, self.above + other.above)

    @np.errstate(over="ignore")
    def times(self, factor: float) -> "Bounded":
        return self if factor == 1 else Bounded(factor * self.value, factor * self.below, factor * self.above)

    def widened(self, below: Floats | float, above: Floats | float) -> "Bounded":
        return Bounded(self.value, self.below + below, self.above + above)

    def carried(self, back_up: Callable[[Floats], Floats], factor: float, value: Floats, first: Flags) -> "Bounded":
        """For the `value` that `back_up` gave from these. No backup widens an error, and the discount shrinks it.

        The widest error may be that of a state which does not matter. So its bound is backed up too, unless it
        leaves the values of the `first` states exact.
        """
        slight = FEASIBILITY / 2 * float(np.abs(value[first]).min()) if first.any() else 0.0

        def error(given: Floats | float, end: Floats) -> Floats | float:
            widest = factor * float(np.max(given)) if factor else 0.0
            with np.errstate(invalid="ignore"):
                return widest if widest <= slight else np.fmin(np.abs(back_up(end) - value), widest)

        return Bounded(value, error(self.below, self.lower), error(self.above, self.upper))

    def over(self, start: Floats, aversion: float) -> Interval:
        """From the distribution of the first state."""
        states = np.flatnonzero(start).astype(np.int32)
        first = Bounded(*(np.broadcast_to(each, len(start))[states] for each in (self.value, self.below, self.above)))
        draw = Graph.chain(np.array([0, len(states)]), np.arange(len(states), dtype=np.int32), start[states])
        step = np.zeros(len(states))

        def drawn(values: Floats) -> float:
            rough = float(back_up(draw, step, values, aversion)[0])  # a second pass mends a long sum's rounding
            return rough + float(back_up(draw, step - rough, values, aversion)[0]) if np.isfinite(rough) else rough

        return Interval(drawn(first.lower), drawn(first.value), drawn(first.upper))


@dataclass(frozen=True, eq=False)
class Stationary:
    """The best policy found that is the same at every stage. Everything is by state."""

    choices: Offsets
    own: Bounded  # what these choices earn
    best: Bounded  # the least that any policy earns
    finished: bool = True  # if not, nothing is proved about `best`
    loop: int | None = None  # a state of a loop whose total has no limit


def back_up(graph: Graph, step: Floats, values: Floats, aversion: float) -> Floats:
    """By law, CE(step + values[target]), where values may be infinite."""
    base = np.zeros(len(graph.start) - 1)
    return surplus(graph.laws, step, values, base, float(aversion))[0]
