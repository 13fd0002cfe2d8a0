"""Which running weights a grid follows, and where its knots lie.

These choices are guesses. They decide how tight the bound is, never whether it holds.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members, owners
from riskmdp.channels import LOG_ZERO, Channel, weight_groups
from riskmdp.kernels.weight_grid import GridAxes
from riskmdp.numerics.tolerances import BOUNDLESS
from riskmdp.solvers.oracles.weights.augmented import log_factors, vanishes
from riskmdp.solvers.oracles.weights.graphs import PolicyGraphs
from riskmdp.solvers.oracles.weights.lagrangian import Scored

_PATHS = 300  # for each axis
_REACH = 2.0  # of the knots, in half-widths of the sampled weights
_STRETCH = 2.0  # the spacing at the edge is the cosh of this, times that at the centre
_FARTHEST = 100.0  # a knot's logarithm from its centre


@dataclass(frozen=True, eq=False)
class WeightGroups:
    """The channels that have a price, by running weight. Means from one start share theirs.

    The first group is the pivot, which the others are measured against, so its weight is never 0. Where
    no channel's will do, it is an empty group of weight 1.
    """

    channels: list[Channel]
    members: list[list[int]]
    logs: Floats  # by channel: the log of its price

    @classmethod
    def of(cls, graphs: PolicyGraphs, logs: Floats) -> "WeightGroups":
        channels, priced = graphs.program.channels, np.flatnonzero(logs > -np.inf)
        found = [priced[group].tolist() for group in weight_groups([channels[index] for index in priced])]
        can_vanish = [vanishes(part) for goal in graphs.program.goals for part in goal.parts]

        def lasting(group: list[int]) -> bool:
            return bool(np.isfinite(graphs.first.low[group[0]]).all()) and not can_vanish[group[0]]

        pivot = next(filter(lasting, found), [])
        return cls(channels, [pivot, *(group for group in found if group is not pivot)], logs)

    def weights(self, logs: Floats) -> Floats:
        """(…, groups): log running weights, from those by channel."""
        return np.stack([logs[..., each[0]] if each else np.zeros(logs.shape[:-1]) for each in self.members], -1)

    def regrets(self, logs: Floats) -> Floats:
        """(…, groups): log regrets at these prices, from those by channel."""
        priced = logs + self.logs
        return np.stack([np.logaddexp.reduce(priced[..., each], axis=-1) for each in self.members], -1)

    def strides(self) -> Floats:
        """(axes,): the most by which one outcome can part two paths' log weights, against the pivot's.

        A factor of 0 or a vast penalty leads where no knot could follow, and does not count.
        """
        factors = self.weights(log_factors(self.channels, 0, slice(None)))
        ratios, live = factors[:, 1:] - factors[:, :1], np.abs(factors).max(axis=1, keepdims=True) < _FARTHEST
        most, least = ratios.max(axis=0, initial=-np.inf, where=live), ratios.min(axis=0, initial=np.inf, where=live)
        return np.asarray(np.fmax(most - least, 0))

    def shares(self, logs: Floats) -> Floats:
        """(groups,): the log of the largest multiple of each group's prices that these others cover."""
        return np.array([(logs[each] - self.logs[each]).min() if each else 0.0 for each in self.members])


@dataclass(frozen=True, eq=False)
class Knots:
    """One stage's knots. Along each axis, the weights are exp(centre) × knots times the pivot's."""

    centre: Floats  # (groups,), 0 for the pivot
    counts: Offsets  # (axes,)
    knots: Floats  # (axes, the largest count)

    @classmethod
    def around(cls, centre: Floats, reach: Floats, stray: Floats, counts: Offsets) -> "Knots":
        """A count is 1 for the centre alone. An even one adds 0, and knots that spread out on both sides."""
        knots = np.zeros((len(counts), counts.max(initial=1)))
        for row, count, near, far in zip(knots, counts, reach, stray, strict=True):
            side = max(count // 2 - 1, 0)
            places = np.arange(-side, side + 1) / (side + 1)
            logs = _REACH * near * np.sinh(_STRETCH * places) / math.sinh(_STRETCH) + far * places**9
            row[count - len(places) : count] = np.exp(logs / max(logs[-1] / _FARTHEST, 1))
        return cls(np.append(0.0, centre), counts, knots)

    @property
    def size(self) -> int:
        return math.prod(self.counts.tolist())

    @cached_property
    def digits(self) -> Indices:
        """(nodes, axes): each node's knots."""
        strides = self.size // np.cumprod(self.counts)
        return (np.arange(self.size)[:, None] // strides % self.counts).astype(np.int32)

    @property
    def axes(self) -> GridAxes:
        return GridAxes(self.knots, self.counts, self.digits)

    def weights(self) -> Floats:
        """(nodes, groups), without the centres."""
        return np.column_stack([np.ones(self.size), self.knots[np.arange(len(self.counts)), self.digits]])


def extents(groups: WeightGroups, logs: Floats) -> tuple[Floats, Floats, Floats]:
    """Each (stages, axes): the centre and half-width of sampled `logs`, and how far other paths may stray."""
    with np.errstate(invalid="ignore"):
        ratios = (logs[..., 1:] - logs[..., :1]).transpose(0, 2, 1)
    live = np.isfinite(ratios)
    ranked, count = np.sort(np.where(live, ratios, np.inf)), live.sum(axis=2, keepdims=True)
    places = (np.array([0.02, 0.5, 0.98]) * count).astype(np.int64)
    low, centre, high = np.where(count, np.take_along_axis(ranked, places, 2), 0).transpose(2, 0, 1)
    stray = np.minimum(np.arange(len(logs)), 2)[:, None] * groups.strides()  # where another policy may go
    return centre, np.maximum(high - centre, centre - low).clip(stray / 4), stray


def place_knots(groups: WeightGroups, logs: Floats, radius: float, nodes: float) -> list[Knots]:
    """Knots for each stage, of `nodes` on average, around sampled `logs` (stages, paths, groups).

    It leaves `radius` of room for the log prices to move. Spacing is equal across axes, and wider at
    stages that the discount has made matter less.
    """
    centre, half_width, stray = extents(groups, logs)
    reach, gone = half_width + radius, ~np.isfinite(logs[..., 1:]).all(axis=1)
    discount = max((groups.channels[index].discount for group in groups.members for index in group), default=1)
    need = reach * discount ** (np.arange(len(logs))[:, None] / (len(groups.members) + 1))
    need *= 1 + 1e-3 * np.arange(reach.shape[1])  # so that equal axes are not all refined at once

    def counts(density: float) -> Offsets:
        sides = np.minimum(density * need, 1e6)
        few = 1 + ((sides > 1e-4) & gone)
        return np.asarray(np.where(sides < 0.1, few, 2 + 2 * np.ceil(sides)), np.int64)

    fits, exceeds = -40.0, 40.0
    for _ in range(24):
        middle = (fits + exceeds) / 2
        size = np.exp(np.minimum(np.log(counts(math.exp(middle))).sum(axis=1), 100)).mean()
        fits, exceeds = (middle, exceeds) if size <= nodes * (1 + 1e-9) else (fits, middle)
    return [Knots.around(*stage) for stage in zip(centre, reach, stray / 2, counts(math.exp(fits)), strict=True)]


def sample_weights(graphs: PolicyGraphs, policy: Scored, groups: WeightGroups, random: np.random.Generator) -> Floats:
    """(stages + 1, paths, groups): log running weights along paths of a policy.

    Each group's paths are drawn in proportion to their part in its utility, which may be far from their
    probability.
    """
    plan = graphs.joined([policy.policy], np.ones(1))
    channels, chain = groups.channels, plan.chain(graphs.program.process)
    values = [np.array(each) for each in graphs.backward(plan)][::-1]
    leader = np.repeat([group[0] for group in groups.members if group] or [0], _PATHS)
    picks = []
    for index in leader[::_PATHS]:
        with np.errstate(divide="ignore"):
            odds = np.log(channels[index].start[graphs.first.state])
        odds += channels[index].aversion * np.nan_to_num(values[0][index, plan.roots[0]]).clip(-BOUNDLESS, BOUNDLESS)
        chances = np.exp(odds - odds.max())
        picks.append(random.choice(len(chances), _PATHS, p=chances / chances.sum()))
    first = np.concatenate(picks)
    node, logs = plan.roots[0, first], [groups.weights(graphs.first.low.T[first])]
    for stage in range(graphs.truncation.stage):
        layer = chain.layer(stage)
        edge, start = members(layer.start, node)
        led, factors = leader[owners(start)], log_factors(channels, stage, layer.outcome[edge])
        aversion = np.array([channel.aversion_at(stage + 1) for channel in channels])
        odds = np.log(layer.probability[edge]) + factors[np.arange(len(edge)), led] + random.gumbel(size=len(edge))
        odds += aversion[led] * np.nan_to_num(values[stage + 1][led, layer.target[edge]]).clip(-BOUNDLESS, BOUNDLESS)
        drawn = np.flatnonzero(odds == np.maximum.reduceat(odds, start[:-1])[owners(start)])
        drawn = drawn[np.searchsorted(drawn, start[:-1])]
        vanished = (factors[drawn] <= LOG_ZERO) & (np.abs(aversion) == 1)
        node = layer.target[edge[drawn]]
        logs.append(logs[-1] + groups.weights(np.where(vanished, -np.inf, factors[drawn])))
    return np.array(logs)
