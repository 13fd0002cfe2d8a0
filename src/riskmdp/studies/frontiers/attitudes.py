"""The mean against the risk, as the objective's attitude to risk varies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from riskmdp.criteria import Criterion, Term
from riskmdp.errors import ProblemError
from riskmdp.evaluation import evaluate
from riskmdp.problem import Problem
from riskmdp.solution import Solution
from riskmdp.studies.frontiers.family import Family, asking, row
from riskmdp.studies.neutral import neutral_objective


def attitude(problem: Problem) -> tuple[int, str] | None:
    """The objective's term that sets how cautious it is, and the key of that setting."""
    terms = problem.objective.terms
    if len(terms) == 1:
        return (0, terms[0].measure.key or "") if terms[0].measure.attitudes(2) else None
    risks = [place for place, term in enumerate(terms) if term.measure.is_penalty or not term.measure.is_expectation]
    return (risks[0], "weight") if 0 < len(risks) < len(terms) else None


class EachAttitude:
    """Each point is the best policy for one setting. All are measured by one yardstick, so that they compare."""

    def __init__(self, family: Family, term: Term, key: str, risk: Criterion | None) -> None:
        if not isinstance(risk, Criterion | None):
            raise ProblemError(f"risk must be a measure, such as Cost('cost').cvar(tail=0.05), not {risk!r}.")
        self.family, self._term, self._key = family, term, key
        self.mean, sign = neutral_objective(family.problem)
        self.risk = risk or Criterion((replace(term, weight=1.0),))
        self._questions = {
            "mean": asking(family.problem, self.mean, sign),
            "risk": asking(family.problem, self.risk, self.risk.terms[0].side),
        }
        self._solved: dict[float, Solution] = {}

    def values(self, points: int) -> list[float]:
        """From no caution to the problem's own. A penalty's yardstick does not depend on it, so that goes further."""
        if self._key == "weight":
            own = self._term.weight
            return [*(4 * own * np.linspace(0, 1, points) ** 2 + 0.0).tolist(), own]
        if not self._term.measure.parameter:
            raise ProblemError(f"The {self._key} is 0, which sets no scale. Give `values`.")
        return self._term.measure.attitudes(points)

    def rows(self, values: Sequence[float]) -> list[dict[str, Any]]:
        rows = []
        for value, solution in self.family.solutions(values):
            self._solved[value], policy = solution, solution.policy
            scores = {name: evaluate(each, policy).value for name, each in self._questions.items()} if policy else {}
            rows.append({self._key: value, **row(solution), **scores})
        return rows

    def solution(self, value: float) -> Solution:
        return self._solved.get(value) or self.family.afterwards().solve(self.family.posed(value))
