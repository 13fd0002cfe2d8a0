"""The whole curve from one inner and one outer envelope of the frontier recursion."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from riskmdp.criteria.program import Program
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import finite_truncation, first_cut, infinite_truncation
from riskmdp.solution import Solution
from riskmdp.solvers.oracles.frontier.envelope import Envelope, Plane, Resolution
from riskmdp.solvers.oracles.frontier.method import FrontierRecursion, Target
from riskmdp.solving import judge
from riskmdp.studies.frontiers.family import Family

_MOST_REFINEMENTS = 8
_COARSE = "The curve was not refined to the tolerance here. `solve` at this limit would narrow the gap."


def in_one_pass(problem: Problem) -> bool:
    """Whether the recursion covers the problem, with a truncated horizon that does not depend on the limit."""
    if not problem.has_program:
        return False
    program = problem.program
    ends = problem.stages is not None or all(channel.discount < 1 for channel in program.channels)
    return ends and FrontierRecursion().uncovered(program, "history") is None


class OnePass:
    """Every limit reads its policy off the inner envelope, and its bound off the outer."""

    def __init__(self, family: Family, method: FrontierRecursion) -> None:
        self.family, self._method, self._program = family, method, family.problem.program
        program, run = self._program, family.bracket
        if program.horizon is None:
            truncation = infinite_truncation(
                program, first_cut(program, run.tolerance, run.should_stop), run.should_stop
            )
        else:
            truncation = finite_truncation(program, run.tolerance)
        self._plane = Plane(program.process, program.channels[0], program.channels[1], truncation)
        inner, outer = (
            self._plane.envelope(Resolution(), outer=side, give_up=lambda *_: False) for side in (False, True)
        )
        assert inner is not None
        assert outer is not None
        self._inner, self._outer = inner, outer

    def ends(self) -> tuple[float, float]:
        """The tightest limit that can be met, and the one from which it no longer binds."""
        (goal,) = self._program.constraints
        tight, loose = (goal.sign * goal.of([self._inner.at(price).x]) for price in (math.inf, -math.inf))
        return tight, loose

    def rows(self, limits: Sequence[float]) -> list[dict[str, Any]]:
        """Refine both envelopes until the gap is closed at all of these limits, or the work runs out."""
        run, spent = self.family.bracket, 0
        targets = [Target(self._at(limit)) for limit in limits]
        targets = [each for each in targets if each.out_of_reach(self._inner, self._outer) is None]
        targets = targets[:: max(len(targets) // 50, 1)]
        error = math.inf
        for _ in range(_MOST_REFINEMENTS):
            readings = [(each, each.policy_on(self._inner).y, each.bound_on(self._outer).y) for each in targets]
            gap = max((each.gap(*map(each.objective.of, ys)) for each, *ys in readings), default=0.0)
            self.family.show(f"frontier  widest gap {gap:.2g}")
            spent += self._inner.work + self._outer.work
            if gap <= 0.7 * run.tolerance:
                break
            first = max(value - bound for _, value, bound in readings) / min(self._plane.truncation.stage, 10)
            error = min(error, first) * float(np.clip(0.4 * run.tolerance / gap, 0.01, 0.3))
            if not (inner := self._envelope(error, spent, outer=False)):
                break
            self._inner = inner
            if not (outer := self._envelope(error, spent + inner.work, outer=True)):
                break
            self._outer = outer
        return [self._row(limit) for limit in limits]

    def solution(self, limit: float) -> Solution:
        problem, target, run = self.family.posed(limit), Target(self._at(limit)), self.family.later()
        answer = target.out_of_reach(self._inner, self._outer) or target.answer(
            target.policy_on(self._inner), target.objective.of(target.bound_on(self._outer).y), run.tolerance, _COARSE
        )
        return judge(problem, answer, self._method.name, run)

    def _envelope(self, error: float, spent: int, *, outer: bool) -> Envelope | None:
        def give_up(work: int, vertices: int) -> bool:
            is_spent = spent + work > self._method.work or vertices > self._method.vertices
            return self.family.bracket.should_stop() or is_spent

        return self._plane.envelope(Resolution(error, error), outer=outer, give_up=give_up)

    def _at(self, limit: float) -> Program:
        return replace(self._program, limits=(self._program.constraints[0].sign * limit,))

    def _row(self, limit: float) -> dict[str, Any]:
        """As `solution`, without building the policy."""
        target, objective = Target(self._at(limit)), self._program.objective
        if refusal := target.out_of_reach(self._inner, self._outer):
            return {"limit": limit, "status": "infeasible" if refusal.infeasible else "unknown"}
        reading = target.policy_on(self._inner)
        value = objective.of([reading.y])
        status, bound, gap = self.family.bracket.verdict(value, objective.of([target.bound_on(self._outer).y]))
        return {
            "limit": limit,
            "status": status,
            "value": objective.sign * value + 0.0,
            "bound": None if bound is None else objective.sign * bound + 0.0,
            "gap": gap,
            "price": -objective.sign * self._program.constraints[0].sign * target.price(reading) + 0.0,
        }
