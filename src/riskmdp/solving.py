"""`solve`: pick a method, run it, and judge its answer by evaluating the policy."""

import math
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from riskmdp import clock
from riskmdp.criteria.program import allowance
from riskmdp.errors import ProblemError
from riskmdp.evaluation import ConstraintValue, Evaluation, evaluate
from riskmdp.evaluation.score import Score
from riskmdp.evaluation.scoring import evaluation_of, is_past_doubles, needs_evaluating
from riskmdp.measures.measure import finite, whole
from riskmdp.numerics.tolerances import LIMIT_ROUNDING
from riskmdp.policies import MarkovPolicy
from riskmdp.problem import Problem
from riskmdp.progress import status_line
from riskmdp.solution import Solution
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError, Verdict
from riskmdp.solvers.catalog import choose
from riskmdp.solvers.details import AmongTables, Details
from riskmdp.solvers.method import Answer, Method
from riskmdp.text import quote, suggestion


@np.errstate(over="ignore")  # a penalty may be the largest double: infinity is then the right sum
def solve(
    problem: Problem,
    *,
    policy: PolicyKind | None = None,
    method: str | Method = "auto",
    tolerance: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Solution:
    """Find a policy for `problem`, with a proved bound on how much better any other could be.

    `policy` is "markov" for a look-up table, "deterministic" for one that tosses no coin, or "history" to allow
    memory, which is the default for CVaR and VaR. `tolerance` is the gap to reach: 1e-6, or 1e-4 for tail measures
    and where a multiplicative criterion meets another. The same input gives the same answer, unless `time_limit`
    (in seconds) or Ctrl-C ends the work early, with the best found so far. The answer then comes within the limit
    plus 10% and a second, besides any time spent on compiling.

    `method` is "auto", a method's name, or an object from `methods` with its settings.
    `seed` settles any random search, and `progress` shows the value and the bound on a terminal. Returns a `Solution`,
    also if the problem is infeasible.

    >>> solution = rm.solve(rm.examples.maintenance())
    >>> solution.status, round(solution.value, 4)
    ('optimal', -0.7967)
    """
    bracket = new_bracket(problem, policy, tolerance, time_limit, seed)
    with clock.deadline(bracket.deadline):  # a method may have to spell the problem out, to tell if it applies
        chosen = choose(problem, bracket.policy, method)
    with status_line(progress) as show, bracket.hearing_interrupts():
        known: dict[str, float] = {}

        def listen(value: float | None, bound: float | None) -> None:
            known.update({name: x for name, x in (("value", value), ("bound", bound)) if x is not None})
            show("  ".join([chosen.name, *(f"{name} {problem.sign * x:.7g}" for name, x in known.items())]))

        bracket.listener = listen if progress else None
        return solve_with(problem, chosen, bracket)


def new_bracket(
    problem: Problem, policy: PolicyKind | None, tolerance: float | None, time_limit: float | None, seed: int
) -> Bracket:
    """Check the settings, and fill in their defaults."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"A Problem is needed, not {quote(problem)}. Read a file with read_problem.")
    if policy is None:
        policy = problem.default_policy
    if policy not in get_args(PolicyKind):
        raise ProblemError(f"There is no kind of policy {quote(policy)}.{suggestion(policy, get_args(PolicyKind))}")
    if tolerance is None:
        tolerance = problem.default_tolerance
    if not 0 < finite(tolerance, "tolerance") < 1:
        raise ProblemError(f"tolerance is a relative gap, above 0 and below 1, not {tolerance:g}.")
    if time_limit not in (None, math.inf) and finite(time_limit, "time_limit") < 0:
        raise ProblemError(f"time_limit must be 0 seconds or more, not {time_limit:g}.")
    floor = problem.reduction.floor(problem.objective)
    return Bracket(policy, float(tolerance), whole(seed, "seed", 0), time_limit, floor=floor)


def solve_with(problem: Problem, method: Method, bracket: Bracket) -> Solution:
    """Run the method and judge its answer, by the bracket's deadline."""
    with clock.deadline(bracket.deadline):
        answer = _run(problem, method, bracket)
        result, remark = _evaluated(problem, answer, bracket)
        if result is not None and answer.bound is not None and bracket.beats(problem.sign * result.value, answer.bound):
            answer = _with_bound_for_allowance(problem, method, answer, result, bracket)
    return _solution(problem, _adding(answer, remark), result, method.name, bracket)


def judge(problem: Problem, answer: Answer, method: str, bracket: Bracket) -> Solution:
    """The solution that an answer amounts to, where no method was run for it."""
    answer = replace(answer, policy=answer.labelled(problem.reduction))
    result, remark = _evaluated(problem, answer, bracket)
    return _solution(problem, _adding(answer, remark), result, method, bracket)


def _run(problem: Problem, method: Method, bracket: Bracket) -> Answer:
    """If the method is broken off, what it left in the bracket stands."""
    try:
        return method.answer(problem, bracket)
    except (StoppedError, clock.OverdueError):
        bracket.cut_short = True
        kept = bracket.incumbent if isinstance(bracket.incumbent, Answer) else Answer(None)
        bound = bracket.proved if bracket.bound < math.inf else None
        if kept.policy is None:
            return Answer(None, bound, "No policy was ready. Allow more time.")
        return replace(kept, policy=kept.labelled(method.posed(problem).reduction), bound=bound)


def _evaluated(problem: Problem, answer: Answer, bracket: Bracket) -> tuple[Evaluation | None, str]:
    """What the policy earns, if it is known to meet the limits; and anything that must be said about that."""
    if (policy := answer.labelled(problem.reduction)) is None:
        return None, ""
    try:
        is_scored = answer.scores and not needs_evaluating(problem, answer.scores)
        result = evaluation_of(problem, answer.scores or ()) if is_scored else evaluate(problem, policy)
    except clock.OverdueError:
        bracket.cut_short = True
        if answer.guarantees is not None and not any(map(math.isnan, answer.guarantees)):
            pairs = zip(problem.criteria, answer.guarantees, strict=True)
            result = evaluation_of(problem, [Score(sign * value, False) for (_, sign), value in pairs])
            if result.feasible:
                return result, "There was no time to evaluate the policy, so its figures are the method's guarantees."
        return None, "There was no time to evaluate the policy, so it is not returned. Allow more time."
    if bracket.policy == "deterministic" and not (isinstance(policy, MarkovPolicy) and not policy.coins):
        return None, "The method's policy tosses a coin, and is not returned."
    if math.isnan(result.value) or not result.feasible:
        if result.message:  # it says what a double cannot hold
            return None, f"The method's policy cannot be shown to meet the limits. {result.message}"
        return None, "The method's policy failed its exact evaluation, and is not returned."
    return result, result.message


def _with_bound_for_allowance(
    problem: Problem, method: Method, answer: Answer, result: Evaluation, bracket: Bracket
) -> Answer:
    """A bound is for the exact limits, so a policy that passes one within its allowance can beat it.

    Such a policy is judged against a new proof, for limits that it does meet. That bound holds for the exact ones too.
    """
    limits = []
    for each, level in zip(problem.constraints, result.constraints, strict=True):
        assert level.value is not None
        rounding = LIMIT_ROUNDING * allowance(each.limit, problem.reduction.floor(each.criterion))
        passes = each.sign * (level.value - each.limit) > -rounding
        limits.append(replace(each, limit=level.value + each.sign * rounding) if passes else each)
    if all(new is old for new, old in zip(limits, problem.constraints, strict=True)):
        return answer
    again = bracket.child(time_limit=bracket.share(1))
    bound = _run(replace(problem, subject_to=limits), method, again).bound
    return answer if bound is None else replace(answer, bound=bound)


def _adding(answer: Answer, remark: str) -> Answer:
    return replace(answer, message=" ".join(filter(None, [answer.message, remark])))


def _solution(problem: Problem, answer: Answer, result: Evaluation | None, method: str, bracket: Bracket) -> Solution:
    """The status follows from the policy's own evaluation and the bound, never from the method's word."""
    sign, messages = problem.sign, [f"{bracket.why_stopped}." if bracket.cut_short else "", answer.message]
    value = None if result is None else sign * result.value
    answer = replace(
        answer, bound=_uncapped(problem, answer.bound), markov_bound=_uncapped(problem, answer.markov_bound)
    )
    verdict = bracket.verdict(value, None if answer.infeasible else answer.bound)
    overflows = value is not None and math.isinf(value)
    overflows = overflows and (problem.stages is not None or is_past_doubles(problem, problem.objective, math.inf))
    if overflows:
        verdict = Verdict("feasible")
        messages.append("The value is finite, but too large for a double. Rescale it, or use the entropic measure.")
    elif value is None and answer.infeasible:
        verdict = Verdict("infeasible")
    elif value is not None and answer.bound is not None and bracket.beats(value, answer.bound):
        messages[1] = f"The policy beats the computed bound of {sign * answer.bound:.9g}, so that bound is withdrawn."
    details = _with_bound_on_tables(problem, answer, value, verdict, bracket)
    if bracket.trace and details.trace is None:
        trace = pd.DataFrame(bracket.trace, columns=["seconds", "value", "bound"], dtype=float)
        details = replace(details, trace=trace * [1, sign, sign])
    return Solution(
        status=verdict.status,
        value=result.value if result else None,
        exact=result is None or (result.exact and not overflows),
        bound=None if verdict.bound is None else sign * float(verdict.bound) + 0.0,
        gap=None if verdict.gap is None else float(verdict.gap),
        constraints=_constraints(problem, answer, result),
        policy=answer.labelled(problem.reduction) if result else None,
        method=method,
        seconds=bracket.seconds,
        message=" ".join(filter(None, messages)),
        notes=problem.notes,
        problem=problem,
        details=details,
        interrupted=bracket.cut_short and bracket.outermost.interrupted,
    )


def _uncapped(problem: Problem, bound: float | None) -> float | None:
    """A bound is none if it rests on a gain that was too large for a double, and so was counted short."""
    short = bound is not None and -math.inf < bound < 0 and is_past_doubles(problem, problem.objective, bound)
    return None if short else bound


def _with_bound_on_tables(
    problem: Problem, answer: Answer, value: float | None, verdict: Verdict, bracket: Bracket
) -> Details:
    """The details, with a bound on the kind of table that was asked for. That on all policies is one too."""
    if answer.markov_bound is None and (bracket.policy == "history" or problem.horizon == "average"):
        return answer.details
    own = bracket.verdict(value, answer.markov_bound) if value is None or math.isfinite(value) else verdict
    best = max((verdict, own), key=lambda each: -math.inf if each.bound is None else each.bound)
    if best.bound is None:
        return answer.details
    gap = None if best.gap is None else float(best.gap)
    standing = AmongTables(bracket.policy != "deterministic", gap, best.status == "optimal")
    return replace(answer.details, markov_bound=problem.sign * float(best.bound) + 0.0, among_tables=standing)


def _constraints(problem: Problem, answer: Answer, result: Evaluation | None) -> tuple[ConstraintValue, ...]:
    absent = [None] * len(problem.constraints)
    if result is None:
        return tuple(
            ConstraintValue.of(problem, each, None if level is None else each.sign * float(level) + 0.0)
            for each, level in zip(
                problem.constraints, absent if answer.nearest is None else answer.nearest, strict=True
            )
        )
    prices = absent if answer.prices is None else answer.prices
    return tuple(
        replace(value, price=None if price is None else -problem.sign * each.sign * float(price) + 0.0)
        for each, value, price in zip(problem.constraints, result.constraints, prices, strict=True)
    )
