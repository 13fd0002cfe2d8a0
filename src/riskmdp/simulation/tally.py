"""What a sampled step adds to each term, as arrays for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import LOG_ZERO
from riskmdp.criteria import Term
from riskmdp.criteria.reduction import Reduction
from riskmdp.criteria.steps import lump_and_rate
from riskmdp.kernels.sampling import INDICATOR, PLAIN, SQUARE
from riskmdp.measures.shortfall import Shortfall
from riskmdp.policies import Layer

_FORMS = {0: INDICATOR, 2: SQUARE}  # by the power of a shortfall


@dataclass(frozen=True, eq=False)
class Tally:
    """A term's total counts visits for a visit, sums logarithms for a product, and is C otherwise."""

    clock: Floats  # (outcomes, 2): the holding time's mean and shape; no rows if every step takes 1
    amounts: Floats  # (outcomes, terms, 2): base and slope, as `step_value` takes them
    form: Offsets  # (terms,)
    discount: Floats  # (terms,)
    terminal: Floats  # (states, terms)
    rate: float  # of discount, per unit of time
    sure: Floats | None  # (choices, terms): what is added to the base, where laws are shared

    @classmethod
    def of(cls, reduction: Reduction, terms: Sequence[Term]) -> "Tally":
        model, process = reduction.model, reduction.process
        clock = np.zeros((0, 2))
        if model.duration is not None and model.shape is not None:
            clock = np.column_stack([process.lift(model.duration), process.lift(model.shape, np.inf)])
        amounts, terminal = np.zeros((len(process.next_state), len(terms), 2)), np.zeros((process.size, len(terms)))
        discount, sure = np.ones(len(terms)), np.zeros((len(process.action), len(terms))) if process.sharing else None
        for position, term in enumerate(terms):
            base, slope = amounts[:, position].T
            total = reduction.total(term if term.is_additive or term.per_time is None else term.mean)
            base[:], terminal[:, position], discount[position] = total.drawn, total.terminal, total.discount
            if sure is not None:
                sure[:, position] = total.sure
            if term.measure.multiplies:
                base[base <= LOG_ZERO] = -np.inf
            elif term.columns:
                _over_drawn_time(reduction, term, base, slope)
        forms = [_FORMS[x.measure.power] if isinstance(x.measure, Shortfall) else PLAIN for x in terms]
        return cls(clock, amounts, np.array(forms), discount, terminal, reduction.discount_rate, sure)

    def on(self, layer: Layer) -> tuple[Offsets, Floats, Floats]:
        """Each edge's row in the other two, which are the clock and the whole amounts."""
        if self.sure is None:
            return layer.outcome, self.clock, self.amounts
        amounts = self.amounts[layer.outcome]
        amounts[:, :, 0] += self.sure[layer.by_edge(layer.choice)]
        return np.arange(len(amounts)), self.clock[layer.outcome] if len(self.clock) else self.clock, amounts

    def taken(self, choice: Offsets, outcome: Offsets, term: int) -> tuple[Floats, Floats]:
        """The base and the slope of these steps."""
        base, slope = self.amounts[outcome, term].T
        return base if self.sure is None else base + self.sure[choice, term], slope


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
