"""Weighted sums of terms, and limits on them."""

from dataclasses import dataclass, replace
from typing import Literal

from riskmdp.criteria.term import Term
from riskmdp.errors import ProblemError
from riskmdp.measures.measure import finite
from riskmdp.model.arguments import StateReader


@dataclass(frozen=True)
class Criterion:
    """A number that a policy earns. Criteria add up with weights; ``<=`` and ``>=`` make constraints.

    The methods of `Cost` and `Reward` make them. `terms` holds the measures in the sum, each with its weight.

    >>> cost = rm.Cost("cost")
    >>> print(0.5 * cost.mean() + 0.5 * cost.cvar(tail=0.05))
    0.5 * mean cost + 0.5 * CVaR cost (tail 0.05)
    """

    terms: tuple[Term, ...]

    __array_ufunc__ = None  # so that a NumPy number on the left defers to the methods below

    @property
    def is_plain(self) -> bool:
        """Whether it is one term without a weight, or a sum of expectations."""
        alone = len(self.terms) == 1 and self.terms[0].weight == 1
        return alone or all(term.measure.is_expectation for term in self.terms)

    def check_direction(self, sign: int) -> None:
        """Refuse a term that cannot be pushed the way that making `sign` × the criterion small pushes it."""
        for term in self.terms:
            direction = sign if term.weight > 0 else -sign
            if term.weight and (reason := term.measure.refusal(direction, self.is_plain)):
                raise ProblemError(f"{term}: {reason}.{' Here its weight is negative.' * (term.weight < 0)}")

    def read_by(self, reader: StateReader) -> "Criterion":
        """With labels in place of masks, vectors and Series."""
        named = any(not x.columns or x.initial is not None or x.terminal is not None for x in self.terms)
        return Criterion(tuple(term.read_by(reader) for term in self.terms)) if named else self

    def __add__(self, other: "Criterion") -> "Criterion":
        if not isinstance(other, Criterion):
            raise ProblemError(f"Only a criterion can be added to {self}, not {other!r}.")
        return Criterion(self.terms + other.terms)

    def __radd__(self, other: "Criterion | int") -> "Criterion":
        return self if other == 0 else self + other  # type: ignore[operator]  # `sum` starts from 0

    def __sub__(self, other: "Criterion") -> "Criterion":
        return self + -other

    def __mul__(self, weight: float) -> "Criterion":
        weight = finite(weight, "A weight")
        return Criterion(tuple(replace(term, weight=term.weight * weight) for term in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Criterion":
        return self * (1 / finite(divisor, "A divisor"))

    def __neg__(self) -> "Criterion":
        return self * -1

    def __le__(self, limit: float) -> "Constraint":
        return Constraint(self, "at_most", finite(limit, "A limit"))

    def __ge__(self, limit: float) -> "Constraint":
        return Constraint(self, "at_least", finite(limit, "A limit"))

    def __lt__(self, limit: float) -> "Constraint":
        raise ProblemError("A limit may be met exactly: use <= or >=, not < or >.")

    __gt__ = __lt__

    def __str__(self) -> str:
        words = ""
        for term in self.terms:
            sign = (" - " if words else "-") if term.weight < 0 else " + " * bool(words)
            words += f"{sign}{f'{abs(term.weight):g} * ' * (abs(term.weight) != 1)}{term}"
        return words

    def __repr__(self) -> str:
        return f"<Criterion: {self}>"


@dataclass(frozen=True)
class Constraint:
    """A limit on a criterion, made by ``criterion <= limit`` or ``criterion >= limit``.

    It holds the `criterion`, the `sense` of the comparison, and the `limit`.

    >>> (rm.Cost("lost").mean() <= 20).limit
    20.0
    """

    criterion: Criterion
    sense: Literal["at_most", "at_least"]
    limit: float

    @property
    def sign(self) -> int:
        """+1 where less is safer, −1 where more is."""
        return 1 if self.sense == "at_most" else -1

    def __bool__(self) -> bool:
        # Python reads `low <= criterion <= high` as `(low <= criterion) and (criterion <= high)`,
        # which would drop the first limit in silence.
        raise ProblemError("A constraint is not true or false. For two limits on a criterion, list two constraints.")

    def __str__(self) -> str:
        return f"{self.criterion} {self.sense.replace('_', ' ')} {self.limit:.10g}"

    def __repr__(self) -> str:
        return f"<Constraint: {self}>"
