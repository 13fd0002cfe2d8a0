"""The primal and dual programs of Kumar, Kavitha and Hemachandra, section III.

The paper's variable is u = exp(k · value), which overflows at a large aversion k and is all ones at a small
one. Here u = 2ⁿ · (1 + k z), where 2ⁿ is the power of two nearest the optimum, and z is the variable. That
is the same program in other units. It serves both signs of k, and at k = 0 it is the usual one for a mean.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from riskmdp.arrays import Floats
from riskmdp.channels import Channel
from riskmdp.dp.backup import Backup
from riskmdp.numerics.linear_programs import Vertex, minimise
from riskmdp.numerics.tolerances import largest_ordinary
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.papers.graph import Unrolled

_HOPELESS = 1e4  # a move with one coefficient this large is far from the best, and stays so if that is capped


@dataclass(frozen=True, eq=False)
class Bellman:
    """The inequalities balanceᵀ · z ≤ cost: one for each move, in the money of its stage, divided by `unit`."""

    balance: sparse.csr_array  # (inner nodes, moves)
    cost: Floats  # (moves,)
    start: Floats  # (inner nodes,)
    origin: Floats  # (inner nodes,): the value at z = 0
    aversion: Floats  # (inner nodes,)
    unit: float

    @classmethod
    @np.errstate(over="ignore")  # an exponent that overflows is capped
    def of(cls, graph: Unrolled, channel: Channel) -> "Bellman":
        inner, last = graph.inner, channel.terminal_at(graph.horizon)
        stages = [values for values, _ in Backup(graph.process, channel).backward(graph.horizon)]
        optimum = np.concatenate(stages[::-1])
        aversion = np.array([channel.aversion_at(stage) for stage in range(graph.horizon)])[graph.stage[:inner]]
        origin = _divided(np.round(aversion * optimum / math.log(2)) * math.log(2), aversion, np.zeros(inner))
        origin = np.where(np.isfinite(origin), origin, optimum)

        source = graph.node[graph.move]
        rise = graph.steps(channel) + channel.discount * np.append(origin, last)[graph.target] - origin[source]
        exponent = np.minimum(aversion[source] * rise, np.minimum(math.log(_HOPELESS) - np.log(graph.probability), 700))
        cost = graph.by_move(np.add, graph.probability * _divided(np.expm1(exponent), aversion[source], rise))
        balance = graph.balance(channel.discount * graph.probability * np.exp(exponent))

        begins = np.flatnonzero(channel.start)
        pivot, start = origin[begins][np.argmax(np.sign(channel.aversion) * origin[begins])], np.zeros(inner)
        logs = np.log(channel.start[begins]) + channel.aversion * (origin[begins] - pivot)
        start[begins] = np.exp(logs - logs.max())
        size = float(np.abs(optimum[begins]).max() or largest_ordinary(optimum) or largest_ordinary(cost) or 1)
        unit = min(size, 1 / abs(channel.aversion)) if channel.aversion else size
        return cls(balance, cost / unit, start, origin, aversion, unit)

    def primal(self, bracket: Bracket) -> Vertex:
        """The greatest z. Every node has weight, so that it is the value function at unreached ones too."""
        rows, below = self.balance.T.tocsr(), np.full(len(self.cost), -np.inf)
        return minimise(
            -np.ones(len(self.start)), rows, below, self.cost, floor=-np.inf, should_stop=bracket.should_stop
        )

    def dual(self, bracket: Bracket) -> Vertex:
        """The cheapest flow from the start."""
        return minimise(self.cost, self.balance, self.start, self.start, should_stop=bracket.should_stop)

    def slack(self, point: Floats) -> Floats:
        """(moves,): by how much each inequality holds at a point of the primal. It is 0 for the best moves."""
        return np.asarray(self.cost - self.balance.T @ point)

    def values(self, point: Floats) -> Floats:
        """(inner nodes,): the certainty equivalents that a point of the primal stands for."""
        z = self.unit * point
        return self.origin + _divided(np.log1p(self.aversion * z), self.aversion, z)


def _divided(values: Floats, aversion: Floats, limit: Floats) -> Floats:
    """values / aversion, and its `limit` where the aversion is 0."""
    return np.asarray(np.divide(values, aversion, out=limit.copy(), where=aversion != 0))
