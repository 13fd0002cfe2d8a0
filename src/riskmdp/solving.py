"""`solve`: pick a method, run it, and judge its answer by evaluating the policy."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import get_args

import pandas as pd

from riskmdp.criteria.program import relative_gap
from riskmdp.criteria.term import finite
from riskmdp.errors import ProblemError
from riskmdp.evaluation import ConstraintValue, Evaluation, evaluate
from riskmdp.evaluation.scoring import evaluation_of
from riskmdp.problem import Problem
from riskmdp.progress import status_line
from riskmdp.solution import Solution, Status
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.catalog import choose
from riskmdp.solvers.method import Answer, Method
from riskmdp.text import quote, suggestion

_BEATEN = 1e-6  # a value may beat the bound by this gap, through rounding
_BEATEN_PAST_A_LIMIT = 0.1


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
    """Find a policy, with a proved bound on how much better any other could be.

    `policy` is "markov" for a look-up table, "deterministic" for one that tosses no coin, or "history" to allow
    memory, which is the default for CVaR and VaR. `tolerance` is the gap to reach: 1e-6, or 1e-4 for tail measures
    and where a multiplicative criterion meets another. The same input gives the same answer, unless `time_limit`
    (in seconds) or Ctrl-C ends the work early, with the best found so far.
    """
    bracket = new_bracket(problem, policy, tolerance, time_limit, seed)
    chosen = choose(problem, bracket.policy, method)
    with status_line(progress) as show, stopping_on_interrupt(bracket):
        known: dict[str, float] = {}

        def listen(value: float | None, bound: float | None) -> None:
            known.update({name: x for name, x in (("value", value), ("bound", bound)) if x is not None})
            show("  ".join([chosen.name, *(f"{name} {problem.sign * x:.7g}" for name, x in known.items())]))

        bracket.listener = listen if progress else None
        return judge(problem, chosen.run(problem, bracket), chosen.name, bracket)


def new_bracket(
    problem: Problem, policy: PolicyKind | None, tolerance: float | None, time_limit: float | None, seed: int
) -> Bracket:
    """Check the settings, and fill in their defaults."""
    if not isinstance(problem, Problem):
        raise ProblemError(f"A Problem is needed, not {quote(problem)}. Read a file with read_problem.")
    if policy is None:
        policy = "history" if any(term.measure in ("cvar", "var") for term in problem.terms) else "markov"
    if policy not in get_args(PolicyKind):
        raise ProblemError(f"There is no kind of policy {quote(policy)}.{suggestion(policy, get_args(PolicyKind))}")
    if tolerance is None:
        combined = len(problem.terms) > 1 and not all(term.is_additive for term in problem.terms)
        tolerance = 1e-4 if combined or problem.has_tail_measure else 1e-6
    if not 0 < finite(tolerance, "tolerance") < 1:
        raise ProblemError(f"tolerance is a relative gap, above 0 and below 1, not {tolerance:g}.")
    if time_limit not in (None, math.inf) and finite(time_limit, "time_limit") < 0:
        raise ProblemError(f"time_limit must be 0 seconds or more, not {time_limit:g}.")
    if not isinstance(seed, Integral) or seed < 0:
        raise ProblemError(f"seed must be a whole number from 0, not {quote(seed)}.")
    return Bracket(policy, float(tolerance), int(seed), time_limit, floor=problem.reduction.floor(problem.objective))


@contextmanager
def stopping_on_interrupt(bracket: Bracket) -> Iterator[None]:
    """The first Ctrl-C asks the method to stop. The second is Python's own."""
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )

    def interrupt(number: int, frame: object) -> None:
        bracket.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    if ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def judge(problem: Problem, answer: Answer, method: str, bracket: Bracket) -> Solution:
    """The status follows from the policy's own evaluation and the bound, never from the method's word."""
    sign, messages = problem.sign, [answer.message]
    if bracket.cut_short:
        messages.insert(
            0, "Interrupted." if bracket.interrupted else f"Stopped at the time limit of {bracket.time_limit:g} s."
        )
    result: Evaluation | None = None
    if answer.policy is not None:
        result = evaluation_of(problem, answer.scores) if answer.scores else evaluate(problem, answer.policy)
        if math.isnan(result.value) or not result.feasible:
            messages.append("The method's policy failed its exact evaluation, and is not returned.")
            result = None
    bound = (
        None
        if answer.bound is None or answer.infeasible or math.isnan(answer.bound)
        else sign * float(answer.bound) + 0.0
    )
    gap = None
    if result is not None and bound is not None:
        gap = relative_gap(result.value, bound, problem.reduction.floor(problem.objective))
        # The bound is for the exact limits. A policy that passes one, within its allowance, may do better.
        passes = any(
            x.sign * ((y.value or 0) - x.limit) > 0
            for x, y in zip(problem.constraints, result.constraints, strict=True)
        )
        if sign * result.value < sign * bound and (gap <= _BEATEN or (passes and gap <= _BEATEN_PAST_A_LIMIT)):
            bound, gap = result.value, 0.0
        elif sign * result.value < sign * bound:
            messages.append(f"The policy beats the computed bound of {bound:.9g}, so that bound is withdrawn.")
            bound = gap = None

    status: Status = "infeasible" if answer.infeasible else "unknown"
    if result is not None:
        status = "optimal" if gap is not None and gap <= bracket.tolerance else "feasible"
    if problem.stages is not None and result is not None and math.isinf(result.value):
        status, bound, gap = "feasible", None, None
        messages.append("The value is finite, but too large for a double. Rescale it, or use the entropic measure.")
    elif (result is not None and sign * result.value == -math.inf) or (bound is not None and sign * bound == math.inf):
        status = "unbounded"
    details = answer.details
    if bracket.trace and details.trace is None:
        trace = pd.DataFrame(bracket.trace, columns=["seconds", "value", "bound"], dtype=float)
        details = replace(details, trace=trace * [1, sign, sign])
    return Solution(
        status=status,
        value=result.value if result else None,
        exact=result is None or (result.exact and (math.isfinite(result.value) or problem.stages is None)),
        bound=bound,
        gap=gap,
        constraints=_constraints(problem, answer, result),
        policy=answer.policy if result else None,
        method=method,
        seconds=bracket.seconds,
        message=" ".join(filter(None, messages)),
        notes=problem.notes,
        problem=problem,
        details=details,
    )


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
