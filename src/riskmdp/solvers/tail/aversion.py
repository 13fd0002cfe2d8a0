"""EVaR, by branch and bound on the aversion."""

import math
from dataclasses import dataclass, replace

from riskmdp.evaluation.scoring import chain_of
from riskmdp.evaluation.tails import entropic_value_at_risk
from riskmdp.measures import EVaR
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.details import Details
from riskmdp.solvers.method import Answer, Method
from riskmdp.solvers.tail import entropic
from riskmdp.solvers.tail.scope import outside_scope, tail_term
from riskmdp.solvers.tail.tangents import is_plain, solve_plain


@dataclass(frozen=True)
class AversionSearch(Method):
    """At each aversion an EVaR is an entropic criterion plus a constant, and the aversions are searched."""

    name = "aversion-search"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return outside_scope(problem, (EVaR,), "EVaR") or (
            None if is_plain(problem) else entropic.refusal(problem, policy)
        )

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        try:
            answer = solve_plain(problem, bracket) if is_plain(problem) else entropic.search(problem, bracket)
        except StoppedError:
            return Answer(None, message="The first recursion had not finished.")
        if answer.policy is None:
            return answer
        score, aversion = entropic_value_at_risk(problem, chain_of(problem, answer.policy), tail_term(problem)[1])
        amounts = "its worst case" if aversion == math.inf else f"an aversion of {aversion:.4g}"
        return replace(
            answer,
            message=answer.message + f" The policy's EVaR amounts to {amounts}." * math.isfinite(score.value),
            scores=None if problem.constraints else [score],
            details=Details(aversion=aversion),
        )
