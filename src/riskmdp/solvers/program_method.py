"""Methods that work on a program's head, so that infinite horizons and tail measures can reuse them."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

from riskmdp.criteria.program import Program
from riskmdp.criteria.reduction import Reduction
from riskmdp.policies import Controller, MarkovPolicy, Policy, Rule
from riskmdp.policies.plans import Plan
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import Truncation, finite_truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.method import Answer, Method


@dataclass(frozen=True, eq=False)
class Found:
    """An `Answer` on a program: its policy includes its tail, and need have no labels yet."""

    policy: Policy | Plan | Sequence[Rule] | None
    values: Sequence[float] | None = None  # by goal: the policy does no worse; without one, the nearest to the limits
    bound: float | None = None
    prices: Sequence[float | None] | None = None
    infeasible: bool = False
    message: str = ""
    markov_bound: float | None = None

    def answer(self, reduction: Reduction) -> Answer:
        policy = self.policy
        if isinstance(policy, Plan):
            policy = Controller.of(reduction, _in_time(reduction, policy))
        elif isinstance(policy, Sequence):
            policy = MarkovPolicy.of(reduction, policy)
        nearest = self.values[1:] if policy is None and self.values is not None else None
        guarantees = None if policy is None else self.values
        answer = Answer(policy, self.bound, self.message, self.prices, self.infeasible, nearest)
        return replace(answer, guarantees=guarantees, markov_bound=self.markov_bound)


def _in_time(reduction: Reduction, plan: Plan) -> Plan:
    """The plan without its answers to the chance of ending that stands for a discount rate."""
    if not (by_decision := reduction.by_decision):
        return plan
    return replace(plan, stages=[replace(x, successor=x.successor[by_decision.own(x.choice)]) for x in plan.stages])


@dataclass(frozen=True)
class ProgramMethod(Method):
    @abstractmethod
    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        """As `refusal`, whatever the horizon."""

    @abstractmethod
    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Found:
        """Solve the head. It reads the future from `ending`, never from the program's horizon."""

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return outside_finite_expectations(problem) or self.uncovered(problem.program, policy)

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        program = problem.program
        return self.optimise(program, finite_truncation(program, bracket.tolerance), bracket).answer(problem.reduction)


def outside_finite_expectations(problem: Problem) -> str | None:
    if problem.stages is None:
        return "it needs a finite horizon"
    return None if problem.has_program else f"it takes no {'blend of measures' if problem.is_blend else 'tail measure'}"
