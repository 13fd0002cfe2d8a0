"""CVaR and VaR of the total, with the remaining budget in the state."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from riskmdp.criteria.program import relative_gap
from riskmdp.criteria.term import finite
from riskmdp.dp.remainder import remainder
from riskmdp.errors import ProblemError
from riskmdp.evaluation.scoring import evaluation_of, scores
from riskmdp.measures import CVaR, VaR
from riskmdp.policies import Controller, MarkovPolicy
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.details import Details
from riskmdp.solvers.method import Answer, Method
from riskmdp.solvers.tail.look_up import best_table
from riskmdp.solvers.tail.question import Question
from riskmdp.solvers.tail.refinement import Refinement
from riskmdp.solvers.tail.scope import discount_of, fades, limit_alone, outside_scope, tail_term


@dataclass(frozen=True)
class Budget(Method):
    """A recursion on states and budgets: exact on a lattice, and otherwise refined within two limits.

    `cells` limits the stages × states × budgets that are held at once, and so the memory. `work` limits
    the budgets × outcomes that one pass visits, and so the time.
    """

    name = "budget"

    cells: float = 4e7
    work: float = 2e10

    def __post_init__(self) -> None:
        if min(finite(self.cells, "cells"), finite(self.work, "work")) < 1:
            raise ProblemError(f"cells and work must be 1 or more, not {self.cells:g} and {self.work:g}.")

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if reason := outside_scope(problem, (CVaR, VaR), "CVaR and VaR"):
            return reason
        tail, start = tail_term(problem)[1], problem.reduction.start
        if not all(fades(problem, term) for term in problem.terms):
            return "it needs a finite horizon or a discount below 1, which EVaR does not"
        if not all(term is tail or term.is_additive for term in problem.terms):
            return "the other criteria must be means, though with EVaR they need not be"
        if not all(np.array_equal(start(term), start(tail)) for term in problem.terms):
            return "every term must have the same start"
        discounts = ({discount_of(problem, term) for term in each.terms} for each, _ in problem.criteria)
        if problem.stages is None and any(len(each) > 1 for each in discounts):
            return "over an infinite horizon, the terms of a sum must have the same discount"
        return None

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        try:
            question = Question.of(problem, bracket)
        except StoppedError:
            return Answer(None, message="The first recursion had not finished.")
        found = Refinement(question, self.cells, self.work, bracket)
        found.close_gap()
        if found.bound == math.inf:
            return Answer(None, message="No policy meets the limits.", infeasible=True, nearest=self._nearest(found))
        bound, best = max(found.bound, _plain_bound(question)), found.best
        if bracket.policy != "history" or best is None:
            return self._as_table(found, bound, bracket)
        measured = best.scores
        if not (found.exact or bracket.should_stop() or measured[question.place].exact):  # once more, at full effort
            again = scores(problem, best.plan.chain(problem.reduction.process))
            pairs = zip(problem.criteria, again, measured, strict=True)
            measured = [
                new if new.exact or sign * (new.value - old.value) < 0 else old for (_, sign), new, old in pairs
            ]
        return Answer(
            Controller.of(problem.reduction, best.plan),
            bound,
            self._message(found, problem.sign * evaluation_of(problem, measured).value, bound),
            best.prices,
            scores=measured,
            details=Details(threshold=question.term.side * best.level),
        )

    def _nearest(self, found: Refinement) -> list[float] | None:
        """How near the limits can be met. For a tail limit on its own, that is the best tail measure."""
        problem, bracket = found.question.problem, found.bracket
        if found.question.place and len(problem.constraints) == 1:
            with suppress(StoppedError):
                part = Bracket(bracket.policy, max(bracket.tolerance, 1e-2), parent=bracket)
                safest = Refinement(Question.of(limit_alone(problem), part), found.cells, found.work, part)
                safest.close_gap()
                if safest.best:
                    return [safest.value]
        near = found.nearest.scores[1:] if found.nearest else []
        return [each.sign * score.value for each, score in zip(problem.constraints, near, strict=False)] or None

    def _as_table(self, found: Refinement, bound: float, bracket: Bracket) -> Answer:
        problem = found.question.problem
        message = self._message(found, found.value, bound)
        if (table := best_table(found.question, found.best, bracket)) is None:
            hint = "Try policy='history'." if found.best else message
            return Answer(None, bound, f"No policy of this kind was found to meet the limits. {hint}")
        rules, measured = table
        if relative_gap(problem.sign * measured[0].value, found.value, found.question.floors[0]) > bracket.tolerance:
            message += f" With memory, a policy reaches {problem.sign * found.value:.7g}." * bool(found.best)
        return Answer(MarkovPolicy.of(problem.reduction, rules), bound, message, scores=measured)

    def _message(self, found: Refinement, value: float, bound: float) -> str:
        if found.exact:
            return "The totals lie on a lattice, so the recursion on the budget is exact."
        rounded = "The bound comes from rounding every step in the policy's favour."
        if (
            found.bracket.cut_short
            or relative_gap(value, min(bound, value), found.question.floors[0]) <= found.bracket.tolerance
        ):
            return rounded
        return (
            f"{rounded} The grid of budgets reached its size limit. For a finer one, raise cells={self.cells:g} and "
            f"work={self.work:g} in riskmdp.methods.Budget."
        )


def _plain_bound(question: Question) -> float:
    """What holds without any grid: a CVaR is at least the mean, and a VaR at least the best case."""
    if question.is_var and not question.place:
        return remainder(question.total, 0, question.problem.stages)[0]
    return float(question.total.start @ (question.least[0] if question.place else question.neutral).value(0))
