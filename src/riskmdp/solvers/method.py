"""What a method is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import ClassVar

from riskmdp.errors import LimitError
from riskmdp.evaluation.score import Score
from riskmdp.model.process import SharedLawsError
from riskmdp.policies import Policy
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.details import Details

TOSSES_COINS = "its policy may toss a coin, so it needs policy='markov'"


@dataclass(frozen=True)
class Answer:
    """A method's result. The bound, prices and levels are turned so that less is better."""

    policy: Policy | None
    bound: float | None = None  # proved, over policies of every kind
    message: str = ""
    prices: Sequence[float | None] | None = None  # the fall in the objective per unit of slack: never negative
    infeasible: bool = False  # proved
    nearest: Sequence[float] | None = None  # without a policy: the constraints' levels closest to their limits
    scores: Sequence[Score] | None = None  # the policy's evaluation, in the user's sign, if the method has made it
    details: Details = field(default_factory=Details)
    guarantees: Sequence[float] | None = None  # by goal: the policy does no worse; for want of time to evaluate it
    markov_bound: float | None = None  # proved, over look-up tables of the kind that was asked for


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

    @abstractmethod
    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        """Why this method does not cover the problem, as in "it takes no constraints"; None if it does."""

    @abstractmethod
    def run(self, problem: Problem, bracket: Bracket) -> Answer: ...
