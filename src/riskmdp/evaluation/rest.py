"""What a total still gains from some stage on, under a Markov policy without coins."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Floats, Offsets, members, owners
from riskmdp.channels import Channel
from riskmdp.dp.remainder import stages_that_count
from riskmdp.kernels.backup import Laws, over_laws
from riskmdp.model import Process


class Rest(NamedTuple):
    """By state, in the money of stage 0."""

    mean: Floats
    variance: Floats
    low: Floats
    high: Floats
    certainty: Floats  # the certainty equivalent, at the channel's aversion

    @classmethod
    def sure(cls, amounts: Floats) -> "Rest":
        return cls(amounts, np.zeros(len(amounts)), amounts, amounts, amounts)

    @classmethod
    def of(
        cls, process: Process, channel: Channel, choices_at: Callable[[int], Offsets], first: int, horizon: int | None
    ) -> "Rest":
        last, aversion = max(stages_that_count(channel, horizon), first), channel.aversion
        rest = cls.sure(channel.discount**last * channel.terminal_at(last) * (horizon is not None))
        for stage in range(last - 1, first - 1, -1):
            clock.check()
            now, (sure, drawn) = process.at(stage), channel.amounts(process, stage)
            choice = choices_at(stage) - now.first
            outcome, start = members(now.law_start, now.law[choice])
            state, ahead, chance, start = owners(start), now.next_state[outcome], now.probability[outcome], start[:-1]
            step = channel.discount**stage * (sure[choice][state] + drawn[outcome])
            low, high = (
                np.minimum.reduceat(step + rest.low[ahead], start),
                np.maximum.reduceat(step + rest.high[ahead], start),
            )
            certainty = mean = np.clip(np.add.reduceat(chance * (step + rest.mean[ahead]), start), low, high)
            spread = rest.variance[ahead] + (step + rest.mean[ahead] - mean[state]) ** 2
            if aversion:
                certainty = over_laws(Laws(np.append(start, len(ahead)), ahead, chance), step, rest.certainty, aversion)
            rest = cls(mean, np.add.reduceat(chance * spread, start), low, high, certainty)
        return rest
