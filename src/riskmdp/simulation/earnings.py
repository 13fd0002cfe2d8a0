"""What a sampled step adds to each term, as arrays for the kernels on a model, and as functions on a simulator."""

import sys
from collections.abc import Callable, Hashable, Sequence
from math import expm1, inf, log

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import LOG_ZERO
from riskmdp.criteria import Term
from riskmdp.criteria.reduction import Reduction
from riskmdp.criteria.steps import lump_and_rate
from riskmdp.errors import ProblemError
from riskmdp.kernels.sampling import INDICATOR, PLAIN, SQUARE, Earnings
from riskmdp.measures.measure import Steps
from riskmdp.measures.shortfall import Shortfall
from riskmdp.model.simulators import Step
from riskmdp.text import quote

_FORMS = {0: INDICATOR, 2: SQUARE}  # by the power of a shortfall


def earnings_of(reduction: Reduction, terms: Sequence[Term]) -> Earnings:
    model, process = reduction.model, reduction.process
    clock = np.zeros((0, 2))
    if model.duration is not None and model.shape is not None:
        clock = np.column_stack([process.lift(model.duration), process.lift(model.shape, np.inf)])
    totals = [reduction.total(term if term.is_additive or term.per_time is None else term.mean) for term in terms]
    amounts = np.zeros((len(process.next_state), len(terms), 2))
    for term, total, (base, slope) in zip(terms, totals, amounts.transpose(1, 2, 0), strict=True):
        base[:] = total.drawn
        if term.measure.multiplies:
            base[base <= LOG_ZERO] = -np.inf
        elif term.columns:
            _over_drawn_time(reduction, term, base, slope)
    return Earnings(
        clock,
        amounts,
        np.column_stack([np.zeros(0) if total.sure is None else total.sure for total in totals]),
        np.array([_FORMS[x.measure.power] if isinstance(x.measure, Shortfall) else PLAIN for x in terms]),
        np.array([total.discount for total in totals], float),
        np.column_stack([total.terminal for total in totals]),
        reduction.discount_rate,
    )


def base_and_slope(earnings: Earnings, choice: Offsets, outcome: Offsets, term: int) -> tuple[Floats, Floats]:
    """Those of these steps, with their sure parts."""
    base, slope = earnings.amounts[outcome, term].T
    return base + earnings.sure[choice, term] if len(earnings.sure) else base, slope


def _over_drawn_time(reduction: Reduction, term: Term, base: Floats, slope: Floats) -> None:
    """Where a step depends on a random holding time, or is discounted through it, use its line, not its mean."""
    model, process = reduction.model, reduction.process
    if model.shape is None or (term.per_time is None and not term.measure.judges_steps):
        return
    lump, rate = lump_and_rate(model, term)
    if isinstance(term.measure, Shortfall):
        lump, rate = term.measure.line(lump, rate)
    slope[:] = process.lift(np.where(np.isfinite(model.shape) | bool(reduction.discount_rate), rate, 0.0))
    base[:] = np.where(slope != 0, process.lift(lump), base)


def step_function(term: Term, rate: float = 0.0) -> Callable[[Step], float]:
    """What a simulator's step adds to the term's total, as `Earnings` defines that, at this discount rate."""
    column, per_time, inside = term.column, term.per_time, {str(state) for state in term.states}

    def amount(step: Step) -> float:
        lump = 0.0 if column is None else step.signals[column]
        span = -expm1(-rate * step.duration) / rate if rate else step.duration
        return lump if per_time is None else lump + step.signals[per_time] * span

    def judged(step: Step) -> float:
        value = float(term.measure.steps(Steps(np.array([amount(step)]), None, np.array([step.duration])))[0])
        return value if value < sys.float_info.max else inf  # the largest double stands for any larger

    def log_factor(step: Step) -> float:
        if (factor := amount(step)) < 0:
            raise ProblemError(f"The product of {quote(column)} has the factor {factor:g}; none may be negative.")
        return log(factor) if factor else -inf

    if not term.columns:
        return lambda step: str(step.next_state) in inside
    return judged if term.measure.judges_steps else log_factor if term.measure.multiplies else amount


def terminal_function(term: Term) -> Callable[[Hashable], float]:
    values = {str(state): value for state, value in (term.terminal or {}).items()}
    return lambda state: values.get(str(state), 0.0)
