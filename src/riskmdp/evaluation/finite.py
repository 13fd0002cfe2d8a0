"""Channels over a finite number of stages."""

from collections.abc import Sequence

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Goal
from riskmdp.dp.backup import Backup
from riskmdp.kernels.backup import Laws, over, over_laws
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
    backups = [Backup(chain.process, channel) for channel in channels]
    for earlier in range(stage - 1, until - 1, -1):
        layer = chain.layer(earlier)
        values = [node_values(layer, backup, value, earlier) for backup, value in zip(backups, values, strict=True)]
    return list(values)


def node_values(layer: Layer, backup: Backup, following: Floats, stage: int) -> Floats:
    """The channel's value on this layer's nodes, from that on the next layer's."""
    by_move = backup.choice_values(stage, following, layer.choice, layer.successor)
    if layer.toss is None:
        return by_move
    (start, chance), moves = layer.toss, np.arange(len(by_move), dtype=np.int32)
    return over_laws(Laws(start, moves, chance), np.zeros(len(moves)), by_move, backup.channel.aversion_at(stage))
