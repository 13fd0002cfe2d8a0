"""Bounds on an interval of z from the methods for entropic criteria: under constraints, or until absorbed.

At one z the problem is an ordinary one, in which mixing is sound. And since entropic(z) falls as z rises,
entropic(high) + low · r is a relaxation for every z from low to high.

On a narrow interval there is a better one. At a policy's own z, its EVaR is the mean of the total under the
tilted chances. Hoeffding's lemma for those chances, and totals within a span S, gives
entropic(high) + high · (r − (S / low − S / high)² / 8) ≤ EVaR, whose error is of second order.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

from riskmdp.criteria.program import relative_gap
from riskmdp.dp.remainder import remainder
from riskmdp.evaluation.scoring import chain_of, scores
from riskmdp.evaluation.tails import entropic_of, entropic_value_at_risk, turned_total
from riskmdp.numerics.tolerances import FEASIBILITY, NARROWEST_RISK
from riskmdp.problem import Problem
from riskmdp.solvers import infinite, programs
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.evar.search import AversionOracle, Subject
from riskmdp.solvers.evar.tangents import Tangents, TangentsUntilAbsorbed
from riskmdp.solvers.method import Answer, Method, first_able, offer_if_feasible

_COARSEST = 1e-2  # the tolerance of the first entropic solves, which tightens as the gap closes
_WORST_CASE = 1e-6  # a z, against a typical step, at which a policy will not risk passing a limit
_PATIENCE = 4  # splits without a policy, before the safest one is tried


def oracle_for(subject: Subject, bracket: Bracket) -> AversionOracle:
    return (Tangents if subject.fades and not subject.problem.constraints else Relaxations)(subject, bracket)


def entropic_method(problem: Problem, policy: PolicyKind) -> Method | None:
    return first_able((*programs.METHODS, *infinite.METHODS), problem, policy)


def entropic_problem(subject: Subject, z: float, premium: float = 0.0) -> Problem:
    """The problem with entropic(z) for the EVaR. If that is limited, `premium` comes off its limit."""
    problem, place, criterion = subject.problem, subject.place, entropic_of(subject.term, 1 / z)
    if not place:
        return problem.with_objective(criterion, problem.sign, problem.constraints)
    constraints = list(problem.constraints)
    limited = constraints[place - 1]
    constraints[place - 1] = replace(limited, criterion=criterion, limit=limited.limit - limited.sign * premium)
    return replace(problem, subject_to=constraints)


class Relaxations(AversionOracle):
    def __init__(self, subject: Subject, bracket: Bracket) -> None:
        super().__init__(subject, bracket)
        self.z = math.inf  # at which the incumbent was made
        self.saw_infinity = False  # an optimum, and not for want of a feasible policy
        self._tolerance = bracket.tolerance / 4  # of each entropic solve
        self._solved, self._seen, self._tried_at = cache(self._solve_anew), set[int](), math.inf

    def search(self) -> None:
        if self.subject.radius and self.subject.problem.constraints:
            self._tolerance = max(self._tolerance, _COARSEST)
        super().search()

    def bound(self, low: float, high: float) -> float:
        limited, premium = self.subject.place > 0, low * self.subject.radius
        if low > 0 and high < math.inf and (bend := self._span / low - self._span / high) < 1e3:
            premium = max(premium, high * (self.subject.radius - bend**2 / 8))
        answer = self._solve(high, premium if limited else 0.0)
        if not (limited and low):  # under a limit, only the worst case's relaxation is likely to meet it
            self._consider(answer, high)
        bound = math.inf if answer.infeasible else -math.inf if answer.bound is None else float(answer.bound)
        self.saw_infinity |= bound == math.inf and not answer.infeasible
        if limited:
            return bound
        if self._tangents and high < math.inf and bound + premium < self.bracket.value:
            return max(bound + premium, self._tangents.bound(low, high))
        return bound + premium

    def before_split(self, low: float, middle: float, high: float) -> None:
        bracket, unit = self.bracket, self.subject.unit
        gap = bracket.gap
        if self._tolerance > gap / 8:
            self._tolerance = max(gap / 32, bracket.tolerance / 4)
        if not self.subject.place:
            return
        if self.splits < 8 or self.splits % 8 == 0 or gap < self._tried_at / 2:
            self._attempt(middle)
            self._tried_at = min(gap, self._tried_at)
        if bracket.incumbent is None and self.splits == _PATIENCE:
            self._consider(self._safest, middle)
        if not low and high < unit:  # the worst case may be what meets the limit
            self.bound(0.0, _WORST_CASE * unit)

    def descend_from(self, z: float) -> None:
        """Seek a policy near this z. Each one's own z is no worse for it than that it was made at, and is followed."""
        (problem, place, term), bracket, least = self.subject, self.bracket, NARROWEST_RISK * self.subject.unit
        z = z if z < math.inf or not self.subject.radius else self.subject.unit
        self._attempt(z)
        if place and not bracket.should_stop():  # a limit at the worst case is met at no finite aversion
            self.bound(0.0, z)
        for factor in (1 / 2, 2, 1 / 8, 8, 1e-3):
            if bracket.incumbent is None and not bracket.should_stop():
                self._attempt(factor * z)
        if bracket.incumbent is None and not bracket.should_stop():
            self.bound(0.0, least)
        if place and bracket.incumbent is None:
            self._consider(self._safest, z)
        for _ in range(4):
            if bracket.incumbent is None or bracket.should_stop():
                break
            before, chain = bracket.value, chain_of(problem, bracket.incumbent.policy)
            aversion = entropic_value_at_risk(problem, chain, term)[1]
            self._attempt(max(1 / aversion, least) if aversion else math.inf)
            if relative_gap(bracket.value, before, bracket.floor) <= bracket.tolerance:
                break

    def nearest(self) -> Sequence[float] | None:
        """How near the limits can be met, where that is known."""
        if not self.subject.place:
            return self._solve(math.inf, 0.0).nearest
        alone = self.subject.alone().problem
        if len(self.subject.problem.constraints) > 1 or (policy := self._safest.labelled(alone.reduction)) is None:
            return None
        return [alone.sign * scores(alone, chain_of(alone, policy))[0].value]

    def _attempt(self, z: float) -> None:
        """Solve at this z, whose policies are sure to meet a limit on the EVaR."""
        radius = self.subject.radius
        self._consider(self._solve(z, z * radius * (1 + 2 * FEASIBILITY) if self.subject.place and radius else 0.0), z)

    def _solve(self, z: float, premium: float) -> Answer:
        return self._solved(z, premium, self._tolerance)

    def _solve_anew(self, z: float, premium: float, tolerance: float) -> Answer:
        problem = entropic_problem(self.subject, z, premium)
        method = entropic_method(problem, self.bracket.policy)
        aside = self.bracket.child(tolerance=tolerance, floor=problem.reduction.floor(problem.objective))
        return method.answer(problem, aside) if method else Answer(None)

    def _consider(self, answer: Answer, z: float) -> None:
        (problem, place, _), bracket = self.subject, self.bracket
        if answer.policy is None or id(answer) in self._seen:  # the cache keeps every answer alive
            return
        self._seen.add(id(answer))
        premium = z * self.subject.radius if self.subject.radius and not place else 0.0
        if bracket.incumbent and answer.bound is not None and float(answer.bound) + premium >= bracket.value:
            return
        if offer_if_feasible(problem, answer, bracket):
            self.z = z

    @cached_property
    def _safest(self) -> Answer:
        """The table with the best EVaR, where that is limited. A tight limit may leave no other policy."""
        alone = self.subject.alone()
        aside = self.bracket.child(policy="markov", floor=alone.problem.reduction.floor(alone.problem.objective))
        if not aside.should_stop():
            oracle_for(alone, aside).search()
        return Answer(aside.incumbent and aside.incumbent.policy)

    @cached_property
    def _span(self) -> float:
        """Of the totals."""
        if not self.subject.fades:
            return math.inf
        low, high = remainder(turned_total(self.subject.problem, self.subject.term), 0, self.subject.problem.stages)
        return high - low

    @cached_property
    def _tangents(self) -> TangentsUntilAbsorbed | None:
        return None if self.subject.problem.constraints else TangentsUntilAbsorbed(self.subject, self.bracket)


class OverTables(Relaxations):
    """Its bounds are on look-up tables of the kind that its bracket asks for."""

    def _solve_anew(self, z: float, premium: float, tolerance: float) -> Answer:
        answer = super()._solve_anew(z, premium, tolerance)
        return answer if answer.markov_bound is None else replace(answer, bound=answer.markov_bound)
