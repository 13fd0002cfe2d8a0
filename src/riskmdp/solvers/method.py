"""What a method is given, and what it gives back."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, TypeAlias

from riskmdp.evaluation.score import Score
from riskmdp.policies import Policy
from riskmdp.problem import Problem
from riskmdp.solvers.details import Details

PolicyKind: TypeAlias = Literal["markov", "history"]


@dataclass
class Run:
    """The settings and the clock of one solve. Values that pass through it are turned: less is better."""

    policy: PolicyKind
    tolerance: float
    seed: int = 0
    time_limit: float | None = None
    listener: Callable[[float | None, float | None], None] | None = None
    began: float = field(default_factory=time.perf_counter)
    interrupted: bool = False
    cut_short: bool = False  # whether a method was told to stop
    parent: "Run | None" = None
    trace: list[tuple[float, float | None, float | None]] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def should_stop(self) -> bool:
        """Ask often. Once this is true, return the best answer so far."""
        late = self.time_limit is not None and self.seconds >= self.time_limit
        if (self.parent is not None and self.parent.should_stop()) or self.interrupted or late:
            self.cut_short = True
        return self.cut_short

    def part(self, policy: PolicyKind, tolerance: float, time_limit: float | None) -> "Run":
        """The run of a method that serves this one with a bound. It has the same clock, and stops when this does."""
        return Run(
            policy, tolerance, self.seed, time_limit, lambda _, bound: self.report(None, bound), self.began, parent=self
        )

    def report(self, value: float | None = None, bound: float | None = None) -> None:
        """Record progress, for the trace and the terminal."""
        self.trace.append((self.seconds, value, bound))
        if self.listener:
            self.listener(value, bound)


@dataclass(frozen=True)
class Answer:
    """A method's result. The bound, prices and levels are turned so that less is better."""

    policy: Policy | None
    bound: float | None = None  # proved, over policies of every kind
    message: str = ""
    prices: Sequence[float | None] | None = None  # the fall in the objective per unit of slack: never negative
    infeasible: bool = False  # proved
    nearest: Sequence[float] | None = None  # without a policy: the constraints' levels closest to their limits
    scores: Sequence[Score] | None = None  # only where computing the policy *is* its exact evaluation
    details: Details = field(default_factory=Details)


@dataclass(frozen=True)
class Method(ABC):
    """An algorithm with its settings."""

    name: ClassVar[str]
    automatic: ClassVar[bool] = True  # whether method="auto" may pick it

    @abstractmethod
    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        """Why this method does not cover the problem, as in "it takes no constraints"; None if it does."""

    @abstractmethod
    def run(self, problem: Problem, run: Run) -> Answer: ...
