"""The recursion with memory, written out as a graph on which decisions can be struck out.

A *memory* is the vector of running weights, one for each group of channels, scaled so that its largest is 1. Where
a stage has too many, each is split among nearby vectors of knots, with shares that add up to it exactly. A table
earns the same as before, since it ignores memory and its values are linear in the weights. A policy that reads the
memory can only gain. So the graph's optimum bounds every table, and is exact once a single table is left.

The oracles go back through the stages once, on a grid made for one price, and keep no edges. A branch and bound needs
thousands of passes at any prices, forward too. So this shares their regrets, but lists its edges, once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats, Integers, Offsets, members, offsets, owners
from riskmdp.channels import Channel
from riskmdp.kernels.relaxation import CAP, MemoryGraph
from riskmdp.model import Process

_GRAIN = 2.0**-36  # log weights are rounded down to multiples of this, so that they add up alike in any order
_RANGE = 500.0  # a log weight this far below a memory's largest is rounded down to nothing
_LOG_CAP = float(np.log(CAP))


class Memories(NamedTuple):
    state: Integers  # (memories,)
    logs: Floats  # (groups, memories)


def groups_of(channels: Sequence[Channel]) -> Offsets:
    """The group of each channel. Means from one start have the same running weight, and are one group."""
    found: dict[object, int] = {}
    keys = (index if each.aversion else each.start.tobytes() for index, each in enumerate(channels))
    return np.array([found.setdefault(key, len(found)) for key in keys])


def memory_graph(
    process: Process,
    channels: Sequence[Channel],
    regrets: Callable[[int], Floats],
    goal: Offsets,
    centre: Floats,
    knots: Sequence[int],
) -> MemoryGraph:
    """The graph of as many stages as `knots` lists. Decisions are numbered through the stages, and the root's is last.

    `regrets(stage)` is (choices, channels): the log of what a choice adds to its channel's `goal` for each unit of
    running weight. `centre` (stages + 1, channels) has log weights that are usual, and only keeps the numbers in range.
    """
    group = groups_of(channels)
    leaders = np.unique(group, return_index=True)[1]
    centre, in_goal = _rounded_down(centre[:, leaders]), np.eye(goal.max() + 1)[goal]
    starts = np.array([channels[index].start for index in leaders])
    first = np.flatnonzero(starts.any(axis=0))
    with np.errstate(divide="ignore"):
        arrivals = Memories(first, _rounded_down(np.log(starts[:, first])) - centre[0, :, None])
    counts, decision, regret = [np.ones(1, np.int64)], [np.zeros(1, np.int64)], [np.zeros((1, len(in_goal.T)))]
    widths, target, weight = [], [], []
    source, chance, nodes, decisions = np.zeros(len(first), np.int64), np.ones(len(first)), 1, 0
    for stage, most in enumerate(knots):
        here, arrival, node, share = _merged(arrivals, most)
        widths.append(np.bincount(source[arrival], minlength=len(decision[-1])))
        target.append(nodes + node)
        weight.append(np.minimum(chance[arrival] * share, CAP))

        layer = process.at(stage)
        choice, start = members(layer.choice_start, here.state)
        logs = here.logs[:, owners(start)]
        counts.append(np.diff(start))
        decision.append(decisions + choice)
        with np.errstate(invalid="ignore"):  # a weight of nothing counts for nothing, against an infinite regret too
            sizes = np.fmax((logs + centre[stage, :, None])[group].T + regrets(stage)[choice], -np.inf)
        regret.append(np.exp(np.minimum(sizes, _LOG_CAP)) @ in_goal)

        outcome, start = members(layer.law_start, layer.law[choice])
        source, chance = owners(start), layer.probability[outcome]
        moves = [_log_factors(process, channels[index], stage, choice[source], outcome) for index in leaders]
        moved = logs[:, source] + moves + (centre[stage] - centre[stage + 1])[:, None]
        arrivals = Memories(layer.next_state[outcome], moved)
        nodes, decisions = nodes + len(here.state), decisions + len(layer.law)
    decision[0][:] = decisions
    return MemoryGraph(
        offsets(np.concatenate(counts)),
        np.concatenate(decision, dtype=np.int32),
        np.concatenate(regret),
        offsets(np.concatenate([*widths, np.zeros_like(decision[-1])])),
        np.concatenate(target, dtype=np.int32),
        np.concatenate(weight),
    )


def _rounded_down(logs: Floats) -> Floats:
    return np.asarray(np.floor(np.minimum(logs, 1e100) / _GRAIN) * _GRAIN)


def _log_factors(process: Process, channel: Channel, stage: int, choice: Offsets, outcome: Offsets) -> Floats:
    if not (aversion := channel.aversion_at(stage)):
        return np.zeros(len(outcome))
    sure, drawn = channel.amounts(process, stage)
    with np.errstate(over="ignore"):
        return _rounded_down(aversion * (sure[choice] + drawn[outcome]))


def _merged(arrivals: Memories, most: int) -> tuple[Memories, Offsets, Offsets, Floats]:
    """The nodes that stand for these arrivals. Then, for each edge: its arrival, its node, and its share."""
    size = np.maximum(arrivals.logs.max(axis=0), -1e100)
    logs = arrivals.logs - size
    logs[logs < -_RANGE] = -np.inf
    knots = _knots(logs, most)
    cell = np.searchsorted(knots, logs, "right") - 1
    high = np.append(knots[1:], 1.0)
    with np.errstate(invalid="ignore"):
        along = np.where(cell > 0, np.expm1(logs - knots[cell]), np.exp(logs))
        along /= np.append(np.exp(high[0]), np.expm1(high[1:] - knots[1:]))[cell]
    # Kuhn's triangulation: corner j steps up along each of the j axes on which the vector is farthest along.
    falling = np.vstack([np.ones(len(size)), -np.sort(-along, axis=0)])
    shares = (falling[:-1] - falling[1:]) * np.exp(np.minimum(size, _LOG_CAP))
    arrival, corner = np.nonzero(shares.T > 0)
    digits = cell[:, arrival] + (along[:, arrival] >= falling[corner, arrival])
    node = arrivals.state[arrival].astype(np.int64)
    for row in digits:
        node, distinct = pd.factorize(node * len(knots) + row, sort=True)
    sample = np.empty(len(distinct), np.int64)
    sample[node] = np.arange(len(node))
    return Memories(arrivals.state[arrival[sample]], knots[digits[:, sample]]), arrival, node, shares[corner, arrival]


def _knots(logs: Floats, most: int) -> Floats:
    """From −∞ to 0. Between them are the logs themselves, or if those are too many, their quantiles."""
    inner = np.sort(logs[(logs < 0) & (logs > -np.inf)])
    if len(distinct := np.unique(inner)) > most:
        distinct = np.unique(inner[np.linspace(0, len(inner), most, endpoint=False).astype(np.int64)])
    return np.concatenate([[-np.inf], distinct, [0.0]])
