"""Which problems the methods for a finite horizon share."""

from riskmdp.problem import Problem


def outside_finite_expectations(problem: Problem) -> str | None:
    if problem.stages is None:
        return "it needs a finite horizon"
    return "it takes no tail measure" if problem.has_tail_measure else None
