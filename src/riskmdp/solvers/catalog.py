"""The one place that picks a method."""

from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.problem import Problem
from riskmdp.solvers import infinite, long_run, papers, programs
from riskmdp.solvers.blends.method import Budget
from riskmdp.solvers.bracket import PolicyKind
from riskmdp.solvers.evar.method import AversionSearch
from riskmdp.solvers.infinite.truncated import Truncated
from riskmdp.solvers.method import Method, first_able
from riskmdp.solvers.nested import NestedRecursion
from riskmdp.solvers.program_method import ProgramMethod
from riskmdp.text import option, quote, suggestion

_FINITE = (*programs.METHODS, *papers.METHODS)
_TAILS = (AversionSearch(), Budget(), NestedRecursion())

METHODS = (*_FINITE, *infinite.METHODS, *long_run.METHODS, *_TAILS)
"""In order of preference. A name stands more than once where it serves several kinds of problem.

To add a method, subclass `Method` and list it here: "auto" picks the first whose `refusal` is None.
"""


def choose(problem: Problem, policy: PolicyKind, method: str | Method) -> Method:
    """The method to run. If there is none, the refusal says why, and what would work."""
    if method == "auto":
        if (first := first_able(METHODS, problem, policy)) is None:
            raise UnsupportedError(f"No method covers this problem. {_nearest(problem, policy)}")
        return first
    if isinstance(method, ProgramMethod) and problem.horizon == "infinite":
        method = Truncated(method)
    asked = [method] if isinstance(method, Method) else [each for each in METHODS if each.name == method]
    if not asked:
        names = dict.fromkeys(["auto", *(each.name for each in METHODS)])
        raise ProblemError(f"There is no method {quote(method)}.{suggestion(method, names)}")
    for each in asked:
        if each.objection(problem, policy) is None:
            return each
    closest = next((each for each in asked if each in _family(problem)), asked[0])
    first = first_able(METHODS, problem, policy)
    instead = f"Use {quote(first.name)}, which is what 'auto' picks." if first else _nearest(problem, policy)
    raise UnsupportedError(
        f"Method {quote(closest.name)} does not apply: {closest.objection(problem, policy)}. {instead}"
    )


def _family(problem: Problem) -> tuple[Method, ...]:
    if problem.horizon == "average":
        return long_run.METHODS
    return _TAILS if not problem.has_program else _FINITE if problem.stages else infinite.METHODS


def _nearest(problem: Problem, policy: PolicyKind) -> str:
    other: PolicyKind = "markov" if policy == "history" else "history"
    if first_able(METHODS, problem, other):
        return f"It can be solved with {option('policy', other)}."
    reasons = [
        f"{quote(each.name)}, but {each.objection(problem, policy)}" for each in _family(problem) if each.automatic
    ]
    return f"The nearest are {'; '.join(reasons)}." if reasons else "Expectations over a finite horizon are covered."
