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
import pandas as pd
from scipy import sparse

from riskmdp.arrays import Floats, Indices, Integers, Offsets, members, owners
from riskmdp.channels import LOG_ZERO, Channel, Part
from riskmdp.criteria.program import Program
from riskmdp.numerics.tolerances import SAME_WEIGHT
from riskmdp.reductions.memory import common_start
from riskmdp.reductions.truncation import Truncation

_UNDERFLOW = -760.0  # the exponential of anything less is 0
_HUGE = 1e200  # the logarithm of a factor: sums of these do not overflow


class TooManyEdgesError(Exception):
    """The model would have about this many `edges` or more, since its stages seldom shrink."""

    def __init__(self, edges: int) -> None:
        super().__init__(edges)
        self.edges = edges


@dataclass(frozen=True, eq=False)
class StageNodes:
    """The nodes of one stage."""

    state: Indices  # (nodes,)
    logs: Floats  # (nodes, the program's channels): of the running weights; −∞ for a weight of 0


@dataclass(frozen=True, eq=False)
class Transitions:
    """From one stage's nodes to the next's. A *pair* is a node with one of its state's choices."""

    start: Offsets  # (nodes + 1,) into the pairs
    choice: Offsets  # (pairs,) of the process
    edge_start: Offsets  # (pairs + 1,) into the edges: a pair has one for each outcome of its choice, in order
    target: Indices  # (edges,) a node of the next stage
    transition: sparse.csr_array  # (pairs, next nodes): the probabilities; an entry may be listed twice


@dataclass(frozen=True, eq=False)
class Augmented:
    """Only what some policy can reach is listed. Stage 0 has one node for each state that a channel starts in."""

    entry: Floats  # (nodes of stage 0,) their probabilities
    memories: Sequence[StageNodes]  # one for each stage up to the truncation, and one for that
    moves: Sequence[Transitions]
    drift: float  # no history's log weight is further than this from its node's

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
    deadly, growth = _underflow(program, truncation)
    resolution = SAME_WEIGHT * np.array([_unit(channel) for channel in channels])
    entry, first = first_memories(channels)
    memories, moves, edges, drift = [first], [], 0, 0.0
    for stage in range(truncation.stage):
        if should_stop():
            return None
        nodes, choices, left = memories[-1], process.choices(stage), truncation.stage - stage
        width = int(np.diff(process.outcome_start[choices])[nodes.state].sum())
        if edges + left * width > most_edges:
            raise TooManyEdgesError(edges + left * width)
        choice, start = members(choices, nodes.state)
        outcome, edge_start = members(process.outcome_start, choice)
        logs = nodes.logs[owners(edge_start[start])] + log_factors(channels, stage, outcome)
        logs[logs < deadly - (left - 1) * growth] = -np.inf
        following, target, error = _merge(process.next_state[outcome], logs, resolution)
        shape = len(choice), len(following.state)
        transition = sparse.csr_array((process.probability[outcome], target, edge_start), shape, copy=True)
        memories.append(following)
        moves.append(Transitions(start, choice, edge_start, target, transition))
        edges, drift = edges + width, drift + error
    return Augmented(entry, memories, moves, drift)


def first_memories(channels: Sequence[Channel]) -> tuple[Floats, StageNodes]:
    """A common start that covers every channel's own, and the running weights that correct for it."""
    state, entry, ratios = common_start(channels)
    with np.errstate(divide="ignore"):
        return entry, StageNodes(state, np.log(ratios))


def log_factors(channels: Sequence[Channel], stage: int, outcome: Integers | slice) -> Floats:
    """(outcomes, channels): what each outcome adds to the log of each running weight."""
    with np.errstate(over="ignore"):
        logs = np.column_stack([channel.aversion_at(stage) * channel.step[outcome] for channel in channels])
    return logs.clip(-_HUGE, _HUGE, out=logs)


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

    parts = [part for goal in program.goals for part in goal.parts]
    growth = log_factors(program.channels, 0, slice(None)).max(axis=0, initial=0)
    return np.array([level(index, part) for index, part in enumerate(parts)]), growth


def _merge(state: Indices, logs: Floats, resolution: Floats) -> tuple[StageNodes, Indices, float]:
    """The distinct nodes among these, the node of each, and the furthest that merging moved a log weight."""
    node = pd.factorize(state)[0]
    for keys in np.rint(logs / resolution).T:
        if keys.min() < keys.max():
            code, distinct = pd.factorize(keys)
            node = pd.factorize(node * len(distinct) + code)[0]
    chosen = np.empty(node.max() + 1, np.int64)
    chosen[node] = np.arange(len(node))
    live = np.where(np.isfinite(logs), logs, 0)
    return (
        StageNodes(state[chosen], logs[chosen]),
        node.astype(np.int32),
        float(np.abs(live - live[chosen[node]]).max()),
    )
