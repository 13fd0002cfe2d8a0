"""The Bellman recursion on one channel, which every other method builds on."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Channel
from riskmdp.kernels.backup import back_up_lumps, back_up_outcomes, improve_means, lumps, select_least, tilt
from riskmdp.kernels.compiling import spread
from riskmdp.model import Process


class Backup:
    """Values are in the money of their own stage, so late stages keep their digits under a discount."""

    def __init__(self, process: Process, channel: Channel) -> None:
        self.process, self.channel = process, channel
        self._widest = int(np.diff(process.outcome_start).max())
        self._lumps = [
            (lumps(process.outcome_start, process.probability, part.step, not channel.aversion), part.discount)
            for part in (channel, *channel.faster)
        ]

    @property
    def lump(self) -> Floats:
        """(choices,): the step of the slowest part, for a mean."""
        return self._lumps[0][0]

    def action_values(self, stage: int, following: Floats) -> Floats:
        """The value of each of the stage's choices, given that of each state at the next stage."""
        return self.improve(stage, following)[2]

    def improve(self, stage: int, following: Floats) -> tuple[Floats, Offsets, Floats]:
        """Each state's least value, its first choice that attains it, and the value of every choice."""
        process, channel = self.process, self.channel
        choices, aversion = process.choices(stage), channel.aversion_at(stage)
        following, arrays = (
            channel.discount * following,
            (process.outcome_start, process.next_state, process.probability),
        )
        lump = sum((part * (rate / channel.discount) ** stage for part, rate in self._lumps[1:]), self._lumps[0][0])
        values, best = np.empty(process.size), np.empty(process.size, np.int64)
        worth, rows = (
            np.empty(choices[-1] - choices[0]),
            process.outcome_start[choices[-1]] - process.outcome_start[choices[0]],
        )
        if len(lump) and not aversion:
            spread(
                partial(improve_means, *arrays, lump, following, choices, worth, values, best), 0, process.size, rows
            )
            return values, best, worth
        if len(lump):
            tilted = np.empty(process.size)
            kernel = partial(
                back_up_lumps, *arrays, lump, following, aversion, tilted, *tilt(following, aversion, tilted)
            )
        else:
            kernel = partial(back_up_outcomes, *arrays, channel.step, following, aversion)

        def task(low: int, high: int) -> None:
            kernel(choices[low], choices[high], np.empty(self._widest), worth[choices[low] - choices[0] :])
            select_least(choices, worth, low, high, values, best)

        spread(task, 0, process.size, rows)
        return values, best, worth

    def backward(self, horizon: int, values: Floats | None = None, until: int = 0) -> Iterator[tuple[Floats, Offsets]]:
        """The optimal values and choices at each stage from horizon − 1 down to `until`."""
        values = self.channel.terminal_at(horizon) if values is None else values
        for stage in range(horizon - 1, until - 1, -1):
            values, best, _ = self.improve(stage, values)
            yield values, best

    def follow(self, choices: Sequence[Offsets], horizon: int, values: Floats | None = None) -> Floats:
        """The values of a deterministic policy, whose last choices are those of stage horizon − 1."""
        values = self.channel.terminal_at(horizon) if values is None else values
        for stage, choice in zip(range(horizon - 1, -1, -1), reversed(choices), strict=False):
            values = self.action_values(stage, values)[choice - self.process.choices(stage)[0]]
        return values
