"""A bound on all look-up tables, by branch and bound on their decisions.

A table with coins is a lottery over tables without: toss every coin at the start. So at fixed prices, the least
Lagrangian over tables without coins bounds them all, and the best prices give the value of the best lottery. Where
no coin is allowed, each set of tables may have prices of its own, which closes the gap altogether.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from riskmdp.arrays import Flags, Floats, Offsets
from riskmdp.kernels.backup import select_least
from riskmdp.numerics.tolerances import BOUNDLESS, DUALITY
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.branching import Tree
from riskmdp.solvers.columns import Column, best_mixture
from riskmdp.solvers.markov.relaxation import Relaxation, Relaxed

_A_LINEAR_PROGRAM = 40_000  # its work, in outcomes visited
_MOST_SPLITS = 2_000_000  # for the sake of memory
_NEAR_ENOUGH = 0.3  # of what a new table gains at some prices: with no more left to prove there, the prices move on
_SLIGHT = 0.02  # of a set's gap: where a split would gain less, new prices are sought

_Table: TypeAlias = Column[Offsets | None]  # its choices, unless it is the incumbent


@dataclass(frozen=True, eq=False)
class _TableSet:
    """The tables that take none of the `struck` decisions."""

    struck: Offsets
    weights: Floats  # by goal: 1, and then the prices
    split: int | None = None  # one part takes this decision, and the other does not


@dataclass(eq=False)
class Proof:
    """Raises the bound of a bracket over tables, for as long as `work` lasts."""

    relaxation: Relaxation
    bracket: Bracket
    work: float
    adopt: Callable[[Offsets], None]  # is given the choices of each table that may lead to a better incumbent

    def spent(self) -> bool:
        return self.relaxation.work >= self.work or self.bracket.should_stop()

    def over_lotteries(self, weights: Floats, known: Sequence[float] | None) -> None:
        """For tables with coins. It starts at these weights, and from the goals of the incumbent, if `known`."""
        relaxation = self.relaxation
        columns: list[_Table] = [] if known is None else [Column(None, relaxation.linear([*known]))]

        def pricing(weights: Floats) -> tuple[_Table, float]:
            self.relaxation.work += _A_LINEAR_PROGRAM
            column, least = self._cheapest(weights, columns)
            columns.append(column)
            return column, least + self._of_limits(weights)

        def finished() -> bool:
            return self.bracket.closed or self.spent()

        pricing(weights)
        if not finished():
            tolerance = self.bracket.tolerance / 2
            mixture = best_mixture(pricing, relaxation.limits, relaxation.floors, tolerance, finished, known=columns)
            self.bracket.prove(relaxation.objective_above(mixture.bound))

    def without_coins(self, weights: Floats) -> None:
        """A set keeps its parent's prices for as long as memory, and not a coin, is what holds its bound down."""

        def bounded(tables: _TableSet) -> tuple[float, _TableSet]:
            allowed = self.relaxation.allowing(tables.struck)
            column, least = self._lagrangian(allowed, tables.weights)
            bound = self.relaxation.objective_above(least)
            if self.bracket.settles(bound):
                return bound, tables
            split, loss = self._disagreement(column.policy, allowed)
            if len(tables.struck) and loss > _SLIGHT * (self.bracket.value - bound):
                return bound, replace(tables, split=split)
            return self._repriced(tables, allowed, column, bound)

        self._tree(weights, bounded, self.bracket, lambda: False)

    def _cheapest(self, weights: Floats, known: Sequence[_Table]) -> tuple[_Table, float]:
        """The table with the least Lagrangian that was found, and a bound on that of all tables."""
        relaxation, outer = self.relaxation, self.bracket
        size = weights[0] * max(abs(outer.value if outer.incumbent else outer.bound), outer.floor)
        inner = outer.child(tolerance=outer.tolerance / 2, floor=size if size < math.inf else 0.0)
        for column in known:
            inner.offer(self._priced(column.values, weights), column)
        before = inner.value

        def bounded(tables: _TableSet) -> tuple[float, _TableSet]:
            allowed = relaxation.allowing(tables.struck)
            column, bound = self._lagrangian(allowed, weights)
            if inner.settles(bound):
                return bound, tables
            split, loss = self._disagreement(column.policy, allowed)
            if split is None or not len(tables.struck) or loss < _SLIGHT * (inner.value - bound):
                table = relaxation.nearest_table(column.policy, allowed, weights)
                inner.offer(self._priced(table.values, weights), table)
            return bound, replace(tables, split=split)

        def enough() -> bool:
            if weights[0] == 1:
                outer.prove(relaxation.objective_above(inner.bound))
            useless = weights[0] and relaxation.objective_above(inner.value) < outer.bound
            return bool(outer.closed or useless or inner.value - inner.bound <= _NEAR_ENOUGH * (before - inner.value))

        self._tree(weights, bounded, inner, enough)
        enough()
        best = inner.incumbent
        if inner.value < before and weights[0] and not outer.settles(relaxation.objective_above(inner.value)):
            self.adopt(best.policy)
        return best, inner.bound

    def _repriced(
        self, tables: _TableSet, allowed: Flags, known: Column[Relaxed], bound: float
    ) -> tuple[float, _TableSet]:
        """The set with its best prices, at which the limits hold for a mixture of policies with memory."""
        relaxation, bracket = self.relaxation, self.bracket

        def pricing(weights: Floats) -> tuple[Column[Relaxed], float]:
            relaxation.work += _A_LINEAR_PROGRAM
            return relaxation.solve(allowed, weights)

        limits, floors = relaxation.limits, relaxation.floors
        mixture = best_mixture(pricing, limits, floors, bracket.tolerance / 10, bracket.should_stop, known=[known])
        bound = max(bound, relaxation.objective_above(mixture.bound))
        if bracket.settles(bound):
            return bound, tables
        if mixture.feasible and mixture.prices is not None:
            tables = replace(tables, weights=np.append(1.0, mixture.prices))
        for column in mixture.columns:
            table = relaxation.nearest_table(column.policy, allowed, tables.weights)
            if (table.values[1:] <= limits).all() and relaxation.objective_above(table.values[0]) < bracket.value:
                self.adopt(table.policy)
        split, loss = self._disagreement(relaxation.solve(allowed, tables.weights)[0].policy, allowed)
        if not loss > _SLIGHT * (bracket.value - bound):
            coin = self._coin(mixture.weights @ [column.policy.flow for column in mixture.columns])
            split = split if coin is None else coin
        return bound, replace(tables, split=split)

    def _tree(
        self,
        weights: Floats,
        bounded: Callable[[_TableSet], tuple[float, _TableSet]],
        bracket: Bracket,
        enough: Callable[[], bool],
    ) -> None:
        start = self.relaxation.start

        def branch(tables: _TableSet) -> list[tuple[float, _TableSet]]:
            if tables.split is None:
                return []
            place = start.searchsorted(tables.split, "right") - 1
            others = [each for each in range(start[place], start[place + 1]) if each != tables.split]
            parts = (np.append(tables.struck, struck) for struck in (others, tables.split))
            return [bounded(_TableSet(struck, tables.weights)) for struck in parts]

        bound, root = bounded(_TableSet(np.zeros(0, np.int64), weights))
        tree = Tree(root, bound, branch)
        tree.grow(bracket, lambda: self.spent() or tree.splits >= _MOST_SPLITS or enough())

    def _disagreement(self, relaxed: Relaxed, allowed: Flags) -> tuple[int | None, float]:
        """The place where forcing one decision on all memories loses most: that decision, and the loss."""
        loss, decision = select_least(self.relaxation.start, np.where(allowed[:-1], relaxed.forcing, np.inf))
        place = loss.argmax()
        return (int(decision[place]), float(loss[place])) if loss[place] > 0 else (None, 0.0)

    def _coin(self, flow: Floats) -> int | None:
        """The most used decision of the place whose other decisions are used most."""
        decision = select_least(self.relaxation.start, -flow)[1]
        others = np.add.reduceat(flow, self.relaxation.start[:-1]) - flow[decision]
        return int(decision[others.argmax()]) if others.max() > 0 else None

    def _lagrangian(self, allowed: Flags, weights: Floats) -> tuple[Column[Relaxed], float]:
        """The relaxed policy, and a bound on weights · (goals − limits)."""
        column, least = self.relaxation.solve(allowed, weights)
        of_limits = self._of_limits(weights)
        return column, least - of_limits - DUALITY * abs(of_limits)

    def _priced(self, values: Floats, weights: Floats) -> float:
        return float(weights @ np.clip(values, -BOUNDLESS, BOUNDLESS)) - self._of_limits(weights)

    def _of_limits(self, weights: Floats) -> float:
        return float(weights[1:] @ self.relaxation.limits)
