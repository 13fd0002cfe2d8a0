"""Tail measures of the total. Within this file totals are turned, so that high is bad."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from riskmdp.channels import Channel
from riskmdp.criteria import Criterion, Term
from riskmdp.criteria.program import relative_gap
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation import finite, infinite
from riskmdp.evaluation.forward import WORK, distribution_of
from riskmdp.evaluation.remainder import cancellation, stages_that_count
from riskmdp.evaluation.score import Score
from riskmdp.kernels.nested import tail_mean, tail_means
from riskmdp.numerics.tolerances import FLOOR
from riskmdp.policies import Chain
from riskmdp.problem import Problem

_EXACT = 1e-9  # the relative gap between two bounds on a value, within which it counts as known
_KEPT_EDGES = 20_000_000  # of a chain whose layers are worth keeping between passes
_WORST = 1e150  # an aversion at which only the worst case counts
_FLAT = 1e-12  # of an EVaR: a premium log(1 / tail) / aversion below this has no more to give


def score(problem: Problem, chain: Chain, criterion: Criterion, sign: int, work: float = WORK) -> Score:
    (term,) = criterion.terms
    if term.measure == "evar":
        return entropic_value_at_risk(problem, chain, term)[0]
    total = turned_total(problem, term)
    if term.measure == "nested_cvar":
        return Score(sign * _nested(chain, total, problem.stages, term.tail))
    distribution = distribution_of(chain, total, problem.stages, work)
    low, high = (distribution.tail_mean if term.measure == "cvar" else distribution.value_at_risk)(term.tail)
    return Score(sign * high, relative_gap(high, low, problem.reduction.floor(criterion) / FLOOR) <= _EXACT)


def turned_total(problem: Problem, term: Term) -> Channel:
    """The term's total, as a cost."""
    total = problem.reduction.total(term)
    return total if term.side > 0 else -total


def entropic_of(term: Term, aversion: float) -> Criterion:
    """The entropic measure of the same total."""
    return Criterion((replace(term, measure="entropic", aversion=aversion, tail=1.0),))


def entropic_value_at_risk(problem: Problem, chain: Chain, term: Term) -> tuple[Score, float]:
    """EVaR, and the aversion that attains it: infinite where it is the worst case."""
    total, exact = turned_total(problem, term), []
    unit = problem.reduction.floor(Criterion((term,))) / FLOOR
    unit, largest = unit if unit > 1e-100 else 1.0, max(np.abs(total.step).max(), np.abs(total.terminal).max())
    if problem.stages is None and total.discount == 1:

        def entropic(aversion: float) -> float:
            value = infinite.score(problem, chain, entropic_of(term, min(aversion, _WORST / unit)), term.side)
            exact.append(value.exact)
            return term.side * value.value
    else:
        stages = stages_that_count(total, problem.stages)
        if problem.stages is None:
            total = replace(total, terminal=np.zeros(len(total.terminal)))
        if min(stages, chain.settled + 1) * len(chain.layer(min(stages, chain.settled) // 2).target) <= _KEPT_EDGES:
            chain = replace(chain, layer=cache(chain.layer))

        def entropic(aversion: float) -> float:
            if aversion == math.inf:
                return _worst(chain, total, stages)
            return finite.channel_values(chain, [replace(total, aversion=aversion)], stages)[0]

    value, aversion = _least_over_aversions(entropic, -math.log(term.tail), unit, largest)
    if aversion == math.inf and abs(value) < cancellation(total):
        value = 0.0
    return Score(term.side * value, all(exact)), aversion


def _least_over_aversions(
    entropic: Callable[[float], float], radius: float, unit: float, largest: float
) -> tuple[float, float]:
    """The least of entropic(a) + radius / a, and where. It is convex in 1 / a, so it has one valley.

    `unit` and `largest` are a typical step and the largest. Far below that one, rounding would hide the slope.
    """
    from scipy.optimize import minimize_scalar

    if not radius:
        return entropic(0.0), 0.0

    @cache
    def dual(position: float) -> float:
        aversion = math.exp(position) / unit
        return entropic(aversion) + radius / aversion

    def is_flat(position: float) -> bool:
        return radius * math.exp(-position) * unit < _FLAT * (abs(dual(position)) + unit)

    first = -round(math.log(max(1e-6 * largest / unit, 1)))
    middle, stride, farthest = first, 2, 36
    while middle > first - farthest and (dual(middle) == math.inf or dual(middle - stride) < dual(middle)):
        middle -= stride
    while not is_flat(middle) and dual(middle + stride) < dual(middle):
        middle += stride
    if not math.isfinite(dual(middle)):
        return dual(middle), 0.0
    if is_flat(middle) and abs((worst := entropic(math.inf)) - dual(middle)) <= 2 * _FLAT * (abs(dual(middle)) + unit):
        return worst, math.inf
    ceiling = dual(middle) + 1e3 * (abs(dual(middle)) + unit)  # for ∞, and rising, so that the search turns back
    found = minimize_scalar(
        lambda position: min(dual(position), ceiling + (position - middle) * abs(ceiling) / 100),
        bounds=(middle - stride, middle + stride),
        method="bounded",
        options={"xatol": 1e-6},
    )
    position = min(float(found.x), middle, key=dual)
    return dual(position), math.exp(position) / unit


def _worst(chain: Chain, total: Channel, stages: int) -> float:
    values = total.terminal[chain.layer(stages).state]
    for stage in reversed(range(stages)):
        layer = chain.layer(stage)
        following = total.step[layer.outcome] + total.discount * values[layer.target]
        values = np.maximum.reduceat(following, layer.start[:-1])
    return float(values[chain.enter(total.start) > 0].max())


def _nested(chain: Chain, total: Channel, horizon: int | None, tail: float) -> float:
    if horizon is None and total.discount == 1:
        raise UnsupportedError("Nested CVaR needs a finite horizon or a discount below 1.")
    stages = stages_that_count(total, horizon)
    values = total.terminal[chain.layer(stages).state] * (horizon is not None)
    for stage in reversed(range(stages)):
        layer = chain.layer(stage)
        following = total.step[layer.outcome] + total.discount * values[layer.target]
        values = tail_means(layer.start, following, layer.probability, tail)
    return tail_mean(values, chain.enter(total.start), tail)
