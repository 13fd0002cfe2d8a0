"""The further problems that a report solves. One that cannot be solved leaves a remark, and no number."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from riskmdp import doubts
from riskmdp.criteria import Criterion
from riskmdp.errors import Error, UnsupportedError
from riskmdp.evaluation import Distribution, Evaluation, evaluate
from riskmdp.policies import MarkovPolicy
from riskmdp.problem import Problem
from riskmdp.solution import Solution
from riskmdp.solvers.bracket import PolicyKind
from riskmdp.solving import solve
from riskmdp.studies.frontiers import Frontier, frontier
from riskmdp.studies.frontiers.attitudes import attitudes
from riskmdp.studies.frontiers.one_pass import in_one_pass
from riskmdp.studies.neutral import neutral_problem, risks, safer

_LEAST_SECONDS = 20.0  # for each further problem; or as long as the solve took, if that is more
_TOLERANCE = 1e-3  # finer than a plot shows
_POINTS = 7
_MOST_FRONTIERS = 3


@dataclass(frozen=True)
class Comparison:
    """The returned policy and the risk-neutral one, each scored on the other's problem."""

    neutral: Solution
    own: Evaluation  # the returned policy, on the neutral objective
    theirs: Evaluation  # the neutral policy, on the stated problem
    penalties: list[tuple[str, float, float]]  # each risk in the objective's sum, under those two policies


@dataclass
class Findings:
    comparison: Comparison | None = None
    totals: dict[str, Distribution] = field(default_factory=dict)
    frontiers: list[Frontier] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def findings_of(solution: Solution, show: Callable[[str], None]) -> Findings:
    """Ctrl-C skips whatever is left."""
    problem, found = solution.problem, Findings()
    if solution.status == "unbounded":
        return found
    seconds = max(_LEAST_SECONDS, solution.seconds)
    is_best = solution.details.simplicity is None  # beside the best policies, a short rule's own loss would mislead

    @contextmanager
    def attempt(what: str) -> Iterator[None]:
        show(f"report: {what}")
        try:
            with doubts.withheld():  # they would be about problems that the user never posed
                yield
        except Error as error:
            found.remarks.append(f"Left out: {what}. {error}")

    try:
        if solution.interrupted:
            raise KeyboardInterrupt
        if is_best and solution.policy is not None and (of_means := neutral_problem(problem)):
            with attempt("the comparison with the risk-neutral policy"):
                found.comparison = _comparison(solution, of_means, seconds)
        if solution.policy and problem.horizon != "average" and any(x.measure.is_of_total for x in problem.terms):
            with attempt("the distribution of the total"):
                found.totals["this policy"] = evaluate(problem, solution.policy).distribution()
                if found.comparison:
                    found.totals["risk-neutral"] = found.comparison.theirs.distribution()
        curves = min(len(problem.constraints), _MOST_FRONTIERS) or int(bool(attitudes(problem)))
        for position in range(curves * is_best):
            with attempt("the frontier"):
                found.frontiers.append(_frontier(solution, position, seconds / curves))
                if found.frontiers[-1].interrupted:
                    raise KeyboardInterrupt
    except KeyboardInterrupt:
        found.remarks.append("The work was interrupted, so this page may lack some comparisons and plots.")
    return found


def _comparison(solution: Solution, of_means: Problem, seconds: float) -> Comparison:
    assert solution.policy is not None
    neutral = solve(of_means, time_limit=seconds)
    if neutral.interrupted:
        raise KeyboardInterrupt
    if neutral.policy is None or neutral.status == "unbounded":
        raise UnsupportedError(f"With means in place of the measures of risk, the status is {neutral.status}.")
    problem, policies = solution.problem, (solution.policy, neutral.policy)
    penalties = []
    for place in risks(problem.objective) if len(problem.objective.terms) > 1 else ():
        risk = Criterion((replace(problem.objective.terms[place], weight=1.0),))
        own, theirs = (evaluate(problem.with_objective(risk, safer(risk)), policy).value for policy in policies)
        penalties.append((str(risk), own, theirs))
    return Comparison(neutral, evaluate(of_means, solution.policy), evaluate(problem, neutral.policy), penalties)


def _frontier(solution: Solution, position: int, seconds: float) -> Frontier:
    """Against a limit it is over all policies, where memory can matter: that is also the quicker curve to find."""
    problem = solution.problem
    own: PolicyKind | None = "markov" if isinstance(solution.policy, MarkovPolicy) else None
    if not problem.constraints:
        return frontier(problem, policy=own, points=_POINTS, time_limit=seconds)
    trace = partial(frontier, problem, constraint=position, tolerance=_TOLERANCE, time_limit=seconds)
    if not all(term.is_additive for term in problem.terms) or own is None:
        with suppress(UnsupportedError):
            return trace(policy="history", points=None if in_one_pass(problem) else _POINTS)
    return trace(policy=own, points=_POINTS)
