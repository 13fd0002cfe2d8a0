"""A frontier from one solve at each limit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from riskmdp.errors import UnsupportedError
from riskmdp.evaluation import evaluate
from riskmdp.problem import Problem
from riskmdp.solution import Solution
from riskmdp.solvers.method import Answer
from riskmdp.solving import judge
from riskmdp.studies.frontiers.family import Family, row

_BORROWED = "This policy was found for another limit. It meets this one too, and did better than the search here."


class EachLimit:
    """A policy that meets one limit meets every looser one, so each point takes the best policy seen."""

    def __init__(self, family: Family, position: int) -> None:
        self.family, self._position = family, position
        self._solved: dict[float, Solution] = {}
        self._seen: list[tuple[float, float, Solution]] = []  # the constraint's level, the objective, and whose

    def ends(self) -> tuple[float, float]:
        """The tightest limit that can be met, and the one from which it no longer binds. NaN if unknown."""
        problem, position = self.family.problem, self._position
        varied, others = (
            problem.constraints[position],
            problem.constraints[:position] + problem.constraints[position + 1 :],
        )
        self.family.show("finding the ends of the frontier")
        return self._level(problem.with_objective(varied.criterion, varied.sign, others)), self._level(
            replace(problem, subject_to=others)
        )

    def rows(self, limits: Sequence[float]) -> list[dict[str, Any]]:
        for limit, solution in self.family.solutions(limits):
            self._keep(limit, solution)
        solutions = {limit: self.solution(limit) for limit in limits if limit in self._solved}
        return [
            {"limit": limit, **row(solution), "price": solution.constraints[self._position].price}
            for limit, solution in solutions.items()
        ]

    def solution(self, limit: float) -> Solution:
        if limit not in self._solved:
            self._keep(limit, self.family.afterwards().solve(self.family.posed(limit)))
        own, sign = self._solved[limit], self.family.problem.sign
        side = own.problem.constraints[self._position].sign
        within = [(sign * value, other) for level, value, other in self._seen if side * level <= side * limit]
        best, other = min(within, key=lambda pair: pair[0], default=(math.inf, own))
        if own.status == "optimal" or best >= (math.inf if own.value is None else sign * own.value):
            return own
        answer = Answer(other.policy, None if own.bound is None else sign * own.bound, _BORROWED)
        borrowed = judge(own.problem, answer, other.method, self.family.afterwards().bracket)
        return borrowed if borrowed.policy else own

    def _keep(self, limit: float, solution: Solution) -> None:
        self._solved[limit] = solution
        level = solution.constraints[self._position].value
        if solution.value is not None and level is not None:
            self._seen.append((level, solution.value, solution))

    def _level(self, question: Problem) -> float:
        """The varied constraint's value under the best policy for `question`."""
        try:
            solution = self.family.solve(question, "auto")
            if solution.policy is None:
                return math.nan
            result = evaluate(self.family.problem, solution.policy)
        except UnsupportedError:
            return math.nan
        level = result.constraints[self._position].value
        assert level is not None
        self._seen.append((level, result.value, solution))
        return level
