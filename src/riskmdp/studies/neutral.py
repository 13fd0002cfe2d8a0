"""The question that a planner who ignores risk would ask."""

import math
from dataclasses import replace

from riskmdp.criteria import Criterion, Term
from riskmdp.criteria.term import TAIL_MEASURES
from riskmdp.problem import Problem

PENALTIES = ("downside", "semivariance")
_ON_THE_MEANS_SCALE = ("mean", "entropic", *TAIL_MEASURES)


def neutral_problem(problem: Problem) -> Problem | None:
    """The problem with means in place of its measures of risk, and without limits that have no such form.

    If that changes nothing, the caution lies in the limits, and they go. None if there are none either.
    """
    objective, sign = neutral_objective(problem)
    constraints = tuple(
        replace(each, criterion=Criterion(tuple(map(_mean, each.criterion.terms))))
        for each in problem.constraints
        if all(term.measure in _ON_THE_MEANS_SCALE for term in each.criterion.terms)
    )
    if (objective, constraints) == (problem.objective, problem.constraints):
        if not constraints:
            return None
        constraints = ()
    minimize, maximize = (objective, None) if sign > 0 else (None, objective)
    return replace(problem, minimize=minimize, maximize=maximize, subject_to=constraints)


def neutral_objective(problem: Problem) -> tuple[Criterion, int]:
    """The objective without its attitude to risk, and the sign that makes less of it better."""
    terms = problem.objective.terms
    first = terms[0]
    if len(terms) == 1 and first.measure == "exponential":
        return Criterion((replace(_mean(first), weight=1.0),)), int(
            math.copysign(1, problem.sign * first.weight * first.coefficient)
        )
    if all(term.measure in PENALTIES for term in terms):
        return Criterion((replace(_mean(first), weight=1.0),)), first.side
    kept = (term for term in terms if term.measure not in PENALTIES)
    return Criterion(tuple(_mean(term) if term.measure in _ON_THE_MEANS_SCALE else term for term in kept)), problem.sign


def _mean(term: Term) -> Term:
    return replace(term, measure="mean", aversion=0.0, tail=1.0, coefficient=0.0, target=0.0, per="step")
