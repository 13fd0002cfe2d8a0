"""The process whose state also holds some totals so far: a node for each state and set of totals that can occur."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from riskmdp import clock
from riskmdp.arrays import Floats, Indices, Integers, Offsets, members, owners
from riskmdp.channels import Channel
from riskmdp.model import Process
from riskmdp.numerics.tolerances import SAME_DIGITS


class Memories(NamedTuple):
    """Nodes. Every path to one has each total within the node's range."""

    state: Indices  # (nodes,)
    low: Floats  # (totals, nodes)
    high: Floats


class Arrows(NamedTuple):
    """From some nodes on. A *pair* is a node with one of its state's choices."""

    start: Offsets  # (nodes + 1,) into the pairs
    choice: Offsets  # (pairs,) as `Process.at` numbers them
    transition: sparse.csr_array  # (pairs, next nodes), with an entry for each outcome of the pair's choice, in order

    def successors(self, pairs: Integers) -> Indices:
        """The next node after each outcome of these pairs, in order."""
        return self.transition.indices[members(self.transition.indptr.astype(np.int64), pairs)[0]].astype(np.int32)

    def pushed(self, pairs: Integers, mass: Floats) -> Floats:
        """The mass of the next nodes, when each of these nodes takes one pair."""
        moves = self.transition
        edge, start = members(moves.indptr.astype(np.int64, copy=False), pairs)
        flow = moves.data[edge] * mass.repeat(np.diff(start))
        return np.asarray(np.bincount(moves.indices[edge], flow, moves.shape[1]), np.float64)


def first_memories(start: Floats, totals: int) -> Memories:
    state = np.flatnonzero(start).astype(np.int32)
    return Memories(state, *np.zeros((2, totals, len(state))))


def arrows_from(process: Process, stage: int, state: Indices) -> int:
    """How many `advance` would make."""
    now = process.at(stage)
    by_choice = np.diff(now.law_start)[now.law]
    return int(np.add.reduceat(by_choice, now.choice_start[:-1])[state].sum())


def advance(
    process: Process,
    stage: int,
    totals: Sequence[Channel],
    nodes: Memories,
    merge: Callable[[Memories], tuple[Memories, Indices]],
) -> tuple[Arrows, Memories]:
    """One stage on. `merge` makes nodes of all that arrives, and gives the number of each arrival's."""
    now = process.at(stage)
    choice, start = members(now.choice_start, nodes.state)
    outcome, edge_start = members(now.law_start, now.law[choice])
    clock.check(clock.AN_OUTCOME * len(outcome) * len(totals))
    pair, steps = owners(edge_start), np.empty((len(totals), len(outcome)))
    with np.errstate(over="ignore", invalid="ignore"):
        for step, total in zip(steps, totals, strict=True):
            sure, drawn = total.amounts(process, stage)
            step[:] = total.discount**stage * (sure[choice][pair] + drawn[outcome])
        node = owners(start)[pair]
        following, target = merge(
            Memories(now.next_state[outcome], nodes.low[:, node] + steps, nodes.high[:, node] + steps)
        )
    shape = len(choice), max(len(following.state), int(target.max()) + 1)
    return Arrows(start, choice, sparse.csr_array((now.probability[outcome], target, edge_start), shape)), following


def keys_of(totals: Floats, width: float) -> Floats:
    """Equal for totals in one cell of this width; or at a width of 0, for those that differ only by rounding."""
    if width:
        with np.errstate(over="ignore"):
            return np.asarray(np.rint(totals / width))
    share, power = np.frexp(totals)
    return np.asarray(np.ldexp(np.rint(np.ldexp(share, SAME_DIGITS)), power - SAME_DIGITS - 1) + 0.0)


def merged(arrivals: Memories, widths: Sequence[float]) -> tuple[Memories, Indices]:
    """Those that share a state, and a cell of each total, become one node."""
    node: Integers = pd.factorize(arrivals.state)[0]
    for low, high, width in zip(arrivals.low, arrivals.high, widths, strict=True):
        code, distinct = pd.factorize(keys_of(low / 2 + high / 2, width), use_na_sentinel=False)
        node = pd.factorize(node * len(distinct) + code)[0]
    state = np.empty(node.max() + 1, np.int32)
    state[node], ends = arrivals.state, np.full((2, len(widths), len(state)), np.inf)
    for place, (low, high) in enumerate(zip(arrivals.low, arrivals.high, strict=True)):
        np.minimum.at(ends[0, place], node, low)
        np.minimum.at(ends[1, place], node, -high)
    return Memories(state, ends[0], -ends[1]), node.astype(np.int32)
