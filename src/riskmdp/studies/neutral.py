"""The problem that a planner who ignores risk would state."""

import math
from dataclasses import replace

from riskmdp.criteria import Criterion, Term
from riskmdp.problem import Problem


def neutral_problem(problem: Problem) -> Problem | None:
    """The problem with means in place of its measures of risk, and without limits that have no such form.

    If that changes nothing, the caution lies in the limits, and they go. None if there are none either.
    """
    objective, sign = neutral_objective(problem)
    constraints = tuple(
        replace(each, criterion=Criterion(tuple(term.mean for term in each.criterion.terms)))
        for each in problem.constraints
        if all(term.measure.in_signal_units for term in each.criterion.terms)
    )
    if (objective, constraints) == (problem.objective, problem.constraints):
        if not constraints:
            return None
        constraints = ()
    return problem.with_objective(objective, sign, constraints)


def safer(criterion: Criterion) -> int:
    """+1 if less of a measure of risk is safer, and −1 if more is."""
    term = criterion.terms[0]
    return (1 if term.measure.is_penalty else term.side) * (-1 if term.weight < 0 else 1)


def risks(criterion: Criterion) -> list[int]:
    """The places of the terms that a risk-neutral planner would not have written."""
    measures = (term.measure for term in criterion.terms)
    return [place for place, each in enumerate(measures) if each.is_penalty or not each.is_expectation]


def neutral_objective(problem: Problem, without: int | None = None) -> tuple[Criterion, int]:
    """The objective without its attitude to risk, nor the term at one place; and the sign that makes less better."""
    terms = [term for place, term in enumerate(problem.objective.terms) if place != without]
    first = terms[0]
    mean = Criterion((replace(first.mean, weight=1.0),))
    if len(terms) == 1 and first.measure.trend and not first.measure.in_signal_units:
        return mean, int(math.copysign(1, problem.sign * first.weight * first.measure.trend))
    kept = [term for term in terms if not term.measure.is_penalty]
    if not kept:
        return mean, first.side
    summed: list[Term] = []  # with equal means added up: half the mean and half of CVaR becomes the mean
    for term in (term.mean if term.measure.in_signal_units else term for term in kept):
        same = next((each for each in summed if replace(each, weight=term.weight) == term), None)
        if same is None:
            summed.append(term)
        else:
            summed[summed.index(same)] = replace(same, weight=same.weight + term.weight)
    if len(summed) == 1 and problem.is_blend:  # a blend's weights say nothing of the mean's scale
        sign = problem.sign * int(math.copysign(1, summed[0].weight)) if summed[0].weight else summed[0].side
        return Criterion((replace(summed[0], weight=1.0),)), sign
    return Criterion(tuple(summed)), problem.sign
