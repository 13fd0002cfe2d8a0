"""Following a chain forward, to find the distribution of a total.

Paths that reach one node with one total merge, which is exact. Once there are too many totals for that,
near ones merge too, into the clusters of `kernels.clusters`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from riskmdp import clock
from riskmdp.arrays import Flags, Floats, Indices, Offsets, owners
from riskmdp.channels import Channel
from riskmdp.dp.remainder import cancellation, stages_that_count
from riskmdp.errors import UnsupportedError
from riskmdp.kernels.clusters import CHANCE, HIGH, LOW, MEAN, VARIANCE, advance
from riskmdp.measures.distribution import Distribution
from riskmdp.policies import Chain

WORK = 30_000_000  # clusters × edges, over all stages
_MOST_CLUSTERS = 1_000_000
_EXACT_FAVOUR = 30  # staying exact is worth this many times the work
_ROUNDING = 1e-13  # of a total
_LONGEST_WAIT = 2_000  # stages, for half of the runs that are still earning to stop


@dataclass(frozen=True, eq=False)
class _Edges:
    start: Offsets
    target: Indices
    probability: Floats
    step: Floats


@dataclass(frozen=True, eq=False)
class _Clusters:
    node: Indices
    rows: Floats
    exact: bool = True

    def moved(self, edges: _Edges, work: float) -> "_Clusters":
        """One stage on, at about this much work."""
        degree = np.diff(edges.start)
        visits, nodes = int(degree[self.node].sum()), int(edges.target.max()) + 1
        room = int(min(max(work * len(self.node) / visits, 256), _MOST_CLUSTERS))
        size = np.abs(self.rows[:, MEAN]).max() + np.abs(edges.step).max()
        grain = 2.0 ** (math.frexp(size + 1e-280)[1] - 44)
        if self.exact:
            most = min(_EXACT_FAVOUR * room, _MOST_CLUSTERS) + 2 * nodes
            if merged := self.merged(edges, grain, min(visits, most)):
                return _Clusters(*merged)
        # The means that arrive at a node span an interval, which meets at most span / width + 2 cells.
        ends = []
        for means, step in ((self.rows[:, MEAN], edges.step), (-self.rows[:, MEAN], -edges.step)):
            leaving, arriving = np.full(len(degree), -np.inf), np.full(nodes, -np.inf)
            np.maximum.at(leaving, self.node, means)
            np.maximum.at(arriving, edges.target, np.repeat(leaving, degree) + step)
            ends.append(arriving)
        width = max(float(np.maximum(ends[0] + ends[1], 0).sum()) / room, grain)
        merged = self.merged(edges, width, min(visits, room + 3 * nodes))
        assert merged
        return _Clusters(*merged, exact=False)

    def merged(self, edges: _Edges, width: float, room: int) -> tuple[Indices, Floats] | None:
        slots, cells = np.full(2 << room.bit_length(), -1, np.int32), np.empty(room, np.int64)
        node, rows = np.empty(room, np.int32), np.empty((room, 5))
        arrays = edges.start, edges.target, edges.probability, edges.step
        count = advance(self.node, self.rows, *arrays, width, slots, cells, node, rows)
        return (node[:count], rows[:count]) if count >= 0 else None


def distribution_of(chain: Chain, total: Channel, horizon: int | None, work: float = WORK) -> Distribution:
    """The distribution of `total`. More `work` narrows it, where it is not exact."""
    ending = _Absorption.of(chain, total) if horizon is None and total.discount == 1 else None
    stages = ending.stages if ending else stages_that_count(total, horizon)
    mass = chain.enter(total.start)
    clusters = _Clusters(np.flatnonzero(mass).astype(np.int32), np.outer(mass[mass > 0], np.arange(5) == CHANCE))
    for stage in range(stages):
        clock.check()
        layer = chain.layer(stage)
        step = total.discount**stage * total.step[layer.outcome]
        clusters = clusters.moved(_Edges(layer.start, layer.target, layer.probability, step), work / stages)

    state = chain.layer(stages).state
    last = np.zeros(len(state))
    if ending:
        going = ending.earning[clusters.node]
        clusters.rows[going, LOW], clusters.rows[going, HIGH] = -np.inf, np.inf
    elif horizon is not None:
        last = total.discount**stages * total.terminal[state]
    # A last step gathers the nodes. Runs that have not ended stay apart, or their doubt would spread.
    target = ending.earning.astype(np.int32) if ending else np.zeros(len(state), np.int32)
    rows = clusters.moved(_Edges(np.arange(len(state) + 1), target, np.ones(len(state)), last), work / stages).rows
    rows = _tidied(rows, total)
    chances, rest = rows[:, CHANCE] / rows[:, CHANCE].sum(), ending.rest if ending else 0.0
    return Distribution(rows[:, MEAN], chances, rows[:, LOW], rows[:, HIGH], rows[:, VARIANCE], rest)


def _tidied(rows: Floats, total: Channel) -> Floats:
    """In rising order, and without the traces of rounding: one total split in two, or 0.1 + 0.2 − 0.3 for 0."""
    rows, noise = rows[np.argsort(rows[:, MEAN])], cancellation(total)
    for column in (MEAN, LOW, HIGH):
        rows[np.abs(rows[:, column]) < noise, column] = 0
    apart = np.maximum(rows[1:, HIGH], rows[:-1, HIGH]) - np.minimum(rows[1:, LOW], rows[:-1, LOW])
    group = np.cumsum(np.append(False, apart > _ROUNDING * np.abs(rows[1:, MEAN])), dtype=np.int32)
    each = np.arange(len(rows) + 1)
    merged = _Clusters(each[:-1].astype(np.int32), rows).merged(
        _Edges(each, group, np.ones(len(rows)), np.zeros(len(rows))), np.inf, len(rows)
    )
    assert merged
    return merged[1]


@dataclass(frozen=True, eq=False)
class _Absorption:
    """How soon an undiscounted total stops changing."""

    earning: Flags  # by node of the last layer: whether some step other than 0 can still come
    stages: int  # after which the chance of being at such a node is far below rounding
    rest: float  # at least the root mean square of what comes after such a node

    @classmethod
    def of(cls, chain: Chain, total: Channel) -> "_Absorption":
        layer, reached = chain.layer(chain.settled), chain.enter(total.start) > 0
        for stage in range(chain.settled):
            earlier = chain.layer(stage)
            targets = earlier.target[reached[owners(earlier.start)]]
            reached = np.bincount(targets, minlength=len(chain.layer(stage + 1).state)) > 0
        source, step = owners(layer.start), total.step[layer.outcome]
        moves = sparse.csr_array((layer.probability, (source, layer.target)), shape=(len(reached),) * 2)
        earning = _reach(moves.T, np.unique(source[step != 0])) & _reach(moves, np.flatnonzero(reached))
        going, wait = earning.astype(float), 0
        while going.max() > 1e-18:
            clock.check()
            going, wait = earning * (moves @ going), wait + 1
            if wait == _LONGEST_WAIT and going.max() > 0.5:
                raise UnsupportedError(
                    f"Under this policy the total may go on changing for more than {_LONGEST_WAIT:,} stages, so its "
                    "distribution is not computed. Give a finite horizon or a discount."
                )
        return cls(earning, chain.settled + wait + 1, 2 * wait * float(np.abs(step).max()))


def _reach(moves: Any, nodes: Offsets) -> Flags:
    graph = sparse.csr_array(moves)
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return np.asarray(np.isfinite(dijkstra(graph, indices=nodes, min_only=True, unweighted=True)))
