"""Pricing on a grid of running weights: a real controller, and a proved bound beside it.

At fixed prices, the least weighted regret from a state is a minimum of linear functions of the running
weights, with no negative coefficient. So it is concave, homogeneous and rising, and if a vector is at
least Σ c · node with every c ≥ 0, its value is at least Σ c · value(node). That gives the bound, stage by
stage. The controller's memory is a node of the grid.

Which weights it follows, and where its knots lie, are guesses. They decide how tight the bound is, never whether it
holds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members, owners
from riskmdp.channels import LOG_ZERO, Channel, weight_groups
from riskmdp.kernels.backup import select_least
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.weight_grid import GridAxes, GridDecisions, GridStep, back_up_grid
from riskmdp.model.process import Stage
from riskmdp.numerics.tolerances import BOUNDLESS, REGRET_ROUNDING, SMALLEST_REGRET
from riskmdp.policies.plans import Nodes
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.weights.augmented import log_factors, vanishes
from riskmdp.solvers.oracles.weights.graphs import PolicyGraph, PolicyGraphs
from riskmdp.solvers.oracles.weights.lagrangian import Scored

_PATHS = 300  # for each axis
_REACH = 2.0  # of the knots, in half-widths of the sampled weights
_STRETCH = 2.0  # the spacing at the edge is the cosh of this, times that at the centre
_FARTHEST = 100.0  # a knot's logarithm from its centre
_LARGEST = 200.0  # exponent: capping a factor here only lowers the bound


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
        can_vanish = [vanishes(part) for part in graphs.program.parts]

        def lasting(group: list[int]) -> bool:
            return bool(np.isfinite(graphs.first.low[group[0]]).all()) and not can_vanish[group[0]]

        pivot: list[int] = next(filter(lasting, found), [])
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
        drawn = select_least(start, -odds)[1]
        vanished = (factors[drawn] <= LOG_ZERO) & (np.abs(aversion) == 1)
        node = layer.target[edge[drawn]]
        logs.append(logs[-1] + groups.weights(np.where(vanished, -np.inf, factors[drawn])))
    return np.array(logs)


@dataclass(frozen=True, eq=False)
class GridValues:
    """One stage's values in units of exp(scale), with each group's regret times exp(its centre)."""

    knots: Knots
    values: Floats  # (states, nodes, 1 + groups): the bound, then the regrets of the node's policy
    scale: Floats  # (states,), −∞ where every value is 0. With one for all, a costly state would underflow the rest.

    @classmethod
    def last(cls, regrets: Floats, knots: Knots) -> tuple["GridValues", Indices]:
        """At the truncation, where the bound is 0, from the tails' log regrets; and the tail that each node follows."""
        regrets = regrets + knots.centre
        scale = regrets.max(axis=2).min(axis=0)
        scaled = _in_units(regrets, scale[:, None])
        tail, state = (scaled @ knots.weights().T).argmin(axis=0), np.arange(len(scale))[:, None]
        values = np.pad(scaled[tail, state], ((0, 0), (0, 0), (1, 0)))
        return cls(knots, values, scale), (tail * len(state) + state).astype(np.int32).ravel()

    def before(
        self, now: Stage, regrets: Floats, factors: Floats, knots: Knots
    ) -> tuple["GridValues", Offsets, Indices]:
        """One stage back, from log regrets by choice and log factors by outcome.

        Also each node's choice, and for each outcome of that, a node of this grid.
        """
        regrets, factors = regrets + knots.centre, factors + (knots.centre - self.knots.centre)
        ratio = _in_units(factors[:, 1:], factors[:, :1])
        factors += self.scale[now.next_state, None]
        largest = np.maximum(regrets.max(axis=1), np.maximum.reduceat(factors[:, 0], now.law_start[:-1]))
        scale = np.minimum.reduceat(largest, now.choice_start[:-1])  # near the value, which is the least over choices
        unit, counts = np.repeat(scale, np.diff(now.choice_start))[:, None], np.diff(now.law_start)
        step = GridStep(_in_units(regrets, unit), _in_units(factors, np.repeat(unit, counts, 0)), ratio)
        shape = len(scale), knots.size
        values, chosen, links = found = GridDecisions(
            np.empty((*shape, len(knots.centre) + 1)),
            np.empty(shape, np.int64),
            np.empty((*shape, counts.max()), np.int32),
        )
        kernel = partial(back_up_grid, now, step, knots.axes, self.knots.axes, self.values, found)
        spread(kernel, 0, len(scale), 10 * len(factors) * knots.size)
        values[..., 0][values[..., 0] < SMALLEST_REGRET] = 0
        size = np.maximum(values[..., 0].max(axis=1), 1e-100 * values.reshape(len(scale), -1).max(axis=1))
        values /= np.where(size, size, 1)[:, None, None]
        with np.errstate(divide="ignore"):
            earlier = GridValues(knots, values, scale + np.log(size))
        return earlier, now.first + chosen.ravel(), links[np.arange(links.shape[2]) < counts[chosen][..., None]]


@dataclass(frozen=True, eq=False)
class GridOracle:
    """One pass back through the grids. It answers for any prices, and best for those near its own."""

    graphs: PolicyGraphs
    groups: WeightGroups
    first: GridValues  # for the states that channels start in
    graph: PolicyGraph

    @classmethod
    def of(cls, graphs: PolicyGraphs, groups: WeightGroups, knots: Sequence[Knots], bracket: Bracket) -> "GridOracle":
        regrets, process, stages = graphs.regrets, graphs.program.process, list[Nodes]()
        grid, exits = GridValues.last(groups.regrets(regrets.of_tails()), knots[-1])
        for stage in reversed(range(len(knots) - 1)):
            bracket.carry_on()
            factors = groups.weights(log_factors(groups.channels, stage, process.outcomes(stage)))
            own, width = groups.regrets(regrets.of_choices(stage)), grid.knots.size
            grid, chosen, links = grid.before(process.at(stage), own, factors, knots[stage])
            successor = process.next_state[members(process.outcome_start, chosen)[0]] * np.int32(width) + links
            state = np.repeat(np.arange(process.size, dtype=np.int32), grid.knots.size)
            stages.append(Nodes(state, chosen, successor if stages else exits[successor]))
        starts, width = graphs.first.state, grid.knots.size
        graph = graphs.reached(stages[::-1], (starts[:, None] * width + np.arange(width)).astype(np.int32).ravel())
        return cls(graphs, groups, replace(grid, values=grid.values[starts], scale=grid.scale[starts]), graph)

    def __call__(self, logs: Floats) -> tuple[Scored, float]:
        """The draw of the first state is one more step back, whose factors are the prices."""
        graphs, shares = self.graphs, self.groups.shares(logs)
        count, axes = len(graphs.entry), len(shares) - 1
        priced = bool(shares[0] > -np.inf)
        if not priced:  # the grid bounds nothing here, but its edge has a policy
            shares[0] = max(shares.max(), -1e6) - _LARGEST / 4
        one, states = np.arange(2), np.arange(count, dtype=np.int32)
        draw = Stage(0, one, states[:1], one * count, states, graphs.entry)
        point = Knots(np.zeros(axes + 1), np.ones(axes, np.int64), np.ones((axes, 1)))
        factors = self.groups.weights(graphs.first.low.T) + shares
        drawn, _, links = self.first.before(draw, np.full((1, axes + 1), -np.inf), factors, point)
        least = drawn.values[0, 0, 0] if priced else 0
        bound = math.log(least) + float(drawn.scale[0]) if least else -math.inf
        policy = graphs.scored(self.graph, states * np.int32(self.first.knots.size) + links)
        return policy, bound - REGRET_ROUNDING * (len(self.graph.stages) + 1)


def _in_units(logs: Floats, unit: Floats) -> Floats:
    """exp(logs − unit). Where the unit is 0, so is the best choice, and all else is as large as can be."""
    return np.exp(np.minimum(logs - np.maximum(unit, -1e300), _LARGEST), order="C")
