"""The long-run rate of a chain, whatever its policy remembers."""

import math
from dataclasses import replace

import numpy as np

from riskmdp.criteria import Criterion, Term
from riskmdp.dp.long_run.growth import least_growth
from riskmdp.dp.long_run.means import least_gains
from riskmdp.dp.long_run.relative_values import Effort
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation.long_run.rates import Rates, is_mean, without_rate
from riskmdp.evaluation.long_run.settled import Settled
from riskmdp.evaluation.score import Score
from riskmdp.measures import Bounds
from riskmdp.numerics.tolerances import EPSILON, EXACT_GAIN, GAIN_OF_FLOOR
from riskmdp.policies import Chain
from riskmdp.problem import Problem


def score(problem: Problem, chain: Chain, criterion: Criterion, sign: int) -> Score:
    if term := without_rate(criterion):
        raise UnsupportedError(
            f"{term} has no long-run rate. With horizon='average', use mean, downside, semivariance or entropic."
        )
    rates, floor = Rates(problem), problem.reduction.floor(criterion)
    resolution = rates.resolution(criterion)
    if not is_mean(criterion):
        return between(*_entropic(rates, chain, criterion.terms[0], sign, Effort(resolution)), sign, floor)
    by_start: dict[bytes, list[Term]] = {}
    for term in criterion.terms:
        by_start.setdefault(problem.reduction.start(term).tobytes(), []).append(term)
    bounds = [_mean(rates, chain, Criterion(tuple(terms)), sign, resolution) for terms in by_start.values()]
    lower, upper = map(sum, zip(*bounds, strict=True))
    return between(lower, upper, sign, floor)


def between(lower: float, upper: float, sign: int, floor: float) -> Score:
    """From bounds on `sign` × a policy's value."""
    if upper - lower <= max(EXACT_GAIN * min(abs(lower), abs(upper)), 10 * GAIN_OF_FLOOR * floor) < np.inf:
        return Score(0.0 if lower <= 0 <= upper else sign * (lower / 2 + upper / 2))
    return Score(sign * upper, exact=False)


def _mean(rates: Rates, chain: Chain, criterion: Criterion, sign: int, resolution: float) -> tuple[float, float]:
    settled = Settled.of(chain, rates.problem.reduction.start(criterion.terms[0]))
    # With weights that sum to at most 1, no step passes the largest double. A power of 2 changes no digit.
    unit = 2.0 ** max(math.frexp(sum(abs(term.weight) for term in criterion.terms) * (1 - EPSILON))[1], 0)
    scaled = Criterion(tuple(replace(term, weight=term.weight / unit) for term in criterion.terms))
    gains = least_gains(rates.mean(scaled, sign, settled), Effort(resolution / unit))
    return Bounds(*gains.over(settled.start)).scaled(unit)


def _entropic(rates: Rates, chain: Chain, term: Term, sign: int, effort: Effort) -> tuple[float, float]:
    settled = Settled.of(chain, rates.problem.reduction.start(term))
    equation = rates.entropic(term, sign, settled)
    growth = least_growth(equation, settled.start > 0, effort)
    bounds = np.array([growth.lower, growth.upper])
    if len(equation.timing):  # even a holding time that is met only once must have a finite generating function
        once = settled.earlier & (rates.duration > 0)
        rate = equation.side * sign * rates.accruing(term)[once]
        edge = (rate - rates.shape[once] / (abs(equation.aversion) * rates.duration[once])).max(initial=-np.inf)
        bounds = equation.side * np.maximum(equation.side * bounds, edge)
    return float(bounds[0]), float(bounds[1])
