"""The model whose state holds each channel's running weight, with equal weights merged.

After a history, a channel's *running weight* is the product of exp(k · discount^t · step) so far, times
the ratio of its own start to the common `entry`. What a policy can still change in the channel's utility
is proportional to it. So on this model every channel is a mean from one start, and a Markov policy is
optimal. Kumar, Kavitha and Hemachandra build it for one product, in "Finite Horizon Risk Sensitive MDP
and Linear Programming", with a state for every path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats, Indices, Integers
from riskmdp.channels import LOG_ZERO, Channel, Part
from riskmdp.criteria.program import Program
from riskmdp.numerics.tolerances import BOUNDLESS, SAME_WEIGHT
from riskmdp.reductions.memory import common_start
from riskmdp.reductions.truncation import Truncation
from riskmdp.reductions.unfolding import Arrows, Memories, advance, arrows_from, merged

_UNDERFLOW = -760.0  # the exponential of anything less is 0


class TooManyEdgesError(Exception):
    """The model would have about this many `edges` or more, since its stages seldom shrink."""

    def __init__(self, edges: int) -> None:
        super().__init__(edges)
        self.edges = edges


@dataclass(frozen=True, eq=False)
class Augmented:
    """Only what some policy can reach is listed. Stage 0 has one node for each state that a channel starts in.

    A node's totals are the logs of the running weights, with −∞ for a weight of 0. Each is the least of the histories
    that it stands for, which keeps a bound on weighted regrets true.
    """

    entry: Floats  # (nodes of stage 0,) their probabilities
    memories: Sequence[Memories]  # one for each stage up to the truncation, and one for that
    moves: Sequence[Arrows]

    @property
    def nodes(self) -> int:
        return sum(len(each.state) for each in self.memories)


def augment(
    program: Program, truncation: Truncation, most_edges: float, should_stop: Callable[[], bool] = lambda: False
) -> Augmented | None:
    """The model up to the truncation, or None if told to stop.

    It raises `TooManyEdgesError` as soon as the stages left, at the size of the latest, would pass `most_edges`.
    """
    process, channels = program.process, program.channels
    logs, (deadly, growth) = [each.scaled(each.aversion) for each in channels], _underflow(program, truncation)
    widths = [SAME_WEIGHT * _unit(channel) for channel in channels]
    entry, first = first_weights(channels)
    memories, moves, edges = [first], [], 0

    def merge(arrivals: Memories) -> tuple[Memories, Indices]:
        low = np.where(
            arrivals.low <= (deadly - (left - 1) * growth)[:, None], -np.inf, arrivals.low.clip(-BOUNDLESS, BOUNDLESS)
        )
        return merged(Memories(arrivals.state, low, low), widths)

    for stage in range(truncation.stage):
        if should_stop():
            return None
        left, width = truncation.stage - stage, arrows_from(process, stage, memories[-1].state)
        if edges + left * width > most_edges:
            raise TooManyEdgesError(edges + left * width)
        arrows, following = advance(process, stage, logs, memories[-1], merge)
        memories.append(following._replace(high=following.low))
        moves.append(arrows)
        edges += width
    return Augmented(entry, memories, moves)


def first_weights(channels: Sequence[Channel]) -> tuple[Floats, Memories]:
    """A common start that covers every channel's own, and the logs of the running weights that correct for it."""
    state, entry, ratios = common_start(channels)
    with np.errstate(divide="ignore"):
        return entry, Memories(state, np.log(ratios.T), np.log(ratios.T))


def log_factors(channels: Sequence[Channel], stage: int, outcome: Integers | slice) -> Floats:
    """(outcomes, channels): what each outcome adds to the log of each running weight."""
    with np.errstate(over="ignore"):
        logs = np.column_stack([channel.aversion_at(stage) * channel.step[outcome] for channel in channels])
    return logs.clip(-BOUNDLESS, BOUNDLESS, out=logs)


def vanishes(part: Part) -> bool:
    """Whether a factor of 0 may end its running weight, as it does in a visit."""
    return part.link != "identity" and any(np.abs(each).max() >= -LOG_ZERO for each in part.channel.arrays)


def memory_columns(program: Program) -> list[str]:
    """The model's columns that a controller must see, to keep track of the running weights."""
    return sorted({column for channel in program.channels if channel.aversion for column in channel.columns})


def _unit(channel: Channel) -> float:
    """About its largest log factor, up to 1. It is a power of two, so that dividing by it merges nothing."""
    largest = np.abs(log_factors([channel], 0, slice(None))).max()
    return float(2 ** np.ceil(np.log2(np.clip(largest, 1e-50, 1))))


def _underflow(program: Program, truncation: Truncation) -> tuple[Floats, Floats]:
    """By channel: the log weight at the truncation that counts as 0, and the most that a stage can add.

    An entropic measure takes a logarithm, so none of its weights is too small to matter.
    """

    def level(index: int, part: Part) -> float:
        futures = np.array([truncation.least[index], *(tail.values[index] for tail in truncation.tails)])
        if part.link == "identity":
            return -np.inf
        return _UNDERFLOW - max(float((part.channel.aversion_at(truncation.stage) * futures).max()), 0)

    growth = log_factors(program.channels, 0, slice(None)).max(axis=0, initial=0)
    return np.array([level(index, part) for index, part in enumerate(program.parts)]), growth
