"""The optimality equation of the long run, for a mean and for an entropic criterion alike.

Given relative values h, a choice's *local gain* is the rate g at which cost − g · time + h(next) − h(here)
is worth 0. The equation asks for an h under which every state's least local gain is the same. For any
h, no policy does better than the least local gain, and a policy does no worse than the greatest of its own.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from riskmdp.arrays import Floats, Indices, Integers, Offsets
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.gains import TimedCosts, entropic_gains, mean_gains
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import EPSILON

_HUGE, _UNDERFLOW = 1e250, 100.0  # the second is an exponent


@dataclass(frozen=True, eq=False)
class Equation(ABC):
    """Every outcome takes some time. Less is better."""

    graph: Graph

    @abstractmethod
    def gains(self, values: Floats, rows: Offsets) -> Floats:
        """The local gains of these choices."""

    @abstractmethod
    def linearised(self, values: Floats, choice: Offsets, levels: Floats) -> tuple[Floats, sparse.csr_array]:
        """A policy's gains, exact near `levels`; and their slopes in the other states' values, as jump rates."""

    @abstractmethod
    def pace(self, gains: Floats) -> float:
        """The shortest effective time of any choice, at gains in this range."""

    @cached_property
    def rows(self) -> Offsets:
        return np.arange(len(self.graph.owner))

    def policy_gains(self, choice: Offsets) -> Callable[[Floats], Floats]:
        """From values to the local gains of one choice in each state, for many calls."""
        return partial(self.gains, rows=choice)

    def _work(self, rows: Offsets) -> float:
        return len(rows) * len(self.graph.target) / (len(self.graph.start) - 1)


@dataclass(frozen=True, eq=False)
class MeanEquation(Equation):
    cost: Floats  # (choices,) on average
    time: Floats  # (choices,) on average

    def gains(self, values: Floats, rows: Offsets) -> Floats:
        graph = self.graph
        if graph.law is None:
            return self._run(graph.owner, self.cost, self.time, values, rows)
        # A shared law's values are measured from its likeliest next state, which keeps the digits that an owner would.
        anchor, laws, law = graph.likeliest, np.arange(len(graph.likeliest)), graph.law[rows]
        drift = self._run(anchor, np.zeros(len(laws)), np.ones(len(laws)), values, laws)
        return (self.cost[rows] + (drift[law] + (values[anchor][law] - values[graph.owner[rows]]))) / self.time[rows]

    def policy_gains(self, choice: Offsets) -> Callable[[Floats], Floats]:
        """The policy's outcomes are copied together, so that a sweep streams. A chain's already are."""
        equation = self if self.graph.law is None and len(choice) == len(self.cost) else self.taking(choice)
        return partial(equation.gains, rows=equation.rows)

    def linearised(self, values: Floats, choice: Offsets, levels: Floats) -> tuple[Floats, sparse.csr_array]:
        alone = self.taking(choice)
        return alone.gains(values, alone.rows), alone.graph.moves(
            alone.graph.probability / alone.time[alone.graph.source]
        )

    def pace(self, gains: Floats) -> float:
        return float(self.time.min())

    def taking(self, choice: Offsets) -> "MeanEquation":
        return MeanEquation(self.graph.taking(choice), self.cost[choice], self.time[choice])

    def part(self, states: Integers, choice: Integers) -> "MeanEquation":
        return MeanEquation(self.graph.part(states, choice)[0], self.cost[choice], self.time[choice])

    def rebased(self, values: Floats) -> tuple["MeanEquation", Floats]:
        """The equation for what `values` leave out, and by choice the rounding that this puts in a gain."""
        graph = self.graph
        anchor = values[graph.owner if graph.law is None else graph.likeliest]
        change = graph.mean(np.abs(values[graph.target] - np.repeat(anchor, np.diff(graph.start))))
        change += np.abs(graph.by_choice(anchor) - values[graph.owner])
        rounding = 4 * EPSILON * (np.abs(self.cost) + change) / self.time
        return replace(self, cost=self.gains(values, self.rows) * self.time), rounding

    def _run(self, origin: Indices, cost: Floats, time: Floats, values: Floats, rows: Offsets) -> Floats:
        out, kernel = np.empty(len(rows)), partial(mean_gains, self.graph.laws, origin, cost, time, values)
        spread(lambda low, high: kernel(rows[low:high], out[low:high]), 0, len(rows), self._work(rows))
        return out


@dataclass(frozen=True, eq=False)
class EntropicEquation(Equation):
    """No law is shared. The arrays are turned by the aversion's sign, so that the kernel sees a positive one."""

    aversion: float
    lump_sum: Floats  # (outcomes,)
    timing: Floats  # as in `TimedCosts`

    @property
    def side(self) -> float:
        return math.copysign(1.0, self.aversion)

    def gains(self, values: Floats, rows: Offsets) -> Floats:
        out, turned, none = np.empty(len(rows)), self.side * values, np.empty(0)
        work = 5 * self._work(rows)
        spread(lambda low, high: self._run(turned, rows[low:high], out[low:high], none, none), 0, len(rows), work)
        return self.side * out

    def linearised(self, values: Floats, choice: Offsets, levels: Floats) -> tuple[Floats, sparse.csr_array]:
        chain = self.graph.taking(choice)
        out, slopes = np.empty(len(choice)), np.empty(len(chain.target))
        self._run(self.side * values, choice, out, self.side * levels, slopes)
        return self.side * out, chain.moves(slopes)

    def pace(self, gains: Floats) -> float:
        if not len(self.timing):
            return 1.0
        rate, mean, shape, shift = self.timing.T
        tilt = abs(self.aversion) * mean / shape * np.clip(rate - (self.side * gains).max(), -1e250, 0)
        return float((mean / (1 - tilt) + shift).min())

    def charged(self, gain: float) -> "EntropicEquation":
        """Net of gain × time, per step. Its rate has the sign of this one's rate less `gain`.

        An outcome whose generating function is infinite leads to a new last state, where the loss never ends.
        """
        graph, (rate, mean, shape, _) = self.graph, self.timing.T
        lump_sum = self.lump_sum + accrued_equivalent(rate - self.side * gain, mean, shape, abs(self.aversion))
        endless = ~(lump_sum < _HUGE)
        most = float(lump_sum[~endless].max(initial=0)) + 1 / abs(self.aversion)
        # No cycle makes up for a fall of this size, and a greater one would only cost the values their digits.
        lump_sum = np.where(endless, 0, np.maximum(lump_sum, -graph.size * most - _UNDERFLOW / abs(self.aversion)))
        doomed = Graph(
            np.append(graph.choice_start, len(graph.owner) + 1),
            np.append(graph.start, len(lump_sum) + 1),
            np.append(np.where(endless, graph.size, graph.target), graph.size).astype(np.int32),
            np.append(graph.probability, 1.0),
        )
        return EntropicEquation(doomed, self.aversion, np.append(lump_sum, most), np.empty((0, 4)))

    def _run(self, turned: Floats, rows: Offsets, out: Floats, levels: Floats, slopes: Floats) -> None:
        costs = TimedCosts(self.lump_sum, self.timing, abs(self.aversion))
        entropic_gains(self.graph.laws, self.graph.owner, costs, turned, rows, out, levels, slopes)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def accrued_equivalent(rate: Floats, mean: Floats, shape: Floats, aversion: float) -> Floats:
    """The certainty equivalent of rate × T, for a gamma T. It is infinite where the generating function is."""
    tilt = np.maximum(aversion * (rate * (mean / shape)), -np.finfo(float).max)
    return np.where(tilt == 0, rate * mean, -shape * np.log1p(-np.minimum(tilt, 1)) / aversion)
