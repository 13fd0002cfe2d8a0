"""One measure of one signal: the unit that criteria are summed from."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

from riskmdp.errors import ProblemError
from riskmdp.model.model import Start
from riskmdp.text import listing, printable, quote

EXPECTATIONS = ("mean", "exponential", "downside", "semivariance", "product", "visit")
TAIL_MEASURES = ("cvar", "var", "evar", "nested_cvar")
PARAMETER = {
    "mean": None,
    "entropic": "aversion",
    "exponential": "coefficient",
    "downside": "target",
    "semivariance": "target",
    **dict.fromkeys(TAIL_MEASURES, "tail"),
}
"""The measures of a cost or a reward, and the key that each one needs."""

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
    """Only the fields that the measure uses are set."""

    measure: str
    column: str | None = None
    side: int = 1  # +1 for a cost, which is bad when high; −1 for a reward
    weight: float = 1.0
    aversion: float = 0.0
    tail: float = 1.0
    coefficient: float = 0.0
    target: float = 0.0
    per: Literal["step", "time"] = "step"
    states: tuple[Hashable, ...] = ()
    terminal: Mapping[Any, float] | None = None
    per_time: str | None = None
    discount: float | None = None
    initial: Start | None = None

    @property
    def is_expectation(self) -> bool:
        return self.measure in EXPECTATIONS

    @property
    def is_additive(self) -> bool:
        """Whether this is the mean of a sum over the steps."""
        return self.measure in ("mean", "downside", "semivariance") or (
            self.measure == "entropic" and not self.aversion
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in (self.column, self.per_time) if name is not None)

    def __str__(self) -> str:
        """The term in words, without its weight."""
        if self.measure == "visit":
            words = f"chance of visiting {listing(self.states, 3)}"
        else:
            parts = [self.column] * (self.column is not None) + [f"{self.per_time} per time"] * bool(self.per_time)
            name = {"cvar": "CVaR", "var": "VaR", "evar": "EVaR", "nested_cvar": "nested CVaR"}
            words = f"{name.get(self.measure, self.measure)} {printable(' + '.join(map(str, parts)))}"
        key = PARAMETER.get(self.measure)
        settings = [f"{key} {getattr(self, key):g}{' per time' * (self.per == 'time')}"] if key else []
        if self.discount is not None:
            settings.append(f"discount {self.discount:g}")
        if self.initial is not None:
            settings.append("own start" if isinstance(self.initial, Mapping) else f"from {quote(self.initial)}")
        return f"{words} ({', '.join(settings)})" if settings else words


def finite(value: object, name: str) -> float:
    """`value` as a float, if it is a finite number."""
    try:
        if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise ProblemError(f"{name} must be a finite number, not {quote(value)}.")


def discount_factor(value: object) -> float:
    discount = finite(value, "discount")
    if not 0 <= discount <= 1:
        raise ProblemError(f"discount must be from 0 to 1, not {discount:g}. For an interest rate r, use 1 / (1 + r).")
    return discount
