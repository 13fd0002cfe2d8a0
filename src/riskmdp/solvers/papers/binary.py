"""The model with one binary variable for each product, of Kumar, Kavitha, Bhat and Hemachandra, section III.

A product's variable starts at 1, and survives each step with a chance equal to that step's factor. So the
product's expectation is the chance of surviving to the end, and every criterion becomes a mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from riskmdp.arrays import Flags, Floats
from riskmdp.channels import Goal
from riskmdp.solvers.papers.factors import GraphChannel, Landscape
from riskmdp.solvers.papers.graph import Unrolled


@dataclass(frozen=True, eq=False)
class Survival:
    """A product, scaled so that each factor is a chance: E[product] = exp(log_scale) · P(it survives).

    Each factor is taken relative to the largest product that its node can still collect. That keeps the
    chance of surviving as large as it can be, and so as far above a solver's tolerance.
    """

    start: Floats  # (the first stage's nodes,)
    factor: Floats  # (edges,)
    log_scale: float

    @classmethod
    def of(cls, total: GraphChannel) -> "Survival":
        graph, logs = total.graph, total.aversion * total.step
        most = np.append(np.zeros(graph.inner), total.aversion * total.last)
        for nodes, _, edges in graph.from_the_end():
            starts = graph.edge_start[graph.move_start[nodes]] - edges.start
            most[nodes] = np.maximum.reduceat(logs[edges] + most[graph.target[edges]], starts)
        first = np.where(total.start > 0, most[: len(total.start)], -np.inf)
        factor = np.exp(logs + most[graph.target] - most[graph.node[graph.move]])
        return cls(np.exp(first - first.max()), factor, float(first.max()))


@dataclass(frozen=True, eq=False)
class BinaryModel:
    """The paper's w has one entry for each *copy* and move. A copy is a start with a value of the variables.

    It obeys balance · w = arrivals, and gives each channel the *measure* rows · w: a mean, or a chance of
    surviving.
    """

    landscape: Landscape
    copies: int
    balance: sparse.csr_array  # (copies × inner nodes, copies × moves)
    arrivals: Floats  # (copies × inner nodes,)
    rows: dict[GraphChannel, Floats]  # (copies × moves,)
    log_scales: dict[GraphChannel, float]  # of the products

    @classmethod
    def of(cls, landscape: Landscape) -> "BinaryModel":
        graph, groups = landscape.graph, dict[bytes, list[GraphChannel]]()
        for goal in landscape.totals:
            for total in goal:
                groups.setdefault(total.start.tobytes(), []).append(total)
        products = {total: Survival.of(total) for group in groups.values() for total in group if total.aversion}
        copies = sum(2 ** sum(total in products for total in group) for group in groups.values())
        balances, arrivals, rows, done = [], [], {}, 0
        for group in groups.values():
            own = [products[total] for total in group if total in products]
            alive = (np.arange(2 ** len(own))[:, None] >> np.arange(len(own)) & 1).astype(bool)
            balances.append(_balance(graph, own, alive))
            for bits in alive:
                entering = group[0].start * _chance([each.start for each in own], np.ones_like(bits), bits)
                arrivals.append(np.pad(entering, (0, graph.inner - len(entering))))
            flags = iter(alive.T)
            for total in group:
                row = np.zeros((copies, len(graph.choice)))
                row[done : done + len(alive)] = (
                    np.outer(next(flags), _at_the_end(graph, products[total].factor))
                    if total in products
                    else _mean(total)
                )
                rows[total] = row.ravel()
            done += len(alive)
        balance = sparse.csr_array(sparse.block_diag(balances))
        balance.eliminate_zeros()
        scales = {total: each.log_scale for total, each in products.items()}
        return cls(landscape, copies, balance, np.concatenate(arrivals), rows, scales)

    def flow(self, chance: Floats) -> Floats:
        """The w of a Markov policy. The stages make its system triangular, so it needs no `LinearSystem`."""
        from scipy.sparse.linalg import spsolve

        graph, moves = self.landscape.graph, np.arange(len(chance))
        rule = sparse.coo_array((chance, (moves, graph.node)))
        spread = sparse.csr_array(sparse.block_diag([rule] * self.copies))
        return np.asarray(spread @ spsolve((self.balance @ spread).tocsc(), self.arrivals))

    def linear(self, goal: Goal, totals: list[GraphChannel]) -> "Linear":
        """The goal, as a rising function of one row."""
        if len(totals) == 1 and totals[0].aversion:
            return Linear(goal, np.sign(totals[0].aversion) * self.rows[totals[0]], 0.0, self.log_scales[totals[0]])
        row, constant = np.zeros(self.balance.shape[1]), 0.0
        for part, total in zip(goal.parts, totals, strict=True):
            weight = np.copysign(part.weight, total.aversion) if total.aversion else part.weight
            row += weight * np.exp(self.log_scales.get(total, 0.0)) * self.rows[total]
            constant -= weight * (part.link == "chance")
        return Linear(goal, row, constant, None)


@dataclass(frozen=True, eq=False)
class Linear:
    """A sum is row · w + constant. A lone product is kept in logarithms, where its scale cannot overflow."""

    goal: Goal
    row: Floats
    constant: float
    log_scale: float | None

    def value(self, measure: float) -> float:
        """The goal, when row · w is `measure`."""
        if self.log_scale is None:
            return measure + self.constant
        part = self.goal.parts[0]
        with np.errstate(divide="ignore"):
            logs = np.log(max(np.sign(part.channel.aversion) * measure, 0.0)) + self.log_scale
        return part.of(float(logs) / part.channel.aversion)

    def measure(self, value: float) -> float:
        """The inverse of `value`, short of overflow: no chance is above 2."""
        if self.log_scale is None:
            return value - self.constant
        part = self.goal.parts[0]
        aversion = part.channel.aversion
        return float(np.sign(aversion) * np.exp(min(aversion * part.level(value) - self.log_scale, np.log(2))))


def _chance(factors: list[Floats], before: Flags, after: Flags) -> Floats | float:
    """That the variables go from `before` to `after`, where none of them rises."""
    chance: Floats | float = 1.0
    for factor, was, stays in zip(factors, before, after, strict=True):
        if was:
            chance = chance * (factor if stays else 1 - factor)
    return chance


def _balance(graph: Unrolled, products: list[Survival], alive: Flags) -> sparse.csr_array:
    factors, leaving = [each.factor for each in products], graph.balance(np.zeros(len(graph.outcome)))

    def block(before: Flags, after: Flags) -> sparse.csr_array | None:
        if (after > before).any():
            return None
        both = graph.balance(graph.probability * _chance(factors, before, after))
        return both if (after == before).all() else both - leaving

    return sparse.csr_array(sparse.block_array([[block(before, after) for before in alive] for after in alive]))


def _at_the_end(graph: Unrolled, values: Floats) -> Floats:
    """(moves,): the mean of `values` over the edges into the last stage."""
    return graph.by_move(np.add, graph.probability * values * (graph.target >= graph.inner))


def _mean(total: GraphChannel) -> Floats:
    graph = total.graph
    return graph.by_move(np.add, graph.probability * (total.step + total.on_arrival))
