"""Nested CVaR, which has a Bellman equation of its own."""

from dataclasses import dataclass

from riskmdp.evaluation.tails import turned_total
from riskmdp.kernels.nested import tail_mean
from riskmdp.measures import NestedCVaR
from riskmdp.policies import MarkovPolicy
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.details import Details, Values
from riskmdp.solvers.method import Answer, Method
from riskmdp.solvers.tail.scope import fades, outside_scope
from riskmdp.solvers.tail.table import nested_optimum, nested_values


@dataclass(frozen=True)
class NestedRecursion(Method):
    """V_t(x) = min over actions of CVaR(step + discount · V_t+1).

    CVaR is concave in a mixture, so neither a coin nor memory does better than this table.
    """

    name = "nested-recursion"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if reason := outside_scope(problem, (NestedCVaR,), "nested CVaR"):
            return reason
        if problem.constraints:
            return "it takes no constraints, which the CVaR of the total does"
        return None if fades(problem, problem.terms[0]) else "it needs a finite horizon or a discount below 1"

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        (term,), process = problem.terms, problem.reduction.process
        total = turned_total(problem, term)
        try:
            table = nested_optimum(process, total, term.tail, problem.stages, bracket)
        except StoppedError:
            return Answer(None, message="The recursion had not finished.")
        values = Values(
            problem,
            lambda stage: term.side * table.value(stage),
            lambda stage: term.side * nested_values(process, total, term.tail, stage, table.value(stage + 1)),
            len(table.choices),
        )
        return Answer(
            MarkovPolicy.of(problem.reduction, table.rules(process)),
            tail_mean(table.value(0), total.start, term.tail),
            "The recursion is exact for nested CVaR: no policy does better.",
            details=Details(values=values),
        )
