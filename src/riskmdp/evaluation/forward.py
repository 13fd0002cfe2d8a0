"""Following a chain forward, to find the distribution of a total.

Paths that reach one node with one total merge, which is exact. Once there are too many totals for that,
near ones merge too, into the clusters of `kernels.clusters`. Totals that ordinary steps can reach share bins that
are finest where runs are likeliest. Those past that reach hold a penalty, and their bins grow with them,
so they never coarsen the others.
"""

import math
import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import norm

from riskmdp import clock
from riskmdp.arrays import Flags, Floats, Indices, owners
from riskmdp.channels import Channel
from riskmdp.dp.remainder import stages_that_count
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation.mixtures import Groups, with_noise
from riskmdp.kernels.clusters import CHANCE, FINEST, HIGH, LOW, MEAN, NOISE, VARIANCE, Binning, Edges, advance
from riskmdp.measures.distribution import Distribution
from riskmdp.numerics.tolerances import TOTAL_TIE, UNFINISHED, largest_ordinary, typical_size, without_rounding
from riskmdp.policies import Chain

WORK = 30_000_000  # clusters × edges, over all stages
_MOST_CLUSTERS = 1_000_000
_EXACT_FAVOUR = 30  # staying exact is worth this many times the work
_BEND = 4.0  # standard deviations from the mean, at which bins are four times as wide
_LONGEST_WAIT = 2_000  # stages, for half of the runs that are still earning to stop


@dataclass(frozen=True, eq=False)
class _Clusters:
    node: Indices
    rows: Floats
    reach: float = 0.0  # no total without a penalty is larger
    dropped: int | None = None  # None while every cluster is a single total

    def moved(self, edges: Edges, ordinary: float, work: float) -> "_Clusters":
        """One stage on, at about this much work. A step larger than `ordinary` is a penalty."""
        visits, nodes = int(np.diff(edges.start)[self.node].sum()), int(edges.target.max()) + 1
        room = int(min(max(work * len(self.node) / visits, 256), _MOST_CLUSTERS))
        sizes, steps = np.abs(self.rows[:, MEAN]), np.abs(edges.step)
        near, plain = sizes <= self.reach, steps <= ordinary
        reach = (1 + TOTAL_TIE) * float(sizes.max(where=near, initial=0) + steps.max(where=plain, initial=0))
        grain = 2.0 ** (math.frexp(reach + 1e-280)[1] - FINEST)
        if self.dropped is None:
            most = min(_EXACT_FAVOUR * room, _MOST_CLUSTERS) + 2 * nodes
            if merged := self.merged(edges, Binning(np.tile([0, 1 / grain, 0], (nodes, 1)), reach), min(visits, most)):
                return _Clusters(*merged, reach)
        shapes = self._shapes(edges, near, plain, room, grain)
        dropped = max(FINEST - 4 - (room // nodes).bit_length(), 0) if self.dropped is None else self.dropped
        room = min(visits, (room + 3 * nodes) * (1 if near.all() and plain.all() else 2))
        while not (merged := self.merged(edges, Binning(shapes, reach, dropped), room)):
            dropped, shapes = min(dropped + 1, 60), shapes * [1, 1 if dropped < 60 else 0.5, 1]
        return _Clusters(*merged, reach, dropped)

    def merged(self, edges: Edges, binning: Binning, room: int) -> tuple[Indices, Floats] | None:
        node, rows = np.empty(room, np.int32), np.empty((room, NOISE + 1))
        count = advance(self.node, self.rows, edges, binning, node, rows)
        return (node[:count], rows[:count]) if count >= 0 else None

    def _shapes(self, edges: Edges, near: Flags, plain: Flags, room: int, grain: float) -> Floats:
        """Bins around the mean of the ordinary totals that arrive at each node, about `room` of them in all.

        A node's share goes with the cube root of its chance × its variance, which hides the least variance in groups.
        """
        source, nodes = owners(edges.start), int(edges.target.max()) + 1
        totals, steps = np.where(near, self.rows[:, MEAN], 0) / grain, np.where(plain, edges.step, 0) / grain
        mass, mean, variance = _moments(self.node, near * self.rows[:, CHANCE], totals, 0.0, len(edges.start) - 1)
        flow = plain * edges.probability * mass[source]
        mass, mean, variance = _moments(edges.target, flow, mean[source] + steps, variance[source], nodes)
        share, reach = np.cbrt(mass * variance), _BEND * np.sqrt(variance) + 1
        density = np.minimum(room * share / (share.sum() or 1) / (2 * reach), 1)  # a node has 2 × density × reach bins
        return np.column_stack([mean * grain, density / grain, 1 / reach / grain])


def _moments(
    group: Indices, chance: Floats, mean: Floats, variance: Floats | float, size: int
) -> tuple[Floats, Floats, Floats]:
    """The chance, mean and variance of each group, from those of its members."""
    mass = np.bincount(group, chance, size).astype(float)
    share = chance / np.where(mass > 0, mass, 1)[group]
    middle = np.bincount(group, share * mean, size).astype(float)
    return mass, middle, np.bincount(group, share * (variance + (mean - middle[group]) ** 2), size).astype(float)


def distribution_of(chain: Chain, total: Channel, horizon: int | None, work: float = WORK) -> Distribution:
    """The distribution of `total`. More `work` narrows it, where it is not exact."""
    absorption = _Absorption.of(chain, total) if horizon is None and total.discount == 1 else None
    stages = absorption.stages if absorption else stages_to_follow(chain, total, horizon)
    ordinary = largest_ordinary(np.concatenate([*total.arrays, total.terminal])) * len(total.arrays)
    mass = chain.enter(total.start)
    rows = np.outer(mass[mass > 0], np.arange(NOISE + 1) == CHANCE)
    clusters = _Clusters(np.flatnonzero(mass).astype(np.int32), rows)
    for stage in range(stages):
        clock.check()
        layer, money = chain.layer(stage), total.discount**stage
        edges = Edges(layer.start, layer.target, layer.probability, money * layer.steps(total))
        clusters = clusters.moved(edges, money * ordinary, work / stages)

    state, money = chain.layer(stages).state, total.discount**stages
    last = money * total.terminal[state] if horizon is not None else np.zeros(len(state))
    if absorption:
        going = absorption.earning[clusters.node]
        clusters.rows[going, LOW], clusters.rows[going, HIGH] = -np.inf, np.inf
    # A last step gathers the nodes. Runs that have not ended stay apart, or their doubt would spread.
    target = absorption.earning.astype(np.int32) if absorption else np.zeros(len(state), np.int32)
    edges = Edges(np.arange(len(state) + 1), target, np.ones(len(state)), last)
    rows = clusters.moved(edges, money * ordinary, work / stages).rows
    mean, low, high = without_rounding(rows[:, [MEAN, LOW, HIGH]], rows[:, [NOISE]]).T
    found = Groups(rows[:, CHANCE], mean, rows[:, VARIANCE], low, high).distribution()
    noise = 2 * float(norm(np.sqrt(rows[:, CHANCE]) * rows[:, NOISE], check_finite=False))  # tidying may add as much
    return with_noise(replace(found, _rest=absorption.rest if absorption else 0.0), total, noise)


def stages_to_follow(chain: Chain, total: Channel, horizon: int | None) -> int:
    """The horizon; or the stage by which runs have stopped earning, or the discount leaves nothing of any step."""
    if horizon is not None:
        return horizon
    if total.discount == 1:
        return _Absorption.of(chain, total).stages
    return stages_that_count(replace(total, drawn=_reached(chain, total)[1], sure=None), None)


def _reached(chain: Chain, total: Channel) -> tuple[Flags, Floats]:
    """The nodes of the last layer that a run can reach, and the sizes of the steps that it can take on its way."""
    sizes = list[float]()
    for stage, (layer, arrival) in enumerate(chain.arrivals(total.start, None)):
        steps = np.abs(layer.steps(total)[np.isfinite(arrival)[layer.graph.source]])
        sizes += [typical_size(steps), steps.max()] * (stage < chain.settled)
    return np.isfinite(arrival), np.append(sizes, steps)


@dataclass(frozen=True, eq=False)
class _Absorption:
    """How soon an undiscounted total stops changing."""

    earning: Flags  # by node of the last layer: whether some step other than 0 can still come
    stages: int  # after which the chance of being at such a node is far below rounding
    rest: float  # at least the root mean square of what comes after such a node

    @classmethod
    def of(cls, chain: Chain, total: Channel) -> "_Absorption":
        layer, (reached, sizes) = chain.layer(chain.settled), _reached(chain, total)
        graph = layer.graph
        earning = reached & graph.reaching(graph.having(layer.steps(total) != 0))
        largest = float(sizes.max())
        rare = max(UNFINISHED * (largest_ordinary(sizes) / largest) ** 2, 1e-280) if largest else UNFINISHED
        going, wait = earning.astype(float), 0
        while going.max() > rare:
            clock.check()
            going, wait = earning * graph.mean(going[graph.target]), wait + 1
            if wait == _LONGEST_WAIT and going.max() > 0.5:
                raise UnsupportedError(
                    f"Under this policy the total may go on changing for more than {_LONGEST_WAIT:,} stages, so its "
                    "distribution is not computed. Give a finite horizon or a discount."
                )
        return cls(earning, chain.settled + wait + 1, min(2 * wait * largest, sys.float_info.max))
