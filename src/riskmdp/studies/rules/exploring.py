"""The search at one size of tree: where its descents start, and how it comes to meet the limits."""

from dataclasses import replace
from itertools import islice

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria.program import allowance
from riskmdp.numerics.tolerances import FLOOR
from riskmdp.policies.trees import Node, count_leaves, grafted
from riskmdp.solvers.columns import Column, best_mixture
from riskmdp.studies.rules.search import Ranking, TreeSearch, around

_STARTS = 6  # of each kind, as far as the effort goes
_DESCENT = 0.4  # the most of an exploration's effort that one descent may take
_PRICINGS, _FIRST_PRICINGS = 2, 8  # explorations at new prices, for each size; and for the first, which has none yet
_PRICE_TOLERANCE = 1e-4


class Explorer:
    """`merit` orders trees as the problem does. Its weights are the limits' prices, as last found."""

    def __init__(self, search: TreeSearch) -> None:
        self.search, problem = search, search.space.problem
        self._floors = [problem.reduction.floor(criterion) for criterion, _ in problem.criteria]
        limits, floors = np.array([each.sign * each.limit for each in problem.constraints]), self._floors[1:]
        self._limits = limits + [allowance(limit, floor) for limit, floor in zip(limits, floors, strict=True)]
        units = np.maximum(abs(limits), np.divide(floors, FLOOR))
        self.merit = Ranking(np.eye(1, len(limits) + 1)[0], self._limits, units)
        self._columns: dict[Node, None] = {}  # the trees that were best at some prices
        self._lottery: list[Node] = []  # those of them that the best lottery draws from

    def best(self, leaves: int) -> Node:
        return self.search.ranked(self.merit, leaves)[0]

    def allow_for(self, errors: Floats) -> None:
        """Take the search's scores of the constraints to be too high by this much."""
        self.merit = replace(self.merit, limits=self._limits + errors)

    def explore(self, leaves: int, effort: float) -> None:
        if not len(self._limits):
            self._explore(self.merit, leaves, effort)
            return
        with self.search.allowing(2 * effort):
            self._find_prices(leaves, 0.6 * effort)
        self.meet_limits(leaves, effort)

    def meet_limits(self, leaves: int, effort: float) -> None:
        """Descend from the trees that are best at the limits' prices, which may pass them, and the best within them."""
        priced = self.search.ranked(Ranking(self.merit.weights), leaves)[0]
        for start in (starts := dict.fromkeys([priced, *self._lottery, self.best(leaves)])):
            with self.search.allowing(effort / len(starts)):
                self.search.descend(start, self.merit, leaves)

    def _explore(self, merit: Ranking, leaves: int, effort: float) -> None:
        """Descend from the best tree so far, from one fitted to the best table, and from others near the best."""
        search = self.search
        with search.allowing(effort):
            fitted = min(search.fitted(merit, leaves), key=lambda tree: merit(search.mark_anyway(tree)))
            smaller = search.ranked(merit, max(leaves - 1, 1))[0]
            for start in dict.fromkeys([search.ranked(merit, leaves)[0], fitted, smaller]):
                with search.allowing(_DESCENT * effort):
                    search.descend(start, merit, leaves)
            tried: set[Node] = set()
            for _ in range(_STARTS):
                prunings = search.prunings(search.ranked(merit, leaves)[0], merit)
                if (pruned := next((each for each in prunings if each not in tried), None)) is None:
                    break
                tried.add(pruned)
                with search.allowing(_DESCENT * effort):
                    search.descend(search.descend(pruned, merit, leaves - 1), merit, leaves)
            others = (x for x in search.changes(smaller, merit) if count_leaves(smaller) + x.growth <= leaves)
            for change in islice(others, 2 * _STARTS):
                changed = search.tuned(grafted(smaller, change.route, change.branch), merit, around(change))
                search.descend(changed, merit, leaves)

    def _find_prices(self, leaves: int, effort: float) -> None:
        """The prices are those of the best lottery over trees, which column generation finds."""
        search, asked = self.search, list[Floats]()

        def column(tree: Node) -> Column[Node]:
            return Column(tree, search.marks[tree].levels)

        def pricing(weights: Floats) -> tuple[Column[Node], float]:
            # It first asks for the objective alone, where the last size's prices are a far better guess.
            merit = Ranking(weights if asked else self.merit.weights)
            self.merit = replace(self.merit, weights=merit.weights)
            asked.append(weights)
            self._explore(merit, leaves, effort)
            self._columns[best := search.ranked(merit, leaves)[0]] = None
            return column(best), -np.inf

        assert self.merit.limits is not None
        known = [column(tree) for tree in (*self._columns, *search.ranked(self.merit, leaves)[:1])]
        limits, most = self.merit.limits.tolist(), _FIRST_PRICINGS if leaves == 1 else _PRICINGS
        found = best_mixture(pricing, limits, self._floors, _PRICE_TOLERANCE, lambda: len(asked) > most, known=known)
        self._lottery = [each.policy for each in found.columns]
        if found.prices is not None:
            self.merit = replace(self.merit, weights=np.append(float(found.feasible), found.prices))
