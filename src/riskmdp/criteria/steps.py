"""What one step adds to a term, on average over its holding time."""

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria.term import Term
from riskmdp.measures.measure import Steps
from riskmdp.model import Model


def judged_whole(term: Term) -> tuple[str, ...]:
    """The columns that the term does more with than add up. In a problem's model they have no sure part."""
    summed = term.per_time is None and not term.measure.judges_steps and not term.measure.multiplies
    return () if summed else term.columns


def step_amounts(model: Model, term: Term) -> tuple[Floats | None, Floats]:
    """The step's sure part by choice of the model, if it has one, and its drawn part by outcome."""
    return (None, step_values(model, term)) if judged_whole(term) else model.amounts(term.columns[0])


def step_values(model: Model, term: Term) -> Floats:
    """By outcome of the model: the signal, or what the measure makes of it if it judges steps."""
    lump_sum = np.zeros(len(model.process.next_state)) if term.column is None else model.column(term.column)
    rate = None if term.per_time is None else model.column(term.per_time)
    return term.measure.steps(Steps(lump_sum, rate, model.duration, model.shape))


def lump_and_rate(model: Model, term: Term) -> tuple[Floats, Floats]:
    """By outcome of the model: what is paid at once, and what accrues per unit of time."""
    zeros = np.zeros(len(model.process.next_state))
    lump_sum, rate = (zeros if name is None else model.column(name) for name in (term.column, term.per_time))
    return lump_sum, rate


def accrues_over_random_time(model: Model, term: Term) -> bool:
    if term.per_time is None or model.shape is None:
        return False
    return bool((np.isfinite(model.shape) & (model.column(term.per_time) != 0)).any())
