"""`simplify`: the best short rule that a search finds, and the proved price of its simplicity."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import cast

import pandas as pd

from riskmdp import clock
from riskmdp.errors import Error, LimitError, UnsupportedError
from riskmdp.evaluation import evaluate
from riskmdp.evaluation.score import Score
from riskmdp.measures.measure import whole
from riskmdp.policies import MarkovPolicy, Policy
from riskmdp.policies.features import FeatureLike
from riskmdp.policies.trees import Node, leaves_in_words
from riskmdp.problem import Problem
from riskmdp.progress import status_line
from riskmdp.solution import Solution
from riskmdp.solvers.bracket import Bracket, StoppedError
from riskmdp.solvers.details import Details
from riskmdp.solvers.method import Answer
from riskmdp.solving import judge, new_bracket, solve
from riskmdp.studies.rules.growth import Growth
from riskmdp.studies.rules.search import Mark
from riskmdp.studies.rules.space import Space

_MOST_LEAVES = 200
_PATIENCE = 6  # further leaves that gain nothing, after which no more are tried
_BOUND_SHARE, _TABLE_SHARE = 0.4, 0.2  # of a time limit
_ROUGH = 0.01  # the gap of a table that serves only to order the names of states


def simplify(
    problem: Problem,
    *,
    leaves: int = 8,
    features: Mapping[str, FeatureLike] | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Solution:
    """Find a short rule: a decision tree with at most this many `leaves`, which meets the problem's limits.

    The rule may test the state's variables (or else its label, as `state`), the `stage` of a finite
    horizon, and `features`. That maps further names to a function of the variables, or to a number for each state.
    `time_limit` (in seconds) or Ctrl-C ends the search early. Otherwise the same `seed` gives the same rule.

    In the solution, `value` comes from exact evaluation and `bound` holds for every policy, so `gap` is the proved
    price of simplicity. ``details.simplicity`` has the best rule of each smaller size too.

    `problem` gives the objective and the limits, and `progress` shows the size being tried. Returns a `Solution`
    whose policy prints as the rule.

    >>> warehouse = rm.examples.warehouse(room=20, sales=3, fee=15, horizon=6)
    >>> solution = rm.simplify(warehouse, leaves=2)
    >>> rule, loss = str(solution.policy), solution.gap
    """
    bracket = new_bracket(problem, "deterministic", None, time_limit, seed)
    leaves = whole(leaves, "leaves", 1, _MOST_LEAVES)
    space, growth = Space(problem, features), None
    if (optimum := _solved(problem, bracket, progress)) is not None:
        if optimum.status == "infeasible":
            return optimum
        bracket.interrupted = optimum.interrupted
        bracket.prove(-math.inf if optimum.bound is None else problem.sign * optimum.bound)
    if not features and space.needs_names:
        space.add_names(_good_table(problem, optimum, bracket))
    with status_line(progress) as show, bracket.hearing_interrupts(), clock.deadline(bracket.deadline):
        try:
            bracket.carry_on()
            if optimum is None:  # refuse at once what cannot even be scored
                evaluate(problem, space.look_up_table(space.table(space.takes[0], space.stages)))
            _grow(growth := Growth(space, bracket), leaves, bracket, show)
        except (StoppedError, clock.OverdueError):
            bracket.cut_short = True
    answer = _answer(growth, leaves, bracket)
    is_slack = optimum is not None and optimum.status != "optimal" and not bracket.closed
    if answer.policy and answer.bound is not None and is_slack:
        answer = replace(answer, message=f"{answer.message} Part of that gap may be slack in the bound.")
    return judge(problem, answer, "tree-search", bracket)


def _solved(problem: Problem, bracket: Bracket, progress: bool) -> Solution | None:
    """For its bound, which is on all policies anyway: allowing memory spares the search for the best table."""
    seconds = bracket.share(_BOUND_SHARE)
    for kind in ("history", "markov"):
        with suppress(LimitError, UnsupportedError):
            return solve(problem, policy=kind, time_limit=seconds, seed=bracket.seed, progress=progress)
    return None


def _good_table(problem: Problem, optimum: Solution | None, bracket: Bracket) -> Policy | None:
    if optimum is None or optimum.interrupted:
        return None
    if isinstance(optimum.policy, MarkovPolicy):
        return optimum.policy
    with suppress(LimitError, UnsupportedError):
        rough = solve(problem, policy="markov", tolerance=_ROUGH, time_limit=bracket.share(_TABLE_SHARE))
        bracket.interrupted = rough.interrupted
        return rough.policy
    return None


def _grow(growth: Growth, leaves: int, bracket: Bracket, show: Callable[[str], None]) -> None:
    for size in range(1, leaves + 1):
        so_far = f", value so far {growth.space.problem.sign * bracket.value:.7g}" * (bracket.incumbent is not None)
        show(f"simplify: {leaves_in_words(size)}{so_far}")
        with suppress(StoppedError):
            growth.grow(size)
        if bracket.cut_short:
            growth.check(size)
        if (best := growth.best(size)) is None:
            return
        tree, mark = best
        if _is_valid(growth, tree, mark):
            bracket.offer(float(mark.levels[0]), tree)
        stalled = size >= mark.leaves + _PATIENCE and not mark.misfits
        if bracket.cut_short or stalled or (bracket.incumbent is not None and bracket.closed):
            return


def _is_valid(growth: Growth, tree: Node, mark: Mark) -> bool:
    return not mark.misfits and not isinstance(result := growth.evaluation(tree), Error) and result.feasible


def _answer(growth: Growth | None, leaves: int, bracket: Bracket) -> Answer:
    bound = bracket.proved
    if growth is None or (best := growth.best(leaves)) is None:
        return Answer(None, bound, "No rule was ready. Allow more time.")
    (tree, mark), size = best, f"with at most {leaves_in_words(leaves)}"
    result, details = growth.evaluation(tree), Details(simplicity=_curve(growth, leaves, bracket, bound))
    remedy = "More leaves may give one, or in Python `features` that tell the states apart."
    if mark.misfits:
        return Answer(
            None, bound, f"No rule {size} was found that takes only allowed actions. {remedy}", details=details
        )
    if isinstance(result, Error):
        return Answer(None, bound, f"No rule {size} was found that can be evaluated. {result}", details=details)
    if not result.feasible:
        nearest = "; ".join(str(replace(each, met=True)) for each in result.constraints if not each.met)
        message = f"No rule {size} was found that meets the limits. The nearest has {nearest}. {remedy}"
        message += " So may a looser limit."
        return Answer(None, bound, message, nearest=mark.levels[1:].tolist(), details=details)
    if bound is None:
        proof = "No bound was proved for this problem, so what its simplicity costs is not known."
    elif bracket.verdict(float(mark.levels[0]), bound).status == "optimal":
        proof = "No policy of any kind does better."
    else:
        proof = "The bound holds for every policy, so the gap is the most that its simplicity can cost."
    values = result.value, *(cast(float, each.value) for each in result.constraints)
    message, scores = f"This is the best rule found {size}. {proof}", [Score(value, result.exact) for value in values]
    return Answer(growth.space.policy(tree), bound, message, scores=scores, details=details)


def _curve(growth: Growth, leaves: int, bracket: Bracket, bound: float | None) -> pd.DataFrame:
    """A row for each size at which a rule does better than every smaller one."""
    rows = []
    for tree, mark in dict(filter(None, map(growth.best, range(1, leaves + 1)))).items():
        if _is_valid(growth, tree, mark):
            gap = bracket.verdict(float(mark.levels[0]), bound).gap
            rows.append(
                (mark.leaves, growth.space.problem.sign * float(mark.levels[0]) + 0.0, gap, growth.space.policy(tree))
            )
    return pd.DataFrame(rows, columns=["leaves", "value", "gap", "policy"]).astype({"gap": float})
