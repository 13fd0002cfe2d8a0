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

from riskmdp.arrays import Floats, Indices, Integers, Offsets, members, owners
from riskmdp.evaluation.infinite.walk import Walk
from riskmdp.kernels.backup import lumps, select_least
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.gains import entropic_gains, mean_gains
from riskmdp.model import Process
from riskmdp.model.classes import part, sources
from riskmdp.model.process import NO_ACTION

EPSILON = float(np.finfo(float).eps)

_HUGE, _UNDERFLOW = 1e250, 100.0  # the second is an exponent


@dataclass(frozen=True, eq=False)
class Equation(ABC):
    """On a process without stages, where every outcome takes some time. Less is better."""

    process: Process

    @abstractmethod
    def gains(self, values: Floats, rows: Offsets) -> Floats:
        """The local gains of these choices."""

    @abstractmethod
    def tangent(self, values: Floats, choice: Offsets, levels: Floats) -> tuple[Floats, Floats]:
        """The gains of these choices, exact near `levels`; and for each outcome, their slope in the next value."""

    @abstractmethod
    def pace(self, gains: Floats) -> float:
        """The shortest effective time of any choice, at gains in this range."""

    @cached_property
    def rows(self) -> Offsets:
        return np.arange(len(self.process.action))

    def policy_gains(self, choice: Offsets) -> Callable[[Floats], Floats]:
        """From values to the local gains of one choice in each state, for many calls."""
        return partial(self.gains, rows=choice)

    def least(self, gains: Floats) -> tuple[Floats, Offsets]:
        """From the gains of all choices: each state's least, and the first choice that has it."""
        return least_of(self.process.choice_start, gains)

    def linearised(self, values: Floats, choice: Offsets, levels: Floats) -> tuple[Floats, sparse.csr_array]:
        """A policy's tangent, with the slopes as the jump rates of a Markov chain: states × states, no diagonal."""
        outcome, start = members(self.process.outcome_start, choice)
        source, target = owners(start), self.process.next_state[outcome]
        gains, slopes = self.tangent(values, choice, levels)
        moves = (source != target) & (slopes > 0)
        return gains, sparse.csr_array((slopes[moves], (source[moves], target[moves])), shape=(len(choice),) * 2)

    def _arrays(self) -> tuple[Offsets, Indices, Floats, Indices]:
        return self.process.outcome_start, self.process.next_state, self.process.probability, self.process.owner

    def _work(self, rows: Offsets) -> float:
        return len(rows) * len(self.process.next_state) / len(self.process.action)


@dataclass(frozen=True, eq=False)
class MeanEquation(Equation):
    cost: Floats  # (choices,) on average
    time: Floats  # (choices,) on average

    def gains(self, values: Floats, rows: Offsets) -> Floats:
        out = np.empty(len(rows))
        kernel = partial(mean_gains, *self._arrays(), self.cost, self.time, values)
        spread(lambda low, high: kernel(rows[low:high], out[low:high]), 0, len(rows), self._work(rows))
        return out

    def policy_gains(self, choice: Offsets) -> Callable[[Floats], Floats]:
        """The policy's outcomes are copied together, so that a sweep streams."""
        walk, process = Walk.taking(self.process, choice), self.process
        alone = Process(
            process.size, np.arange(process.size + 1), process.action[choice], walk.start, walk.target, walk.probability
        )
        equation = MeanEquation(alone, self.cost[choice], self.time[choice])
        return partial(equation.gains, rows=equation.rows)

    def tangent(self, values: Floats, choice: Offsets, levels: Floats) -> tuple[Floats, Floats]:
        outcome, start = members(self.process.outcome_start, choice)
        slopes = self.process.probability[outcome] / np.repeat(self.time[choice], np.diff(start))
        return self.gains(values, choice), slopes

    def pace(self, gains: Floats) -> float:
        return float(self.time.min())

    def part(self, states: Integers, choice: Integers) -> "MeanEquation":
        return MeanEquation(part(self.process, states, choice)[0], self.cost[choice], self.time[choice])

    def rebased(self, values: Floats) -> tuple["MeanEquation", Floats]:
        """The equation for what `values` leave out, and by choice the rounding that this puts in a gain."""
        change = np.abs(values[self.process.next_state] - values[sources(self.process)])
        rounding = 4 * EPSILON * (np.abs(self.cost) + averaged(self.process, change)) / self.time
        return replace(self, cost=self.gains(values, self.rows) * self.time), rounding


@dataclass(frozen=True, eq=False)
class EntropicEquation(Equation):
    """The arrays are turned by the aversion's sign, so that the kernel sees a positive one."""

    aversion: float
    lump: Floats  # (outcomes,)
    timing: Floats  # as the kernel takes it

    @property
    def side(self) -> float:
        return math.copysign(1.0, self.aversion)

    def gains(self, values: Floats, rows: Offsets) -> Floats:
        out, turned, none = np.empty(len(rows)), self.side * values, np.empty(0)
        work = 5 * self._work(rows)
        spread(lambda low, high: self._run(turned, rows[low:high], out[low:high], none, none), 0, len(rows), work)
        return self.side * out

    def tangent(self, values: Floats, choice: Offsets, levels: Floats) -> tuple[Floats, Floats]:
        out, slopes = np.empty(len(choice)), np.empty(np.diff(self.process.outcome_start)[choice].sum())
        self._run(self.side * values, choice, out, self.side * levels, slopes)
        return self.side * out, slopes

    def pace(self, gains: Floats) -> float:
        if not len(self.timing):
            return 1.0
        rate, mean, shape, shift = self.timing.T
        tilt = abs(self.aversion) * mean / shape * np.clip(rate - (self.side * gains).max(), -1e250, 0)
        return float((mean / (1 - tilt) + shift).min())

    def on(self, process: Process, outcome: Offsets) -> "EntropicEquation":
        """The same criterion on a process whose outcomes are these of ours."""
        timing = self.timing[outcome] if len(self.timing) else self.timing
        return EntropicEquation(process, self.aversion, self.lump[outcome], timing)

    def charged(self, gain: float) -> "EntropicEquation":
        """Net of gain × time, per step. Its rate has the sign of this one's rate less `gain`.

        An outcome whose generating function is infinite leads to a new last state, where the loss never ends.
        """
        process, (rate, mean, shape, _) = self.process, self.timing.T
        lump = self.lump + accrued_worth(rate - self.side * gain, mean, shape, abs(self.aversion))
        endless = ~(lump < _HUGE)
        most = float(lump[~endless].max(initial=0)) + 1 / abs(self.aversion)
        # No cycle makes up for a fall of this size, and a greater one would only cost the values their digits.
        lump = np.where(endless, 0, np.maximum(lump, -process.size * most - _UNDERFLOW / abs(self.aversion)))
        doomed = Process(
            process.size + 1,
            np.append(process.choice_start, len(process.action) + 1),
            np.append(process.action, np.int32(NO_ACTION)),
            np.append(process.outcome_start, len(lump) + 1),
            np.append(np.where(endless, process.size, process.next_state), process.size).astype(np.int32),
            np.append(process.probability, 1.0),
        )
        return EntropicEquation(doomed, self.aversion, np.append(lump, most), np.empty((0, 4)))

    def _run(self, turned: Floats, rows: Offsets, out: Floats, levels: Floats, slopes: Floats) -> None:
        arrays = (*self._arrays(), self.lump, self.timing)
        entropic_gains(*arrays, abs(self.aversion), turned, rows, out, levels, slopes)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def accrued_worth(rate: Floats, mean: Floats, shape: Floats, aversion: float) -> Floats:
    """The certainty equivalent of rate × T, for a gamma T. It is infinite where the generating function is."""
    tilt = np.maximum(aversion * (rate * (mean / shape)), -np.finfo(float).max)
    return np.where(tilt == 0, rate * mean, -shape * np.log1p(-np.minimum(tilt, 1)) / aversion)


def averaged(process: Process, column: Floats) -> Floats:
    """From outcomes to choices."""
    return lumps(process.outcome_start, process.probability, column, True)


def least_of(start: Offsets, worth: Floats) -> tuple[Floats, Offsets]:
    """For each range of `worth`, its least entry and the first place of that."""
    least, place = np.empty(len(start) - 1), np.empty(len(start) - 1, np.int64)
    select_least(start, worth, 0, len(least), least, place)
    return least, place
