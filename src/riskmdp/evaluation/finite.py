"""Channels over a finite number of stages."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Goal
from riskmdp.kernels.backup import back_up_outcomes, over
from riskmdp.kernels.compiling import spread
from riskmdp.policies import Chain, Layer


def goal_values(chain: Chain, goals: Sequence[Goal], horizon: int) -> list[float]:
    values = iter(channel_values(chain, [channel for goal in goals for channel in goal.channels], horizon))
    return [goal.of([next(values) for _ in goal.parts]) for goal in goals]


def channel_values(chain: Chain, channels: Sequence[Channel], horizon: int) -> list[float]:
    """The value of each channel, from its own start."""
    ends = [channel.terminal_at(horizon)[chain.layer(horizon).state] for channel in channels]
    values = carry_back(chain, channels, ends, horizon)
    return [
        over(value, chain.enter(channel.start), channel.aversion)
        for value, channel in zip(values, channels, strict=True)
    ]


def carry_back(
    chain: Chain, channels: Sequence[Channel], values: Sequence[Floats], stage: int, until: int = 0
) -> list[Floats]:
    """From each channel's values on the nodes of `stage` to those at `until`, each in its stage's money."""
    for earlier in range(stage - 1, until - 1, -1):
        layer = chain.layer(earlier)
        values = [back_up(layer, channel, value, earlier) for channel, value in zip(channels, values, strict=True)]
    return list(values)


def back_up(layer: Layer, channel: Channel, following: Floats, stage: int) -> Floats:
    """The channel's value on this layer's nodes, from that on the next layer's."""
    values, widest = np.empty(len(layer.state)), int((layer.start[1:] - layer.start[:-1]).max())
    step, following = channel.step_at(stage)[layer.outcome], channel.discount * following
    kernel = partial(
        back_up_outcomes, layer.start, layer.target, layer.probability, step, following, channel.aversion_at(stage)
    )
    spread(lambda low, high: kernel(low, high, np.empty(widest), values[low:high]), 0, len(values), len(step))
    return values
