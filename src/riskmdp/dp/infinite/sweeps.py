"""The discounted mean of a chain, and MacQueen's bounds on any discounted fixed point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.dp.infinite.estimate import Bounded
from riskmdp.dp.iteration import value_iteration
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.endless import span, sweep
from riskmdp.model.graph import Graph
from riskmdp.numerics.linear_systems import SMALL, LinearSystem, Strategy
from riskmdp.numerics.tolerances import EVALUATION, NEVER_SINGULAR, SETTLED, SUM_ROUNDING

_LONG_BURST = 24  # sweeps in place between two looks at the change
_MOST_SWEEPS = 1500  # before an evaluation turns to a linear solver
_REFINEMENTS = 5


class Backed(NamedTuple):
    """Values after a backup. Up to their own rounding, the fixed point is from `low` to `high` above them."""

    values: Floats
    low: float
    high: float
    ahead: float  # discount / (1 − discount)

    @classmethod
    def of(cls, before: Floats, after: Floats, discount: float) -> "Backed":
        """If a backup changes every value by between a and b, then a to b times `ahead` is still to come.

        A change within the rounding of its own state's value says nothing about the other states.
        """
        ahead, (low, high) = discount / (1 - discount), span(before, after, SUM_ROUNDING)
        return cls(after, ahead * low, ahead * high, ahead)

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def estimate(self) -> Bounded:
        error = self.width / 2 + self.ahead * SUM_ROUNDING * np.abs(self.values)
        return Bounded(self.values + (self.low + self.high) / 2, error, error)


@dataclass
class Sweeper:
    """Iterates v = cost + discount · P v.

    Where the chain mixes fast, MacQueen's bounds close at once. Where they close little faster than the discount,
    the chain is `slow`, and sweeping in place gains more.
    """

    discount: float
    start: Floats  # (states,): an error is measured against the value from here
    strategy: Strategy = field(default_factory=lambda: Strategy(insists=True))
    slow: bool = False

    def sweep(
        self, chain: Graph, cost: Floats, values: Floats, accuracy: Callable[[Backed], float], most: int
    ) -> Backed:
        """Until the error is within `accuracy`, or for about `most` sweeps."""
        kernel, size = partial(sweep, chain.laws, cost, self.discount), chain.size
        earlier, done, width, leapt = np.empty(size), 0, math.inf, False
        change: Floats | None = None

        def burst(values: Floats) -> Backed:
            for _ in range(_LONG_BURST * self.slow):
                for parity in (1, 0):  # neighbours do not wait for each other
                    kernel(values, values, 2, parity, size)
            for source, out in ((values, earlier), (earlier, values)):
                spread(partial(kernel, source, out, 1), 0, size, len(chain.target) / 4)
            return Backed.of(earlier, values, self.discount)

        def advance(point: Backed) -> Floats:
            nonlocal change, width, leapt
            before, change = change, None if self.slow else point.values - earlier
            if before is not None and change is not None and (ahead := _still_to_come(before, change)):
                np.add(point.values, ahead * change, out=point.values)
                change, leapt = None, True
            self.slow |= done > 20 and not leapt and point.width > width * self.discount**6
            width = point.width
            return point.values

        for point in value_iteration(burst, advance, values.copy(), most, self.strategy.should_stop):
            done += 2 + _LONG_BURST * self.slow
            if point.width / 2 <= accuracy(point) or done >= most:
                break
        return point

    def following(self, point: Backed) -> Floats:
        """The best values to go on from."""
        return point.values if self.slow else point.values + (point.low + point.high) / 2

    def solve(self, chain: Graph, cost: Floats, guess: Floats | None = None) -> Bounded:
        """The fixed point: by sweeps if they get there soon, and otherwise by a linear solver."""
        values = np.zeros(chain.size) if guess is None else guess
        for most in (200, _MOST_SWEEPS) * (chain.size > SMALL):
            point = self.sweep(chain, cost, values, self._accuracy, most)
            met = point.width / 2 <= self._accuracy(point) and point.ahead * SUM_ROUNDING <= EVALUATION
            if met or self.strategy.should_stop():
                return point.estimate
            values = self.following(point)
            if point.width * self.discount ** (2 * _MOST_SWEEPS) > self._accuracy(point):
                break
        return self._refined(chain, cost)

    def _accuracy(self, point: Backed) -> float:
        shift, sample = (point.low + point.high) / 2, point.values[:: len(point.values) // 1000 + 1]
        return EVALUATION * min(float(np.median(np.abs(sample + shift))), abs(float(self.start @ point.values) + shift))

    def _refined(self, chain: Graph, cost: Floats) -> Bounded:
        """By a linear solver. Each correction mends the rounding of the last, and is the error that is left."""
        system, discount = system_of(chain, chain.probability, self.discount, self.strategy), self.discount
        values = np.zeros(chain.size)
        for _ in range(_REFINEMENTS):
            drift = chain.total(chain.probability * (values[chain.target] - values[chain.source]))
            correction = system.solve(cost + discount * drift - (1 - discount) * values)
            values = values + correction
            if system.rough:
                return self.sweep(chain, cost, values, self._accuracy, 2).estimate
            if (np.abs(correction) <= SETTLED * np.abs(values)).all():
                break
        return Bounded(values, np.abs(correction), np.abs(correction))


@np.errstate(all="ignore")
def _still_to_come(before: Floats, change: Floats) -> float:
    """From a sweep's change and that of two sweeps before: the multiple of it that is to come, or 0 if that is unclear.

    Once a chain has mixed but for its chance of ending, the change keeps its shape and shrinks geometrically.
    """
    before, change = before - before.mean(), change - change.mean()  # MacQueen's bounds see to the constant
    ratio = (change @ before) / (before @ before)
    rate, misfit = np.sqrt(ratio), np.linalg.norm(change - ratio * before) / np.linalg.norm(change)
    return float(rate / (1 - rate)) if misfit < (1 - rate) / 2 else 0.0


def system_of(chain: Graph, weights: Floats, discount: float, strategy: Strategy) -> LinearSystem:
    """I − discount × Q, where Q has these weights on the chain's outcomes, and each row sums to 1 or is empty."""
    jumps = chain.moves(discount * weights)
    leak = np.where(np.diff(chain.start) > 0, 1 - discount, 1.0)
    return LinearSystem(jumps, leak + NEVER_SINGULAR * jumps.sum(axis=1) + 1e-100, strategy)
