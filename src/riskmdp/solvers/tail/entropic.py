"""EVaR through the methods for entropic criteria: under constraints, or until absorbed.

With z = 1 / aversion and r = log(1 / tail), a policy's EVaR is the least over z of entropic(z) + z · r.
At one z that is an ordinary problem, in which mixing is sound. And since entropic(z) falls as z rises,
entropic(high) + low · r is a relaxation for every z from low to high, which gives branch and bound.

On a narrow interval there is a better one. At a policy's own z, its EVaR is the mean of the total under the
tilted chances. Hoeffding's lemma for those chances, and totals within a span S, gives
entropic(high) + high · (r − (S / low − S / high)² / 8) ≤ EVaR, whose error is of second order.
"""

import heapq
import math
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property

from riskmdp.criteria.program import relative_gap
from riskmdp.dp.remainder import remainder
from riskmdp.evaluation import evaluate
from riskmdp.evaluation.scoring import chain_of
from riskmdp.evaluation.tails import entropic_of, entropic_value_at_risk, turned_total
from riskmdp.numerics.tolerances import FEASIBILITY, FLOOR
from riskmdp.problem import Problem
from riskmdp.solvers import infinite, programs
from riskmdp.solvers.backward_induction import BackwardInduction
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.method import Answer, Method
from riskmdp.solvers.tail.scope import fades, limit_alone, tail_term
from riskmdp.solvers.tail.tangents import is_plain, solve_plain
from riskmdp.solvers.tail.undiscounted import EndlessTangents

_MOST_SPLITS = 1_000
_COARSEST = 1e-2  # the tolerance of the first entropic solves, which tightens as the gap closes
_WORST_CASE = 1e-6  # a z, against a typical step, at which a policy will not risk passing a limit
_PATIENCE = 4  # splits without a policy, before the safest one is tried
_NARROWEST = 1e-10  # an interval of z, against a typical step


def refusal(problem: Problem, policy: PolicyKind) -> str | None:
    if _method(_at(problem, 1.0, 0.0), policy):
        return None
    return f"no method covers this problem with an entropic criterion for the EVaR and policy={policy!r}"


def search(problem: Problem, bracket: Bracket) -> Answer:
    """Under constraints the optimum needs memory, so a look-up table is sought near the z of that optimum."""
    remembers = problem.constraints and _method(_at(problem, 1.0, 0.0), "history")
    searched = _Search(problem, bracket, "history" if remembers else bracket.policy)
    share = 1.0 if searched.policy == bracket.policy else 0.6  # of a time limit: the table needs the rest
    bound = searched.close_gap(share * bracket.time_limit if bracket.time_limit else math.inf)
    best = searched if searched.policy == bracket.policy or bound == math.inf else searched.as_table()
    if best.answer is None:
        infeasible = bound == math.inf and not searched.saw_infinity
        words = "No policy meets the limits at any aversion." if infeasible else "No aversion gave a policy."
        words += " One with memory meets the limits: try policy='history'." * (searched.answer is not None)
        return Answer(None, bound, words, infeasible=infeasible, nearest=searched.nearest() if infeasible else None)
    message = "The bound covers every aversion, and the worst case."
    if relative_gap(best.value, min(bound, best.value), searched.floor) > bracket.tolerance and not bracket.cut_short:
        message += (
            f" The gap was still open after {searched.splits} splits of the aversion's range."
            if best is searched
            else " A policy with memory may do better than this table: try policy='history'."
        )
    return Answer(best.answer.policy, bound, message, best.answer.prices)


def _at(problem: Problem, z: float, premium: float) -> Problem:
    """The problem with entropic(z) for the EVaR. If that is limited, `premium` comes off its limit."""
    place, term = tail_term(problem)
    criterion = entropic_of(term, 1 / z)
    if not place:
        return replace(problem, minimize=criterion) if problem.sign > 0 else replace(problem, maximize=criterion)
    constraints = list(problem.constraints)
    limited = constraints[place - 1]
    constraints[place - 1] = replace(limited, criterion=criterion, limit=limited.limit - limited.sign * premium)
    return replace(problem, subject_to=constraints)


def _method(problem: Problem, policy: PolicyKind) -> Method | None:
    methods = (BackwardInduction(), *programs.METHODS, *infinite.METHODS)
    return next((each for each in methods if each.automatic and each.refusal(problem, policy) is None), None)


class _Search:
    def __init__(self, problem: Problem, bracket: Bracket, policy: PolicyKind) -> None:
        self.problem, self.bracket, self.policy = problem, bracket, policy
        self.place, self.term = tail_term(problem)
        self.radius, self.floor = -math.log(self.term.tail), problem.reduction.floor(problem.objective)
        typical = problem.reduction.floor(problem.criteria[self.place][0]) / FLOOR
        self.unit = typical if typical > 1e-100 else 1.0
        self.answer: Answer | None = None
        self.value, self.z, self.splits = math.inf, math.inf, 0
        self.saw_infinity = False  # an optimum, and not for want of a feasible policy
        self.tolerance = bracket.tolerance / 4  # of each entropic solve
        self._solved, self._seen = cache(self._solve_anew), set[int]()

    def close_gap(self, seconds: float = math.inf) -> float:
        """Split the interval with the lowest bound until none is worth it. Returns the bound."""
        if self.radius and self.problem.constraints:
            self.tolerance = max(self.tolerance, _COARSEST)
        intervals, tried_at = [(self._bound(0.0, math.inf), 0.0, math.inf)], math.inf
        while (
            self.radius
            and self.splits < _MOST_SPLITS
            and not (self.bracket.should_stop() or self.bracket.seconds > seconds)
        ):
            bound, low, high = intervals[0]
            gap = relative_gap(self.value, min(bound, self.value), self.floor)
            self.bracket.report(self.value if self.answer else None, bound)
            if gap <= self.bracket.tolerance or high - low < _NARROWEST * self.unit or low > self.unit / _NARROWEST:
                break
            if self.tolerance > gap / 8:
                self.tolerance = max(gap / 32, self.bracket.tolerance / 4)
            middle = max(4 * low, self.unit) if high == math.inf else math.sqrt(low * high) if low else high / 4
            if self.place and (self.splits < 8 or self.splits % 8 == 0 or gap < tried_at / 2):
                self.attempt(middle)
                tried_at = min(gap, tried_at)
            if self.place and self.answer is None and self.splits == _PATIENCE:
                self._consider(self.safest, middle)
            if self.place and not low and high < self.unit:  # the worst case may be what meets the limit
                self._bound(0.0, _WORST_CASE * self.unit)
            heapq.heapreplace(intervals, (max(self._bound(low, middle), bound), low, middle))
            heapq.heappush(intervals, (max(self._bound(middle, high), bound), middle, high))
            self.splits += 1
        return intervals[0][0]

    def attempt(self, z: float) -> None:
        """Solve at this z, whose policies are sure to meet a limit on the EVaR."""
        premium = z * self.radius * (1 + 2 * FEASIBILITY) if self.place and self.radius else 0.0
        self._consider(self._solve(z, premium), z)

    def as_table(self) -> "_Search":
        """Each table's own z is no worse for it than the one that it was made at, so those are followed."""
        table = _Search(self.problem, self.bracket, self.bracket.policy)
        z = self.z if self.z < math.inf or not self.radius else self.unit
        table.attempt(z)
        if self.place and not self.bracket.should_stop():  # a limit at the worst case is met at no finite aversion
            table._bound(0.0, z)
        for factor in (1 / 2, 2, 1 / 8, 8, 1e-3):
            if table.answer is None and not self.bracket.should_stop():
                table.attempt(factor * z)
        if table.answer is None and not self.bracket.should_stop():
            table._bound(0.0, _NARROWEST * self.unit)
        if self.place and table.answer is None:
            table._consider(self.safest, z)
        for _ in range(4):
            if table.answer is None or table.answer.policy is None or self.bracket.should_stop():
                break
            before, chain = table.value, chain_of(self.problem, table.answer.policy)
            aversion = entropic_value_at_risk(self.problem, chain, self.term)[1]
            table.attempt(max(1 / aversion, _NARROWEST * self.unit) if aversion else math.inf)
            if relative_gap(table.value, before, self.floor) <= self.bracket.tolerance:
                break
        return table

    def nearest(self) -> list[float] | None:
        """How near the limits can be met, where that is known."""
        if not self.place:
            return None if (levels := self._solve(math.inf, 0.0).nearest) is None else list(levels)
        if len(self.problem.constraints) > 1 or (policy := self.safest.policy) is None:
            return None
        return [self.term.side * evaluate(limit_alone(self.problem), policy).value]

    @cached_property
    def safest(self) -> Answer:
        """The table with the best EVaR, where that is limited. A tight limit may leave no other policy."""
        alone, part = limit_alone(self.problem), Bracket("markov", self.bracket.tolerance, parent=self.bracket)
        with suppress(StoppedError):
            return Answer((solve_plain if is_plain(alone) else search)(alone, part).policy)
        return Answer(None)

    def _bound(self, low: float, high: float) -> float:
        premium = low * self.radius
        if low > 0 and high < math.inf and (bend := self._span / low - self._span / high) < 1e3:
            premium = max(premium, high * (self.radius - bend**2 / 8))
        answer = self._solve(high, premium if self.place else 0.0)
        if not (self.place and low):  # under a limit, only the worst case's relaxation is likely to meet it
            self._consider(answer, high)
        bound = math.inf if answer.infeasible else -math.inf if answer.bound is None else answer.bound
        self.saw_infinity |= bound == math.inf and not answer.infeasible
        if self.place:
            return bound
        bound += premium
        if high < math.inf and bound < self.value and self._tangents:
            return max(bound, self._tangents.bound(low, high, self.radius, self.bracket))
        return bound

    @cached_property
    def _span(self) -> float:
        """Of the totals."""
        if not fades(self.problem, self.term):
            return math.inf
        low, high = remainder(turned_total(self.problem, self.term), 0, self.problem.stages)
        return high - low

    @cached_property
    def _tangents(self) -> EndlessTangents | None:
        if self.problem.constraints or fades(self.problem, self.term):
            return None
        return EndlessTangents.of(self.problem.reduction.process, turned_total(self.problem, self.term), self.bracket)

    def _solve(self, z: float, premium: float) -> Answer:
        return self._solved(z, premium, self.tolerance)

    def _solve_anew(self, z: float, premium: float, tolerance: float) -> Answer:
        problem = _at(self.problem, z, premium)
        method = _method(problem, self.policy)
        inner = Bracket(self.policy, tolerance, self.bracket.seed, parent=self.bracket)
        return method.run(problem, inner) if method else Answer(None)

    def _consider(self, answer: Answer, z: float) -> None:
        premium = z * self.radius if self.radius and not self.place else 0.0
        if answer.policy is None or id(answer) in self._seen:  # the cache keeps every answer alive
            return
        self._seen.add(id(answer))
        if self.answer and answer.bound is not None and answer.bound + premium >= self.value:
            return
        result = evaluate(self.problem, answer.policy)
        if result.feasible and (self.answer is None or self.problem.sign * result.value < self.value):
            self.answer, self.value, self.z = answer, self.problem.sign * result.value, z
