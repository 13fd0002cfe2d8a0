"""One measure of one signal: the unit that criteria are summed from."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from riskmdp.errors import ProblemError
from riskmdp.measures import Entropic, Mean, Measure
from riskmdp.measures.measure import finite
from riskmdp.measures.tail import TailMeasure
from riskmdp.model.arguments import StateReader
from riskmdp.model.rows import Start
from riskmdp.text import listing, printable, quote

AMBIGUOUS_KEYS = {
    "alpha": "For a confidence level such as 0.95, use tail = 1 − alpha; for a tail such as 0.05, tail = alpha.",
    "confidence": "Use tail = 1 − confidence: a confidence of 0.95 is tail = 0.05.",
    "beta": "For E[exp(beta × cost)] or E[exp(−beta × reward)], use aversion = beta; for a discount factor, "
    "discount = beta; for a confidence level, tail = 1 − beta.",
    "gamma": "For E[exp(gamma × cost)], use aversion = gamma, and for E[exp(gamma × reward)], aversion = −gamma; "
    "for a discount factor, discount = gamma.",
}
"""Names that mean different things in different books, and how to convert each."""


@dataclass(frozen=True)
class Term:
    """A measure, and what it is taken of: a column, a per_time column or both, or else the visits to `states`."""

    measure: Measure
    column: str | None = None
    weight: float = 1.0
    states: tuple[Hashable, ...] = ()
    terminal: Mapping[Any, float] | None = None
    per_time: str | None = None
    discount: float | None = None
    initial: Start | None = None

    @property
    def side(self) -> int:
        """+1 for a cost, which is bad when high; −1 for a reward."""
        return self.measure.side

    @property
    def aversion(self) -> float:
        return self.measure.aversion if isinstance(self.measure, Entropic) else 0.0

    @property
    def tail(self) -> float:
        return self.measure.tail if isinstance(self.measure, TailMeasure) else 1.0

    @property
    def is_additive(self) -> bool:
        return self.measure.is_additive

    @property
    def mean(self) -> "Term":
        """The mean of the same signal."""
        return replace(self, measure=Mean(side=self.side))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in (self.column, self.per_time) if name is not None)

    def discount_under(self, default: float) -> float:
        """Its own discount, or else the problem's. A product or a visit has none."""
        if not self.measure.is_of_total:
            return 1.0
        return default if self.discount is None else self.discount

    def read_by(self, reader: StateReader) -> "Term":
        """With labels in place of masks, vectors and Series, which mean nothing until they meet a model."""
        return replace(
            self,
            states=() if self.columns else reader.subset(self.states, "visit"),
            initial=reader.start(self.initial),
            terminal=None if self.terminal is None else terminal_values(reader.by_state(self.terminal, "terminal")),
        )

    def __str__(self) -> str:
        """The term in words, without its weight."""
        parts = [self.column] * (self.column is not None) + [f"{self.per_time} per time"] * bool(self.per_time)
        subject = printable(" + ".join(map(str, parts))) if parts else listing(self.states, 3)
        words, settings = f"{self.measure.title or self.measure.name} {subject}", self.measure.settings()
        if self.discount is not None:
            settings.append(f"discount {self.discount:g}")
        if self.initial is not None:
            settings.append("own start" if isinstance(self.initial, Mapping) else f"from {quote(self.initial)}")
        return f"{words} ({', '.join(settings)})" if settings else words


def terminal_values(given: Mapping[Any, Any]) -> dict[Any, float]:
    if given and all(isinstance(value, bool) for value in given.values()):
        raise ProblemError("terminal gives a value to each state. For the states where a run ends, use `absorbing`.")
    return {state: finite(value, f"The terminal value of {quote(state)}") for state, value in given.items()}


def discount_factor(value: object) -> float:
    discount = finite(value, "discount")
    if not 0 <= discount <= 1:
        raise ProblemError(f"discount must be from 0 to 1, not {discount:g}. For an interest rate r, use 1 / (1 + r).")
    return discount
