"""The two methods for the long run. They differ only in how they solve the optimality equation."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from riskmdp.dp.long_run.relative_values import Effort
from riskmdp.evaluation.long_run.rates import Rates, is_mean, without_rate
from riskmdp.evaluation.long_run.report import LongRun
from riskmdp.numerics.linear_systems import Strategy
from riskmdp.numerics.tolerances import GAIN_PRECISION
from riskmdp.policies import MarkovPolicy
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.details import Details
from riskmdp.solvers.long_run.constrained import best_within_limits
from riskmdp.solvers.long_run.unconstrained import best_entropic, best_mean
from riskmdp.solvers.long_run.without_coins import best_without_coins
from riskmdp.solvers.method import Answer, Method


@dataclass(frozen=True)
class LongRunMethod(Method):
    explicit: ClassVar[bool]

    def posed(self, problem: Problem) -> Problem:
        """Means work on shared laws, where every step takes one unit of time."""
        shares = problem.model.duration is None and all(is_mean(criterion) for criterion, _ in problem.criteria)
        return problem if shares else problem.spelled_out

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if problem.horizon != "average":
            return "it needs horizon='average'"
        criteria = [criterion for criterion, _ in problem.criteria]
        if term := next(filter(None, map(without_rate, criteria)), None):
            return f"{term} has no long-run rate, as mean, downside, semivariance and entropic have"
        if problem.constraints and not all(map(is_mean, criteria)):
            return "in the long run it takes constraints only among means, downside risks and semivariances"
        if len(problem.reduction.process.stages):
            return "in the long run it needs rows that are the same at every stage"
        first, *others = map(problem.reduction.start, problem.terms)
        if not all(np.array_equal(first, start) for start in others):
            return "in the long run it needs every term to have the same start"
        return None

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        tolerance = bracket.tolerance / 4 if self.explicit else min(bracket.tolerance / 4, GAIN_PRECISION)
        rates, strategy = Rates(problem), Strategy(should_stop=bracket.should_stop)
        effort = Effort(rates.resolution(problem.objective), tolerance, self.explicit, bracket.report, strategy)
        limited = best_without_coins if bracket.policy == "deterministic" else best_within_limits
        best = limited if problem.constraints else best_mean if is_mean(problem.objective) else best_entropic
        answer = best(rates, effort, bracket)
        policy = answer.labelled(problem.reduction)
        report = LongRun(problem, policy) if isinstance(policy, MarkovPolicy) and len(policy.rules) == 1 else None
        return replace(answer, policy=policy, details=Details(long_run=report))


@dataclass(frozen=True)
class LongRunPolicyIteration(LongRunMethod):
    """Evaluates each policy by sweeps while they converge fast, then by a Krylov method, then by sparse LU."""

    name = "policy-iteration"
    explicit = False


@dataclass(frozen=True)
class RelativeValueIteration(LongRunMethod):
    """Sweeps alone, made aperiodic. It needs little memory, and time in proportion to the mixing time."""

    name = "relative-value-iteration"
    automatic = False
    explicit = True
