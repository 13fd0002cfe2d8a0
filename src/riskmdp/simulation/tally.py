"""What a sampled step adds to each term, as arrays for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.criteria import Term
from riskmdp.criteria.reduction import Reduction
from riskmdp.criteria.steps import lump_and_rate
from riskmdp.errors import ProblemError
from riskmdp.kernels.sampling import INDICATOR, PLAIN, SQUARE
from riskmdp.text import quote

FORMS = {"downside": INDICATOR, "semivariance": SQUARE}


@dataclass(frozen=True, eq=False)
class Tally:
    """A term's total counts visits for a visit, sums logarithms for a product, and is C otherwise."""

    clock: Floats  # (outcomes, 2): the holding time's mean and shape; no rows if every step takes 1
    amounts: Floats  # (outcomes, terms, 2): base and slope, as `step_value` takes them
    form: Offsets  # (terms,)
    discount: Floats  # (terms,)
    terminal: Floats  # (states, terms)

    @classmethod
    def of(cls, reduction: Reduction, terms: Sequence[Term]) -> "Tally":
        model, process = reduction.model, reduction.process
        clock = np.zeros((0, 2))
        if model.duration is not None and model.shape is not None:
            clock = np.column_stack([process.lift(model.duration), process.lift(model.shape, np.inf)])
        amounts, terminal = np.zeros((len(process.next_state), len(terms), 2)), np.zeros((process.size, len(terms)))
        discount = np.ones(len(terms))
        for position, term in enumerate(terms):
            base, slope = amounts[:, position].T
            if term.measure == "visit":
                terminal[:, position] = reduction.visited(term)
                base[:] = terminal[reduction.source, position]
            elif term.measure == "product":
                base[:] = _log_factors(reduction, term)
            else:
                total = reduction.total(term if term.measure in FORMS else replace(term, measure="mean"))
                base[:], terminal[:, position], discount[position] = total.step, total.terminal, total.discount
                _over_drawn_time(reduction, term, base, slope)
        return cls(clock, amounts, np.array([FORMS.get(term.measure, PLAIN) for term in terms]), discount, terminal)


def whole(value: object, name: str, least: int) -> int:
    """`value`, if it is a whole number from `least`. 2e6 is one."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ProblemError(f"{name} must be a whole number from {least}, not {quote(value)}.")
    return int(value)


def _log_factors(reduction: Reduction, term: Term) -> Floats:
    factor = reduction.process.lift(reduction.model.column(term.columns[0]), 1.0)
    if factor.min() < 0:
        raise ProblemError(
            f"The product of {quote(term.column)} has the factor {factor.min():g}; none may be negative."
        )
    with np.errstate(divide="ignore"):
        return np.log(factor)


def _over_drawn_time(reduction: Reduction, term: Term, base: Floats, slope: Floats) -> None:
    """Where the step depends on a random holding time, put its line in place of its mean."""
    model, process = reduction.model, reduction.process
    if model.shape is None:
        return
    lump, rate = lump_and_rate(model, term)
    if term.measure in FORMS:
        lump = term.side * (lump - term.target * (term.per == "step"))
        rate = term.side * (rate - term.target * (term.per == "time"))
    slope[:] = process.lift(np.where(np.isfinite(model.shape), rate, 0.0))
    base[:] = np.where(slope != 0, process.lift(lump), base)
