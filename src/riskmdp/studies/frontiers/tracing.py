"""`frontier`: choose what varies and over what range, and trace the curve."""

import math
from collections.abc import Iterable, Sequence
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.criteria import Criterion
from riskmdp.errors import ProblemError
from riskmdp.measures.measure import finite, whole
from riskmdp.numerics.tolerances import AGREEMENT
from riskmdp.problem import Problem
from riskmdp.progress import status_line
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.catalog import choose
from riskmdp.solvers.method import Method
from riskmdp.solvers.oracles.frontier.method import FrontierRecursion
from riskmdp.solving import new_bracket
from riskmdp.studies.frontiers.attitudes import EachAttitude, attitudes
from riskmdp.studies.frontiers.curve import Frontier
from riskmdp.studies.frontiers.family import Family
from riskmdp.studies.frontiers.limits import EachLimit
from riskmdp.studies.frontiers.one_pass import OnePass, in_one_pass
from riskmdp.text import count, listing, quote

_MOST_POINTS = 10_000
_POINTS, _POINTS_IN_ONE_PASS = 11, 101


def frontier(
    problem: Problem,
    *,
    vary: str | None = None,
    constraint: int = 0,
    values: Iterable[float] | None = None,
    points: int | None = None,
    risk: Criterion | None = None,
    policy: PolicyKind | None = None,
    method: str | Method = "auto",
    tolerance: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Frontier:
    """The best objective, with its bound, as one number in the problem varies.

    `vary` is "limit", that of the constraint at position `constraint`, which is the default if there is one.
    Or it is the objective's "aversion" or "tail", or the "weight" of the risk in a sum; each policy is then scored
    by its mean, and by `risk`, which defaults to the problem's own measure. So the mean–CVaR curve is
    ``frontier(Problem(model, minimize=cost.mean() + cost.cvar(tail=0.05), ...))``.

    `values` lists the points. Otherwise about `points` of them span the range in which there is a trade-off.
    The other settings are those of `solve`, but `time_limit` is for the whole curve. With policy="history",
    one criterion under one limit takes a single pass, whose default tolerance is 1e-4.

    `problem` is the one to vary; `policy`, `method`, `tolerance`, `seed` and `progress` go to each solve. Returns
    a `Frontier`.

    >>> curve = rm.frontier(rm.examples.queue(horizon=3), policy="history", values=[0.5, 1])
    >>> curve.to_frame()["limit"].tolist()
    [0.5, 1.0]
    """
    bracket = new_bracket(problem, policy, tolerance, time_limit, seed)
    choose(problem, bracket.policy, method)  # refuses before any work
    points = None if points is None else whole(points, "points", 2, _MOST_POINTS)
    given, places = _listed(values, points), attitudes(problem)
    known = ["limit"] * bool(problem.constraints) + list(places)
    if not known:
        raise ProblemError("This problem has no trade-off to trace. Give it a constraint, or a measure of risk.")
    if (vary := vary or known[0]) not in known:
        raise ProblemError(f"This problem has no {quote(vary)} to vary. It has {listing(known)}.")
    if vary == "limit" and risk is not None:
        raise ProblemError("risk applies where the aversion, the tail or a weight varies, and here the limit does.")
    if vary == "limit" and not (isinstance(constraint, Integral) and 0 <= constraint < len(problem.constraints)):
        raise ProblemError(f"constraint must be from 0 to {len(problem.constraints) - 1}, not {quote(constraint)}.")

    tracer: OnePass | EachLimit | EachAttitude
    with status_line(progress) as show, bracket.hearing_interrupts():
        if vary != "limit":
            family = Family(problem, f"objective.{places[vary]}.{vary}", method, bracket, show)
            tracer = EachAttitude(family, places[vary], vary, risk)
            stated, axes = tracer.stated, (str(tracer.risk), str(tracer.mean))
            given = given or tracer.values(points or _POINTS)
        else:
            recursion = _recursion(problem, bracket, method)
            posed = recursion.posed(problem) if recursion else problem
            family = Family(posed, f"constraint.{constraint}.limit", method, bracket, show)
            if recursion and tolerance is None:
                bracket.tolerance = 1e-4
            tracer = OnePass(family, recursion) if recursion else EachLimit(family, constraint)
            varied = problem.constraints[constraint]
            stated, axes = varied.limit, (f"limit on {varied.criterion}", str(problem.objective))
            given = given or _limits(*tracer.ends(), stated, points or (_POINTS_IN_ONE_PASS if recursion else _POINTS))
        asked = sorted(set(given))
        table = _table(tracer.rows(asked), vary)
    one_pass = isinstance(tracer, OnePass)
    message = _message(table, len(asked), bracket, one_pass)
    return Frontier(
        problem,
        vary,
        bracket.policy,
        axes,
        stated,
        one_pass,
        message,
        bracket.cut_short,
        bracket.interrupted,
        table,
        tracer.solution,
    )


def _recursion(problem: Problem, bracket: Bracket, asked: str | Method) -> FrontierRecursion | None:
    """The frontier recursion, if it covers the problem and no other method was asked for."""
    if bracket.policy != "history" or not (in_one_pass(problem) and in_one_pass(FrontierRecursion().posed(problem))):
        return None
    if isinstance(asked, FrontierRecursion):
        return asked
    return FrontierRecursion() if asked in ("auto", FrontierRecursion.name) else None


def _listed(values: Iterable[float] | None, points: int | None) -> list[float]:
    if values is None:
        return []
    if points is not None:
        raise ProblemError("Give values or points, and not both.")
    listed = list(islice(values, _MOST_POINTS + 1)) if isinstance(values, Iterable) else []
    if not 0 < len(listed) <= _MOST_POINTS:
        raise ProblemError(f"values must list from 1 to {_MOST_POINTS:,} numbers.")
    return [finite(value, "Each of the values") for value in listed]


def _limits(tight: float, loose: float, stated: float, points: int) -> list[float]:
    """From end to end, and the stated limit. They crowd toward the tight end, where the curve bends most."""
    tight = tight if math.isfinite(tight) else stated
    if not math.isfinite(loose):
        loose = stated + (3 * (stated - tight) or abs(stated) or 1.0)
    if math.isclose(tight, loose, rel_tol=AGREEMENT):
        return [tight, stated]
    return [*(tight + (loose - tight) * np.linspace(0, 1, points)[:-1] ** 2).tolist(), loose, stated]


def _table(rows: Sequence[dict[str, Any]], vary: str) -> pd.DataFrame:
    numbers = ["value", "bound", "gap", *(["price"] if vary == "limit" else ["mean", "risk"])]
    table = pd.DataFrame(rows, columns=[vary, "status", *numbers]).astype(dict.fromkeys([vary, *numbers], float))
    return table.sort_values(vary, ignore_index=True)


def _message(table: pd.DataFrame, asked: int, bracket: Bracket, one_pass: bool) -> str:
    sentences = []
    if bracket.cut_short:
        sentences.append(f"{bracket.why_stopped}, with {len(table)} of {count(asked, 'point')}.")
    sentences.append("The whole curve comes from one pass." if one_pass else "Each point is a solve of its own.")
    tally = ", ".join(f"{number} {status}" for status, number in table["status"].value_counts().items())
    if (table["status"] == "optimal").all() and len(table):
        sentences.append(f"Every point is optimal, to a gap of {bracket.tolerance:g}.")
    elif len(table):
        sentences.append(f"Of the points: {tally}.")
        if table["gap"].max() > bracket.tolerance:
            sentences.append(f"The widest gap to the bound on all policies is {100 * table['gap'].max():.2g}%.")
    return " ".join(sentences)
