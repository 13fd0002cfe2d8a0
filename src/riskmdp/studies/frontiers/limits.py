"""A frontier from one solve at each limit."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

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
        self._ends: list[tuple[float, float, Solution]] = []  # the constraint's level, the objective, and whose

    def ends(self) -> tuple[float, float]:
        """The tightest limit that can be met, and the one from which it no longer binds. NaN if unknown."""
        problem, others = self.family.problem, list(self.family.problem.constraints)
        varied = others.pop(self._position)
        self.family.show("finding the ends of the frontier")
        tight = self._level(problem.with_objective(varied.criterion, varied.sign, others))
        return tight, self._level(replace(problem, subject_to=others))

    def rows(self, limits: Sequence[float]) -> list[dict[str, Any]]:
        best = dict(self.family.solutions(limits))
        with self.family.in_time():
            best |= {limit: self.solution(limit) for limit in best}
        return [{"limit": x, **row(each), "price": each.constraints[self._position].price} for x, each in best.items()]

    def solution(self, limit: float) -> Solution:
        own, sign = self.family.solution(limit), self.family.problem.sign
        side = own.problem.constraints[self._position].sign
        seen = ((each.constraints[self._position].value, each.value, each) for each in self.family.solved.values())
        within = [
            (sign * value, other)
            for level, value, other in (*self._ends, *seen)
            if level is not None and value is not None and side * level <= side * limit
        ]
        best, other = min(within, key=lambda pair: pair[0], default=(math.inf, own))
        if own.status == "optimal" or best >= (math.inf if own.value is None else sign * own.value):
            return own
        answer = Answer(other.policy, None if own.bound is None else sign * own.bound, _BORROWED)
        borrowed = judge(own.problem, answer, other.method, self.family.later())
        return borrowed if borrowed.policy else own

    def _level(self, problem: Problem) -> float:
        """The varied constraint's value under the best policy for this problem."""
        with self.family.in_time(), suppress(UnsupportedError):
            if (solution := self.family.solve(problem, "auto", self.family.bracket)).policy:
                result = evaluate(self.family.problem, solution.policy)
                level = cast(float, result.constraints[self._position].value)
                self._ends.append((level, result.value, solution))
                return level
        return math.nan
