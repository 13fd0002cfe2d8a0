"""Pricing on a grid of running weights: a real controller, and a proved bound beside it.

At fixed prices, the least weighted regret from a state is a minimum of linear functions of the running
weights, with no negative coefficient. So it is concave, homogeneous and rising, and if a vector is at
least Σ c · node with every c ≥ 0, its value is at least Σ c · value(node). That gives the bound, stage by
stage. The controller's memory is a node of the grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.weight_grid import GridDecisions, GridStep, back_up_grid
from riskmdp.model.process import Stage
from riskmdp.numerics.tolerances import REGRET_ROUNDING, SMALLEST_REGRET
from riskmdp.policies.plans import Nodes
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.weights.augmented import log_factors
from riskmdp.solvers.oracles.weights.graphs import PolicyGraph, PolicyGraphs
from riskmdp.solvers.oracles.weights.knots import Knots, WeightGroups
from riskmdp.solvers.oracles.weights.lagrangian import Scored

_LARGEST = 200.0  # exponent: capping a factor here only lowers the bound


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
