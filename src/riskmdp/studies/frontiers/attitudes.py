"""The mean against the risk, as the objective's attitude to risk varies."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from riskmdp.criteria import Criterion
from riskmdp.errors import ProblemError
from riskmdp.evaluation import evaluate
from riskmdp.problem import Problem
from riskmdp.studies.frontiers.family import Family, row
from riskmdp.studies.neutral import neutral_objective, risks, safer
from riskmdp.text import option

_SPAN = 16.0  # the factor, either way, by which a blend's weight varies


def attitudes(problem: Problem) -> dict[str, int]:
    """The keys that set how cautious the objective is, each with the place of its term. The first is the default."""
    terms, found = problem.objective.terms, dict[str, int]()
    if len(terms) > 1 and (places := risks(problem.objective)):
        if len(places) < len(terms):
            found["weight"] = places[0]
        elif problem.is_blend:
            found["weight"] = places[-1]
    for place, term in enumerate(terms):
        if term.measure.key and term.measure.attitudes(2):
            found.setdefault(term.measure.key, place)
    return found


class EachAttitude:
    """Each point is the best policy for one setting. All are measured by one yardstick, so that they compare."""

    def __init__(self, family: Family, place: int, key: str, risk: Criterion | None) -> None:
        if not isinstance(risk, Criterion | None):
            raise ProblemError(f"risk must be a measure, such as Cost('cost').cvar(tail=0.05), not {risk!r}.")
        term = family.problem.objective.terms[place]
        self.family, self._term, self._key, self.solution = family, term, key, family.solution
        self.mean, sign = neutral_objective(family.problem, place if key == "weight" else None)
        self.risk = risk or Criterion((replace(term, weight=1.0),))
        self._yardsticks = {
            "mean": family.problem.with_objective(self.mean, sign),
            "risk": family.problem.with_objective(self.risk, safer(self.risk)),
        }

    @property
    def stated(self) -> float:
        return self._term.weight if self._key == "weight" else float(self._term.measure.parameter)

    def values(self, points: int) -> list[float]:
        """From no caution to the problem's own. A weight goes further, since the yardstick does not depend on it."""
        if not self.stated:
            raise ProblemError(f"The {self._key} is 0, which sets no scale. Give {option('values')}.")
        if self._key != "weight":
            return self._term.measure.attitudes(points)
        if not self.family.problem.is_blend:
            return [*(4 * self.stated * np.linspace(0, 1, points) ** 2 + 0.0).tolist(), self.stated]
        return [0.0, *(self.stated * np.geomspace(_SPAN, 1 / _SPAN, max(points - 2, 1))).tolist(), self.stated]

    def rows(self, values: Sequence[float]) -> list[dict[str, Any]]:
        rows = []
        for value, solution in self.family.solutions(values):
            rows.append({self._key: value, **row(solution)})
            with self.family.in_time():
                if policy := solution.policy:
                    rows[-1] |= {name: evaluate(each, policy).value for name, each in self._yardsticks.items()}
        return rows
