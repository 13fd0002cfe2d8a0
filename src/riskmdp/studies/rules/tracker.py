"""One channel under a table, followed forward.

`evaluate` goes backward through a chain that can hold any policy. A rule has no coins and no memory, and visits few
states, so one pass forward over the laws that it reaches is many times quicker. A search that tries
thousands of trees needs that. No number from this file is reported.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, offsets, owners
from riskmdp.channels import Channel
from riskmdp.dp.backup import Backup
from riskmdp.kernels.backup import over
from riskmdp.kernels.forward import push_twisted
from riskmdp.model import Process
from riskmdp.studies.rules.space import ChoiceTable, Space

_KEPT_ENTRIES = 10_000_000  # of a channel's steps; past that, neighbouring stages under a discount share one
STAGE_WORK = 6_000  # what a call from Python costs, in outcomes visited
_STATE_WORK = 4  # and a look at one state


class _Twist(NamedTuple):
    """The arguments of `push_twisted`."""

    amount: Floats
    aversion: float
    law: Indices
    law_start: Offsets
    next_state: Indices
    probability: Floats


class Tracker:
    """Follows one channel forward. Its terminal value is paid if `stages` is the whole horizon."""

    def __init__(self, space: Space, channel: Channel, stages: int) -> None:
        process, ends = space.process, space.problem.stages is not None
        self.channel, self.stages, self.backup = channel, stages, Backup(process, channel)
        self.terminal = channel.terminal_at(stages) if ends else np.zeros(process.size)
        self.discounts = channel.discount ** np.arange(stages + 1.0)
        dated = bool(channel.faster) or (channel.aversion != 0 and channel.discount != 1)
        stride = stages * (len(process.at(0).next_state) + len(process.at(0).law)) // _KEPT_ENTRIES + 1
        steps: dict[tuple[int, int], _Twist] = {}
        self._steps = []
        for stage in range(stages):
            if (key := (process.layer(stage), stage // stride * dated)) not in steps:
                steps[key] = self._step(process, stage)
            self._steps.append(steps[key])

    def value(self, table: ChoiceTable) -> tuple[float, int]:
        """The channel's value, and the work that it took."""
        mass, value, work = self.channel.start, 0.0, 0
        for choice, step, discount in zip(table.choices, self._steps, self.discounts.tolist(), strict=False):
            amount, mass, visited = push_twisted(mass, choice, *step)
            value, work = value + discount * amount, work + visited
        stages = self.stages
        if self.terminal.any() and mass.sum() > 0:
            value += self.discounts[-1] * over(self.terminal, mass, self.channel.aversion_at(stages))
        return value, work + stages * (STAGE_WORK + _STATE_WORK * len(mass))

    def masses(self, table: ChoiceTable) -> Floats:
        """(stages, states): each state's chance, with each path weighted by exp(aversion × its total so far)."""
        masses = [self.channel.start]
        for choice, step in zip(table.choices[:-1], self._steps, strict=False):
            masses.append(push_twisted(masses[-1], choice, *step)[1])
        return np.array(masses)

    def _step(self, process: Process, stage: int) -> _Twist:
        now, aversion = process.at(stage), self.channel.aversion_at(stage)
        probability = now.probability
        if aversion and (drawn := self.channel.amounts(process, stage)[1]).any():
            law, signed = owners(now.law_start), math.copysign(1, aversion) * drawn
            signed = np.where(probability > 0, signed, -np.inf)
            with np.errstate(over="ignore", invalid="ignore"):
                below = signed - np.maximum.reduceat(signed, now.law_start[:-1])[law]
                probability = probability * np.exp(abs(aversion) * below)
                probability /= np.add.reduceat(probability, now.law_start[:-1])[law]
        amount = self.backup.action_values(stage, np.zeros(process.size))
        # With their amounts out of the way, neighbouring outcomes that lead to one state are one.
        is_first = np.append(True, now.next_state[1:] != now.next_state[:-1])
        is_first[now.law_start[:-1]] = True
        first = np.flatnonzero(is_first)
        merged = (
            offsets(is_first.astype(int))[now.law_start],
            now.next_state[first],
            np.add.reduceat(probability, first),
        )
        return _Twist(amount, float(aversion), now.law, *merged)


Weighted: TypeAlias = Sequence[tuple[float, Tracker]]  # a sum of channels, to first order
