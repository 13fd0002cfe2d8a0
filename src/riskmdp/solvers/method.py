"""What a method is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeAlias

from riskmdp import clock
from riskmdp.criteria.reduction import Reduction
from riskmdp.errors import LimitError
from riskmdp.evaluation.score import Score
from riskmdp.evaluation.scoring import chain_of, evaluation_of, scores
from riskmdp.model.process import SharedLawsError
from riskmdp.policies import Controller, MarkovPolicy, Policy, Rule
from riskmdp.policies.plans import Plan
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.details import Details
from riskmdp.text import option

TOSSES_COINS = f"its policy may toss a coin, so it needs {option('policy', 'markov')}"

Draft: TypeAlias = Policy | Plan | Sequence[Rule]
"""A policy that need have no labels yet. It is written for the process of the problem that the method was posed."""


@dataclass(frozen=True)
class Answer:
    """A method's result. The bound, prices and levels are turned so that less is better."""

    policy: Draft | None
    bound: float | None = None  # proved, over policies of every kind
    message: str = ""
    prices: Sequence[float | None] | None = None  # the fall in the objective per unit of slack: never negative
    infeasible: bool = False  # proved
    nearest: Sequence[float] | None = None  # without a policy: the constraints' levels closest to their limits
    scores: Sequence[Score] | None = None  # the policy's evaluation, in the user's sign, if the method has made it
    details: Details = field(default_factory=Details)
    guarantees: Sequence[float] | None = None  # by goal: the policy does no worse; for want of time to evaluate it
    markov_bound: float | None = None  # proved, over look-up tables of the kind that was asked for

    def labelled(self, reduction: Reduction) -> Policy | None:
        """The policy, in the user's labels."""
        if isinstance(self.policy, Plan):
            return Controller.of(reduction, _in_time(reduction, self.policy))
        return MarkovPolicy.of(reduction, self.policy) if isinstance(self.policy, Sequence) else self.policy


def offer_if_feasible(problem: Problem, answer: Answer, bracket: Bracket) -> bool:
    """Evaluate the answer's policy, and offer it with its scores. Returns whether it became the incumbent."""
    if (policy := answer.labelled(problem.reduction)) is None:
        return False
    measured = scores(problem, chain_of(problem, policy))
    result, scored = evaluation_of(problem, measured), Answer(policy, prices=answer.prices, scores=measured)
    return result.feasible and bracket.offer(problem.sign * result.value, scored)


def _in_time(reduction: Reduction, plan: Plan) -> Plan:
    """The plan without its answers to the chance of ending that stands for a discount rate."""
    if not (by_decision := reduction.by_decision):
        return plan
    return replace(plan, stages=[replace(x, successor=x.successor[by_decision.own(x.choice)]) for x in plan.stages])


@dataclass(frozen=True)
class Method(ABC):
    """An algorithm with its settings.

    Give one to `solve` as its `method`.

    >>> solution = rm.solve(rm.examples.queue(horizon=3), method=rm.methods.MarkovSearch(kicks=5))
    """

    name: ClassVar[str]
    automatic: ClassVar[bool] = True  # whether method="auto" may pick it
    shares_laws: ClassVar[bool] = False  # whether it works on shared laws, or needs each choice's outcomes spelled out

    def posed(self, problem: Problem) -> Problem:
        """The form of the problem that `refusal` and `run` take."""
        return problem if self.shares_laws else problem.spelled_out

    def objection(self, problem: Problem, policy: PolicyKind) -> str | None:
        """As `refusal`, for a problem in any form. It is spelled out only if the method may then take it."""
        if problem.model.process.sharing:
            with suppress(SharedLawsError):
                if reason := self.refusal(problem, policy):
                    return reason
        try:
            return self.refusal(self.posed(problem), policy)
        except LimitError as error:
            return f"it needs more room. {error}".rstrip(".")
        except clock.OverdueError:  # there is no time to tell, so `answer` will be broken off too
            return None

    def answer(self, problem: Problem, bracket: Bracket) -> Answer:
        """As `run`, for a problem in any form, and with the policy labelled."""
        posed = self.posed(problem)
        answer = self.run(posed, bracket)
        return replace(answer, policy=answer.labelled(posed.reduction))

    @abstractmethod
    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        """Why this method does not cover the problem, as in "it takes no constraints"; None if it does."""

    @abstractmethod
    def run(self, problem: Problem, bracket: Bracket) -> Answer: ...


def first_able(methods: Iterable[Method], problem: Problem, policy: PolicyKind) -> Method | None:
    """The one that "auto" picks from these."""
    return next((each for each in methods if each.automatic and each.objection(problem, policy) is None), None)


def outside_expectations(problem: Problem, *, endless: bool = False) -> str | None:
    """The refusal of a method for expectations over a finite horizon, or over an `endless` one."""
    if endless and problem.horizon != "infinite":
        return "it needs horizon='infinite'"
    if not endless and problem.stages is None:
        return "it needs a finite horizon"
    return None if problem.has_program else f"it takes no {'blend of measures' if problem.is_blend else 'tail measure'}"


def outside_one_total(problem: Problem, *, endless: bool = False) -> str | None:
    """The same, where the method also takes only one total, which has a Bellman equation."""
    if problem.constraints:
        return "it takes no constraints"
    if reason := outside_expectations(problem, endless=endless):
        return reason
    return None if len(problem.program.objective.parts) == 1 else "the best action depends on the past in this sum"
