"""What one step adds to a term, on average over its holding time."""

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria.term import Term
from riskmdp.model import Model

_TIE = 4 * np.finfo(float).eps


def judged_whole(term: Term) -> tuple[str, ...]:
    """The columns that the term does more with than add up. In a problem's model they have no sure part."""
    summed = term.per_time is None and term.measure not in ("downside", "semivariance", "product")
    return () if summed else term.columns


def step_amounts(model: Model, term: Term) -> tuple[Floats | None, Floats]:
    """The step's sure part by choice of the model, if it has one, and its drawn part by outcome."""
    return (None, step_values(model, term)) if judged_whole(term) else model.amounts(term.columns[0])


def step_values(model: Model, term: Term) -> Floats:
    """By outcome of the model: the signal, or for a downside measure the step's shortfall."""
    if term.column is not None and term.per_time is None and term.measure not in ("downside", "semivariance"):
        return model.column(term.column)
    lump, rate = lump_and_rate(model, term)
    duration = np.ones(len(lump)) if model.duration is None else model.duration
    if term.measure not in ("downside", "semivariance"):
        return np.asarray(lump + rate * duration)

    # The step is worse than its target by fixed + slope × time.
    fixed = term.side * (lump - term.target * (term.per == "step"))
    slope = term.side * (rate - term.target * (term.per == "time"))
    excess = fixed + slope * duration
    excess[np.abs(excess) <= _TIE * (np.abs(lump) + np.abs(rate * duration))] = 0  # 0.1 × 3 is not above 0.3
    values: Floats = np.where(excess > 0, 1.0, 0.0) if term.measure == "downside" else np.maximum(excess, 0) ** 2
    if model.shape is not None:
        drawn = np.isfinite(model.shape) & (slope != 0) & (duration > 0)
        values[drawn] = _over_gamma(term.measure, fixed[drawn], slope[drawn], duration[drawn], model.shape[drawn])
    return values


def lump_and_rate(model: Model, term: Term) -> tuple[Floats, Floats]:
    """By outcome of the model: what is paid at once, and what accrues per unit of time."""
    zeros = np.zeros(len(model.process.next_state))
    lump, rate = (zeros if name is None else model.column(name) for name in (term.column, term.per_time))
    return lump, rate


def accrues_over_random_time(model: Model, term: Term) -> bool:
    if term.per_time is None or model.shape is None:
        return False
    return bool((np.isfinite(model.shape) & (model.column(term.per_time) != 0)).any())


def _over_gamma(measure: str, fixed: Floats, slope: Floats, mean: Floats, shape: Floats) -> Floats:
    """P(X > 0) or E[(X⁺)²] for X = fixed + slope × T, where T is gamma with this mean and shape.

    X > 0 on one side of T = −fixed / slope. There E[Tⁿ; that side] is T's nth moment times the chance
    of that side under the shape raised by n.
    """
    from scipy.special import gammainc, gammaincc

    edge = np.maximum(-fixed / slope, 0) * shape / mean
    chance = [np.where(slope > 0, gammaincc(shape + n, edge), gammainc(shape + n, edge)) for n in range(3)]
    if measure == "downside":
        return chance[0]
    accrued = slope * mean
    square = fixed**2 * chance[0] + 2 * fixed * accrued * chance[1] + accrued**2 * (1 + 1 / shape) * chance[2]
    return np.asarray(np.maximum(square, 0))
