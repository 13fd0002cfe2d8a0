"""One total measured in cells of one width: its steps, how far it can go, and what rounding it drops."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Floats
from riskmdp.kernels.totals import spread_reach
from riskmdp.numerics.tolerances import CANCELLED_SUM
from riskmdp.policies.tallies import DOWN, Meter
from riskmdp.policies.totals import columns_of
from riskmdp.reductions.blend import Blend
from riskmdp.solvers.oracles.totals.lattice import Lattice, snapped


class Reach(NamedTuple):
    """The least and the greatest cell that can arrive, from a first cell of 0: (states, 2) and (laws, 2)."""

    states: Floats
    laws: Floats

    def widened(self, margin: float) -> "Reach":
        return Reach(*(each + np.array([-margin, margin]) for each in self)) if margin else self


@dataclass(frozen=True, eq=False)
class Ruler:
    """After `stages` stages, the blend's first total is `offset` + `width` × the sum of the steps.

    A `bias` is added to each step before it is rounded down. With None, steps are not rounded.
    """

    blend: Blend
    lattice: Lattice
    width: float
    stages: int
    _steps: dict[object, tuple[Floats, Floats]] = field(default_factory=dict)
    _reaches: dict[float | None, list[Reach]] = field(default_factory=dict)

    @cached_property
    def offset(self) -> float:
        return (self.lattice.sure + self.lattice.drawn) * float(self._monies.sum())

    def level(self, cell: float) -> float:
        """A whole total that the lattice allows for, with the terminal value. Steps that cancel give exactly 0."""
        origin = self.offset + self.lattice.terminal * self.blend.axes[0].channel.discount ** self.stages
        level = origin + self.width * cell
        return 0.0 if abs(level) < CANCELLED_SUM / 10 * abs(origin) else level

    def cell(self, level: float) -> float:
        return (level - self.level(0)) / self.width

    def steps(self, stage: int, bias: float | None) -> tuple[Floats, Floats]:
        """The sure part by choice and the drawn part by outcome, in cells."""
        process, total = self.blend.process, self.blend.axes[0].channel
        if (key := (process.block(stage), bias)) in self._steps:
            return self._steps[key]
        clock.check(clock.AN_OUTCOME * len(process.at(stage).next_state))
        money, bases = total.discount**stage, (self.lattice.sure, self.lattice.drawn)
        parts = (
            snapped(money * x, money * base, self.width)
            for x, base in zip(total.amounts(process, stage), bases, strict=True)
        )
        sure, drawn = parts if bias is None else (np.floor(each + bias) for each in parts)
        if total.discount == 1:
            self._steps[key] = sure, drawn
        return sure, drawn

    def reach(self, bias: float | None) -> list[Reach]:
        """By stage, and after the last."""
        if bias not in self._reaches:
            process, found = self.blend.process, []
            states = np.where(self.blend.start[:, None] > 0, 0.0, [np.inf, -np.inf])
            for stage in range(self.stages):
                clock.check()
                now, (sure, drawn) = process.at(stage), self.steps(stage, bias)
                found.append(
                    Reach(states, spread_reach(now.choice_start, now.law, sure, states, len(now.law_start) - 1))
                )
                states = spread_reach(now.law_start, now.next_state, drawn, found[-1].laws, process.size)
            self._reaches[bias] = [*found, Reach(states, states)]
        return self._reaches[bias]

    @cached_property
    def dropped(self) -> tuple[float, float]:
        """The least and the most by which a true total passes one that is rounded down. Both are 0 if no step is."""
        by_kind: dict[object, Floats] = {}
        dropped, same = np.zeros(2), self.blend.axes[0].channel.discount == 1
        for stage in range(self.stages):
            if (kind := self.blend.process.block(stage) if same else stage) not in by_kind:
                parts = [each - np.floor(each + DOWN) for each in self.steps(stage, None)]
                by_kind[kind] = np.sum([(each.min(initial=0), each.max(initial=0)) for each in parts], axis=0)
            dropped += by_kind[kind]
        return self.width * float(dropped[0]), self.width * float(dropped[1])

    @property
    def has_whole_steps(self) -> bool:
        return self.dropped == (0, 0)

    @cached_property
    def is_exact(self) -> bool:
        """Whether every whole total is a `level`."""
        if not self.has_whole_steps or self.stages != self.blend.horizon:
            return False
        total = self.blend.axes[0].channel
        money = total.discount**self.stages
        return not (snapped(money * total.terminal, money * self.lattice.terminal, self.width) % 1).any()

    def meter(self, bias: float, parts: int) -> Meter:
        """How a policy counts these steps from the signals that it sees, in so many parts of a cell."""
        axis = self.blend.axes[0]
        columns, cells = columns_of(self.blend.problem.model, axis.term), self._monies[:, None] * parts / self.width
        biases = bias - cells * [self.lattice.sure, self.lattice.drawn]
        return Meter(columns, cells * np.full(len(columns), axis.scale or math.nan), biases)

    @property
    def _monies(self) -> Floats:
        return self.blend.axes[0].channel.discount ** np.arange(self.stages, dtype=np.float64)
