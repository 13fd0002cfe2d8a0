"""Which problems the tail methods share."""

from dataclasses import replace

from riskmdp.criteria import Term
from riskmdp.measures import Measure
from riskmdp.problem import Problem


def tail_term(problem: Problem) -> tuple[int, Term]:
    """The place of the one tail measure among the problem's criteria, and its term."""
    terms = [criterion.terms[0] for criterion, _ in problem.criteria]
    return next((place, term) for place, term in enumerate(terms) if term.measure.is_tail)


def limit_alone(problem: Problem) -> Problem:
    """The problem of making the tail measure that is limited as safe as it can be."""
    limited = problem.constraints[tail_term(problem)[0] - 1]
    senses = (limited.criterion, None) if limited.sign > 0 else (None, limited.criterion)
    return replace(problem, minimize=senses[0], maximize=senses[1], subject_to=())


def outside_scope(problem: Problem, measures: tuple[type[Measure], ...], name: str) -> str | None:
    tails = [term for term in problem.terms if term.measure.is_tail]
    if not any(isinstance(term.measure, measures) for term in tails):
        return f"it is for {name}"
    if len(tails) > 1:
        return "it takes only one tail measure in a problem"
    if problem.is_blend:
        return "it takes no blend of measures"
    return "a long-run average has no total to take the tail of" if problem.horizon == "average" else None


def discount_of(problem: Problem, term: Term) -> float:
    return problem.discount if term.discount is None else term.discount


def fades(problem: Problem, term: Term) -> bool:
    """Whether a horizon or a discount limits how much the term's total can gain."""
    return problem.stages is not None or discount_of(problem, term) < 1
