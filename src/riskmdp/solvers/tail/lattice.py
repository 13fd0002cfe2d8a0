"""A total rounded to whole multiples of one width, and the budgets that matter at each stage and state."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Offsets, offsets
from riskmdp.channels import Channel
from riskmdp.model import Process

Rounding = Literal["down", "nearest", "up"]

_NOISE = 4e-15  # a step this close to a multiple, relative to its own size, is that multiple
_FINEST = 10**9  # multiples of a common unit in the largest step
_MOST_AMOUNTS = 10**7  # distinct discounted steps
_FAR = 2**60


def common_unit(total: Channel, horizon: int | None) -> float | None:
    """The widest lattice that rounding does not change, if there is one."""
    if horizon is None or (total.discount < 1 and horizon > 60):
        return None
    steps, ends = np.unique(total.step), np.unique(total.terminal)
    monies = np.unique(total.discount ** np.arange(horizon))
    if len(monies) > 1 and len(monies) * len(steps) > _MOST_AMOUNTS:
        return None
    sizes = [np.outer(monies, steps - _base(steps)).ravel(), total.discount**horizon * (ends - _base(ends))]
    values = np.unique(np.abs(np.concatenate(sizes)))
    noise = _NOISE * (values + abs(_base(steps)) + abs(_base(ends)))
    values, noise = values[values > noise], noise[values > noise]
    if not len(values):
        return None
    multiples = 1  # of the unit, in the largest value
    while multiples <= _FINEST:
        unit = float(values[-1] / multiples)
        off = values[np.abs(values - np.rint(values / unit) * unit) > noise]
        if not len(off):
            return unit
        multiples *= max(Fraction(off[0] / unit).limit_denominator(10**7).denominator, 2)
    return None


def _base(values: Floats) -> float:
    """What all the values are counted from: the one nearest to 0."""
    return float(values[np.abs(values).argmin()])


class Windows(NamedTuple):
    """State x has the budgets from first[x] on, in the cells from start[x] up to start[x + 1]."""

    first: Offsets
    start: Offsets

    def budget(self, state: Offsets, cell: Offsets) -> Offsets:
        return self.first[state] + cell - self.start[state]

    def locate(self, state: Offsets, budget: Offsets) -> tuple[Offsets, Offsets]:
        """The cell that stands for each budget, and by how much the budget falls short of its window."""
        place = budget - self.first[state]
        return np.minimum(self.start[state] + np.maximum(place, 0), self.start[state + 1] - 1), np.maximum(-place, 0)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The total is taken to be origin + width × (the rounded steps of `stages` stages + the rounded future)."""

    process: Process
    total: Channel
    stages: int
    future: Floats  # by state at the end of those stages, in the money of stage 0
    width: float
    rounding: Rounding

    @cached_property
    def origin(self) -> float:
        return self._step_base * float((self.total.discount ** np.arange(self.stages)).sum()) + _base(self.future)

    @cached_property
    def last(self) -> Offsets:
        return self._rounded(self.future - _base(self.future))

    @property
    def least_cells(self) -> int:
        """What the windows alone take up, however narrow they are."""
        return 4 * self.stages * self.process.size

    def steps(self, stage: int) -> Offsets:
        """By outcome."""
        if self.total.discount == 1:
            return self._first_steps
        return self._rounded(self.total.discount**stage * (self.total.step - self._step_base))

    def budget(self, level: float) -> int:
        """The greatest budget that is not above this level of the total."""
        noise = min(_NOISE * abs(self.origin) / self.width, 0.25)
        return math.floor(min(max((level - self.origin) / self.width + noise, -_FAR / 4), _FAR / 4))

    def levels(self, budgets: range) -> Floats:
        """These budgets, in the total's own units. A limit of 0 has almost no allowance, so 0 must come out exactly."""
        levels = self.origin + self.width * np.arange(budgets.start, budgets.stop)
        return np.where(np.abs(levels) < _NOISE * abs(self.origin), 0.0, levels)

    def windows(self, starts: Offsets, low: int, high: int, alone: bool) -> list[Windows]:
        """For stages 0 to `stages`: the budgets that matter, when the first is from low to high."""
        process, windows = self.process, []
        least, most = np.full(process.size, _FAR), np.full(process.size, -_FAR)
        least[starts], most[starts] = low, high
        for stage, (bottom, top) in enumerate(self.extremes(alone)):
            reached = least <= most
            least, most = np.clip(least, bottom, top), np.clip(most, bottom, top)
            windows.append(Windows(least, offsets(np.where(reached, most - least + 1, 0))))
            if stage < self.stages:
                edges = process.outcome_start[process.choices(stage)]
                rows, counts = slice(edges[0], edges[-1]), np.diff(edges)
                ahead, step = process.next_state[rows], self.steps(stage)[rows]
                lows, highs = np.where(reached, least, _FAR), np.where(reached, most, -_FAR)
                least, most = np.full(process.size, _FAR), np.full(process.size, -_FAR)
                np.minimum.at(least, ahead, np.repeat(lows, counts) - step)
                np.maximum.at(most, ahead, np.repeat(highs, counts) - step)
        return windows

    def extremes(self, alone: bool) -> list[tuple[Offsets, Offsets]]:
        """By stage and state: the budget that every run passes, and the one that no run need pass.

        If the tail measure is `alone` in the problem, it is enough that some policy is sure not to pass it.
        """
        process, found = self.process, [(self.last - 1, self.last)]
        for stage in reversed(range(self.stages)):
            choices, (bottom, top) = process.choices(stage), found[-1]
            start = process.outcome_start[choices[0] : choices[-1] + 1]
            rows, by_choice, by_state = slice(start[0], start[-1]), start[:-1] - start[0], choices[:-1] - choices[0]
            ahead, step = process.next_state[rows], self.steps(stage)[rows]
            worst = np.maximum.reduceat(step + top[ahead], by_choice)
            top = (np.minimum if alone else np.maximum).reduceat(worst, by_state)
            found.append((np.minimum.reduceat(step + bottom[ahead], by_choice[by_state]), top))
        return found[::-1]

    def work(self, windows: list[Windows]) -> float:
        """Cells × outcomes, in one pass."""
        outcomes = (np.diff(self.process.outcome_start[self.process.choices(stage)]) for stage in range(self.stages))
        return sum(float(np.diff(each.start) @ (1.0 * rows)) for each, rows in zip(windows, outcomes, strict=False))

    @cached_property
    def _step_base(self) -> float:
        return _base(self.total.step)

    @cached_property
    def _first_steps(self) -> Offsets:
        return self._rounded(self.total.step - self._step_base)

    def _rounded(self, values: Floats) -> Offsets:
        units, bases = values / self.width, (abs(self._step_base) + abs(_base(self.future))) / self.width
        noise = np.minimum(2 * _NOISE * (np.abs(units) + bases), 0.25)
        if self.rounding == "up":
            return np.asarray(np.ceil(units - noise), np.int64)
        return np.asarray(np.floor(units + (noise if self.rounding == "down" else 0.5)), np.int64)
