"""Pricing on a grid of running weights: a real controller, and a proved bound beside it.

At fixed prices, the least weighted regret from a state is a minimum of linear functions of the running
weights, with no negative coefficient. So it is concave, homogeneous and rising, and if a vector is at
least Σ c · node with every c ≥ 0, its value is at least Σ c · value(node). That gives the bound, stage by
stage. The controller's memory is a node of the grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.weight_grid import back_up_grid
from riskmdp.model import Process
from riskmdp.policies.controller import Nodes
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.weights.augmented import log_factors
from riskmdp.solvers.oracles.weights.axes import Grid, Groups
from riskmdp.solvers.oracles.weights.heads import Candidate, Head, Heads
from riskmdp.solvers.oracles.weights.regrets import Regrets

_LARGEST = 200.0  # exponent: capping a factor here only lowers the bound
ROUNDING = 1e-14  # of the bound, at each stage


@dataclass(frozen=True, eq=False)
class Table:
    """One stage's values in units of exp(scale), with each group's regret times exp(its centre)."""

    grid: Grid
    values: Floats  # (states, nodes, 1 + groups): the bound, then the regrets of the node's policy
    scale: float  # −∞ if every value is 0


@dataclass(frozen=True, eq=False)
class GridPricer:
    """One pass back through the grids. It answers for any prices, and best for those near its own."""

    heads: Heads
    groups: Groups
    first: Table  # for the states that channels start in
    head: Head

    @classmethod
    def of(
        cls, regrets: Regrets, heads: Heads, groups: Groups, grids: Sequence[Grid], bracket: Bracket
    ) -> "GridPricer | None":
        """None if told to stop."""
        process, stages = regrets.program.process, list[Nodes]()
        table, exits = _ending(groups.regrets(regrets.of_tails()), grids[-1])
        for stage in reversed(range(len(grids) - 1)):
            if bracket.should_stop():
                return None
            choices, width = process.choices(stage), table.grid.size
            outcomes = slice(process.outcome_start[choices[0]], process.outcome_start[choices[-1]])
            factors = groups.weights(log_factors(groups.channels, stage, outcomes))
            own = groups.regrets(regrets.of_choices(stage))
            table, chosen, links = _back_up(process, choices, own, factors, grids[stage], table)
            successor = process.next_state[members(process.outcome_start, chosen)[0]] * np.int32(width) + links
            state = np.repeat(np.arange(process.size, dtype=np.int32), table.grid.size)
            stages.append(Nodes(state, chosen, successor if stages else exits[successor]))
        starts, width = heads.first.state, table.grid.size
        head = heads.scored(stages[::-1], (starts[:, None] * width + np.arange(width)).astype(np.int32).ravel())
        return cls(heads, groups, replace(table, values=table.values[starts]), head)

    def __call__(self, logs: Floats) -> tuple[Candidate, float]:
        """The draw of the first state is one more step back, whose factors are the prices."""
        heads, shares = self.heads, self.groups.shares(logs)
        count, axes = len(heads.entry), len(shares) - 1
        priced = bool(shares[0] > -np.inf)
        if not priced:  # the grid bounds nothing here, but its edge has a policy
            shares[0] = max(shares.max(), -1e6) - _LARGEST / 4
        one, states = np.arange(2), np.arange(count, dtype=np.int32)
        draw = Process(1, one, states[:1], one * count, states, heads.entry)
        point = Grid.around(np.zeros(axes), np.zeros(axes), np.zeros(axes), np.ones(axes, np.int64))
        factors = self.groups.weights(heads.first.logs) + shares
        table, _, links = _back_up(draw, one, np.full((1, axes + 1), -np.inf), factors, point, self.first)
        least = table.values[0, 0, 0] if priced else 0
        bound = math.log(least) + table.scale - ROUNDING * len(self.head.stages) if least else -math.inf
        return heads.candidate(self.head, states * np.int32(self.first.grid.size) + links), bound


def _ending(regrets: Floats, grid: Grid) -> tuple[Table, Indices]:
    """The table at the end of the head, where the bound is 0; and the tail that each node follows."""
    scale = largest(regrets + grid.centre)
    scaled = in_units(regrets + grid.centre, scale)
    tail, state = (scaled @ grid.weights().T).argmin(axis=0), np.arange(regrets.shape[1])[:, None]
    values = np.pad(scaled[tail, state], ((0, 0), (0, 0), (1, 0)))
    return Table(grid, values, scale), (tail * len(state) + state).astype(np.int32).ravel()


def _back_up(
    process: Process, choices: Offsets, regrets: Floats, factors: Floats, grid: Grid, following: Table
) -> tuple[Table, Offsets, Indices]:
    """The table of a stage; each node's choice; and for each outcome of that, a node of the next grid."""
    regrets, factors = regrets + grid.centre, factors + grid.centre - following.grid.centre
    scale = max(largest(regrets), following.scale + largest(factors[:, 0]))
    counts, shape = np.diff(process.outcome_start[choices[0] : choices[-1] + 1]), (process.size, grid.size)
    values, chosen = np.empty((*shape, len(grid.centre) + 1)), np.empty(shape, np.int64)
    links = np.empty((*shape, counts.max()), np.int32)
    regret, factor = in_units(regrets, scale), in_units(factors + following.scale, scale)
    ratio, digits, beyond = in_units(factors[:, 1:] - factors[:, :1], 0), grid.digits, following.grid

    def kernel(low: int, high: int) -> None:
        back_up_grid(
            choices, process.outcome_start, process.next_state, process.probability, regret, factor, ratio,
            grid.knots, digits, beyond.knots, beyond.counts, following.values, values, chosen, links, low, high,
        )  # fmt: skip

    spread(kernel, 0, process.size, 10 * len(factors) * grid.size)
    values[..., 0][values[..., 0] < 1e-150] = 0  # so small a bound may come from subnormal numbers, which round up
    size = max(values[..., 0].max(), 1e-100 * values.max())
    table = Table(grid, values / size, scale + math.log(size)) if size else Table(grid, values, -math.inf)
    return table, chosen.ravel(), links[np.arange(links.shape[2]) < counts[chosen - choices[0]][..., None]]


def largest(logs: Floats) -> float:
    """Leaving out those that stand for an infinite regret."""
    return float(logs.max(initial=-np.inf, where=logs < 1e100))


def in_units(logs: Floats, scale: float) -> Floats:
    return np.exp(np.minimum(logs - (scale if scale > -math.inf else 0), _LARGEST), order="C")
