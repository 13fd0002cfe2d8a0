"""The method for CVaR, VaR, chances, variances, utilities, and any blend of measures."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.errors import ProblemError
from riskmdp.measures.measure import finite
from riskmdp.problem import Problem
from riskmdp.reductions.blend import Blend, without_loss
from riskmdp.solvers.blends.pool import Judged
from riskmdp.solvers.blends.search import ThresholdSearch
from riskmdp.solvers.blends.tables import best_table
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.details import Details
from riskmdp.solvers.method import Answer, Method
from riskmdp.solvers.oracles.totals.absorbed import Absorbed
from riskmdp.solvers.oracles.totals.grid import Grid
from riskmdp.solvers.oracles.totals.listing import Listing
from riskmdp.solvers.oracles.totals.oracle import Oracle, Room, TooLargeError
from riskmdp.solvers.oracles.totals.outlook import Outlook
from riskmdp.text import option

_SMALL = 8e5  # cells of a listing that is quicker than a grid


@dataclass(frozen=True)
class Budget(Method):
    """Searches the measures' thresholds, with a recursion on the state and the totals so far at each.

    It starts coarse, and refines until the gap closes. `cells` limits the states × totals that are held at once, and
    so the memory. `work` limits the totals × outcomes that one pass visits, and so the time. For a finer answer
    than the default allows: ``solve(problem, method=Budget(cells=2e8, work=1e12))``.

    >>> method = rm.methods.Budget()
    """

    name = "budget"
    shares_laws = True

    cells: float = 4e7
    work: float = 1e11

    def __post_init__(self) -> None:
        if min(finite(self.cells, "cells"), finite(self.work, "work")) < 1:
            raise ProblemError(f"cells and work must be 1 or more, not {self.cells:g} and {self.work:g}.")

    def posed(self, problem: Problem) -> Problem:
        return problem.spelled_out if problem.horizon == "infinite" and _fading(problem) == {False} else problem

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if not (problem.is_blend or any(term.measure.needs_memory for term in problem.terms)):
            return "it is for CVaR, VaR, chances, variances, utilities and blends of measures"
        if problem.horizon == "average":
            return "a long-run average has no total to take these measures of"
        if term := without_loss(problem):
            return f"{term} cannot be optimised beside a measure that depends on the total so far"
        first, *others = map(problem.reduction.start, problem.terms)
        if not all(np.array_equal(first, start) for start in others):
            return "every term must have the same start"
        if len(_fading(problem)) > 1:
            return "over an infinite horizon, either every term has a discount below 1 or none has"
        if _fading(problem) == {False} and problem.model.process.settled:
            return "without a horizon or a discount, it needs rows that are the same at every stage"
        return None

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        outlook, remembers = Outlook(Blend.of(problem), bracket), bracket.policy == "history"
        bound, seconds = outlook.plain_bound, bracket.share(1 if remembers else 0.6)
        inner = bracket.child("both" if remembers else "bounds", policy="history", time_limit=seconds)
        search = self._searched(outlook, inner)
        best: Judged | None = inner.incumbent
        if search and inner.bound == math.inf and best is None and problem.constraints:
            return Answer(None, message="No policy meets the limits.", infeasible=True, nearest=self._nearest(search))
        bound, message = max(inner.bound, bound), self._message(search, inner)
        if remembers and best:
            bracket.cut_short = (bracket.cut_short or inner.cut_short) and not inner.closed
            policy = best.oracle.mixture([each.policy for each in best.mixture.columns], best.mixture.weights)
            return Answer(policy, bound, message, _prices(best), scores=best.scores, details=_details(best))
        bracket.prove(bound)
        if (table := best_table(outlook, search.oracle if search else None, best, bracket)) is None:
            nearest = search.nearest.levels[1:].tolist() if search and search.nearest else None
            hint = f"One with memory does: use {option('policy', 'history')}." if best else message
            return Answer(None, bound, f"No policy of this kind was found to meet the limits. {hint}", nearest=nearest)
        if best and not replace(bracket, value=table.value).settles(inner.value):
            message += f" With memory, a policy reaches {problem.sign * inner.value:.7g}."
        return Answer(table.policy, bound, message, scores=table.scores)

    def _searched(self, outlook: Outlook, bracket: Bracket) -> ThresholdSearch | None:
        """None if no oracle fits, or there was no time to make one."""
        with suppress(StopIteration, StoppedError):
            search = ThresholdSearch(_oracles(outlook, Room(self.cells, self.work), bracket), bracket)
            search.close_gap()
            return search
        return None

    def _nearest(self, search: ThresholdSearch) -> list[float] | None:
        """How near the limits can be met. For one limit, that is the best value of its criterion."""
        problem, bracket = search.blend.problem, search.bracket
        limited, *others = problem.constraints
        alone = problem.with_objective(limited.criterion, limited.sign)
        if not others and self.refusal(alone, "history") is None:
            part = bracket.child(tolerance=max(bracket.tolerance, 1e-3), floor=search.blend.floors[1])
            self._searched(Outlook(Blend.of(alone), part), part)
            if part.incumbent:
                return [part.value]
        return search.nearest.levels[1:].tolist() if search.nearest else None

    def _message(self, search: ThresholdSearch | None, bracket: Bracket) -> str:
        kept = search.oracle.describe() if search else ""
        if bracket.closed:
            return kept
        if bracket.cut_short:
            return f"{kept} More time would narrow the gap.".strip()
        limit, more = ("the time left or ", "allow more time, or ") if bracket.time_limit is not None else ("", "")
        return (
            f"{kept} A finer recursion on totals would pass {limit}its size limit. To narrow the gap, {more}raise "
            f"cells={self.cells:g} and work={self.work:g} in Python's riskmdp.methods.Budget."
        ).strip()


def _fading(problem: Problem) -> set[bool]:
    """For each term, whether a horizon or a discount ends its total."""
    own = (problem.discount if term.discount is None else term.discount for term in problem.terms)
    pairs = zip(problem.terms, own, strict=True)
    return {problem.stages is not None or (term.measure.is_of_total and discount < 1) for term, discount in pairs}


def _oracles(outlook: Outlook, room: Room, bracket: Bracket) -> Iterator[Oracle]:
    """Those that fit, in order of preference. A search asks for the next only when it has no use left for one."""
    blend, exact = outlook.blend, [0.0] * len(outlook.blend.axes)
    if blend.horizon is None and blend.discount == 1:
        yield Absorbed(outlook, room, bracket)
        return
    alone = Grid.suits(blend) and len(blend.axes) == 1
    quick = alone and np.count_nonzero(blend.box.low < blend.box.high) <= 1  # the grid then takes few passes
    for cells in (min(room.cells, _SMALL), room.cells)[not quick :]:
        with suppress(TooLargeError):
            if blend.horizon is not None:
                yield Listing(outlook, Room(cells, room.work), bracket, exact)
                return
        if alone:
            yield Grid.first(outlook, room, bracket)
            alone = False
    with suppress(TooLargeError):
        if len(blend.axes) > 1 or bracket.incumbent is None:
            yield Listing.coarse(outlook, room, bracket, 1 / 4)
    for coarser in (1, 8, 64)[len(blend.axes) == 1 :] if Grid.suits(blend) else ():
        if coarser == 1 or bracket.incumbent is None:
            yield Grid.first(outlook, room, bracket, coarser)


def _prices(best: Judged) -> list[float | None]:
    """A value at risk moves in steps. So a limit on one has no price, nor has any limit where it is the objective."""
    prices = best.mixture.prices if best.mixture.feasible else None
    stepped = {risk.row for risk in best.oracle.blend.risks if risk.loss.condition}
    return [
        None if prices is None or {0, row} & stepped else float(prices[row - 1]) for row in range(1, len(best.levels))
    ]


def _details(best: Judged) -> Details:
    """The threshold of the first CVaR or VaR."""
    risk = next((each for each in best.oracle.blend.risks if each.loss.at_a_total), None)
    return Details(threshold=None if risk is None else risk.term.side * float(best.thresholds[risk.at][0]) + 0.0)
