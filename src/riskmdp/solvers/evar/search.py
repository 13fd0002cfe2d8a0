"""The one search over intervals of the risk tolerance z."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

from riskmdp.criteria import Criterion, Term
from riskmdp.measures import EVaR
from riskmdp.numerics.tolerances import FLOOR, NARROWEST_RISK
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, StoppedError
from riskmdp.solvers.branching import Tree

_MOST_SPLITS = 1_000
_LARGEST = 1e303  # z


class Subject(NamedTuple):
    """The one EVaR of a problem."""

    problem: Problem
    place: int  # 0 for the objective, then each constraint
    term: Term

    @classmethod
    def of(cls, problem: Problem) -> "Subject":
        terms = enumerate(criterion.terms[0] for criterion, _ in problem.criteria)
        return cls(problem, *next((place, term) for place, term in terms if isinstance(term.measure, EVaR)))

    @property
    def radius(self) -> float:
        return -math.log(self.term.tail)

    @property
    def unit(self) -> float:
        """A typical step, which is where the search for z begins."""
        typical = self.problem.reduction.floor(Criterion((self.term,))) / FLOOR
        return min(typical, _LARGEST) if typical > 1e-100 else 1.0

    @property
    def fades(self) -> bool:
        """Whether a horizon or a discount limits how much the total can gain."""
        return self.problem.stages is not None or self.term.discount_under(self.problem.discount) < 1

    def alone(self) -> "Subject":
        """The problem of making this EVaR as safe as it can be."""
        return Subject(self.problem.with_objective(self.problem.criteria[self.place][0], self.term.side), 0, self.term)


class AversionOracle(ABC):
    """Bounds the policies whose own z is in an interval, and offers the bracket an `Answer` for each that it finds."""

    def __init__(self, subject: Subject, bracket: Bracket) -> None:
        self.subject, self.bracket, self.splits = subject, bracket, 0

    @abstractmethod
    def bound(self, low: float, high: float) -> float:
        """`high` may be infinite."""

    def before_split(self, low: float, middle: float, high: float) -> None:  # noqa: B027
        """A chance to look for policies."""

    def search(self) -> None:
        """Split the interval with the lowest bound until the bracket closes. With a tail of 1, only z = ∞ counts."""
        with suppress(StoppedError):
            tree = Tree((0.0, math.inf), self.bound(0.0, math.inf), self._halves)
            tree.grow(self.bracket, lambda: self.splits >= _MOST_SPLITS or not self.subject.radius)

    def _halves(self, ends: tuple[float, float]) -> list[tuple[float, tuple[float, float]]]:
        """Outward from a typical step by factors of 4, and then by ever greater ones, so that any scale is near."""
        (low, high), unit = ends, self.subject.unit
        if high == math.inf:
            middle = min(low * max(4, low / unit / 16), _LARGEST) if low else unit
        else:
            middle = (
                math.sqrt(low) * math.sqrt(high) if low else max(high / max(4, unit / high / 16), NARROWEST_RISK * unit)
            )
        if not low * (1 + NARROWEST_RISK) < middle < high:
            return []
        self.before_split(low, middle, high)
        self.splits += 1
        return [(self.bound(*half), half) for half in ((low, middle), (middle, high))]
