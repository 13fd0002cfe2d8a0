"""From the totals of independent runs to a criterion's estimate and interval.

To first order every estimate but VaR is a mean over runs of an *influence*. The spread of the influences
gives the interval, and their difference run by run gives that of a comparison.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special

from riskmdp.arrays import Floats
from riskmdp.criteria import Criterion, Term
from riskmdp.simulation.growth import growth

HANDFUL = 30  # with fewer runs than this behind it, an interval is not to be trusted
_FEW_FOR_A_SPREAD = 15
_RESAMPLES = 400


@dataclass(frozen=True)
class Estimate:
    """A criterion as the runs saw it, with a confidence interval."""

    name: str
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.name} = {self.value:.6g}, from {self.low:.6g} to {self.high:.6g}"


@dataclass(frozen=True, eq=False)
class Statistic:
    value: float
    influence: Floats  # (runs,)
    support: float = math.inf  # how many runs it rests on, in effect, where that may be few
    interval: Callable[[float], tuple[float, float]] | None = None  # by level, where one better than Student's exists
    resampled: Callable[[np.ndarray], float] | None = None  # its value on these runs, where it has no influence

    def estimate(self, name: str, level: float) -> Estimate:
        if self.interval is not None:
            return Estimate(name, self.value + 0.0, *self.interval(level))
        runs = len(self.influence)
        size = float(np.abs(self.influence).max())
        spread = size * float((self.influence / size).std(ddof=1)) if 0 < size < math.inf else size
        half = float(special.stdtrit(runs - 1, (1 + level) / 2)) * spread / math.sqrt(runs)
        if math.isinf(half):
            return Estimate(name, self.value, -math.inf, math.inf)
        return Estimate(name, self.value + 0.0, self.value - half, self.value + half)

    def scaled(self, factor: float) -> "Statistic":
        interval, resampled = self.interval, self.resampled

        def ends(level: float) -> tuple[float, float]:
            assert interval is not None
            low, high = sorted(factor * end + 0.0 for end in interval(level))
            return low, high

        return Statistic(
            factor * self.value,
            factor * self.influence,
            self.support,
            interval and ends,
            resampled and (lambda runs: factor * resampled(runs)),
        )

    def less(self, other: "Statistic") -> "Statistic":
        """The difference on the same runs."""
        with np.errstate(invalid="ignore"):
            difference = Statistic(self.value - other.value, self.influence - other.influence)
        if self.resampled is None or other.resampled is None:
            return difference
        random, runs = np.random.default_rng(0), len(self.influence)
        draws = (random.integers(runs, size=runs) for _ in range(_RESAMPLES))
        gaps = [self.resampled(draw) - other.resampled(draw) for draw in draws]

        def ends(level: float) -> tuple[float, float]:
            low, high = np.quantile(gaps, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf").tolist()
            return low, high

        return replace(difference, interval=ends)


def of_criterion(criterion: Criterion, parts: Sequence[Statistic]) -> Statistic:
    """From the statistic of each term."""
    weighted = [part.scaled(term.weight) for term, part in zip(criterion.terms, parts, strict=True) if term.weight]
    if len(weighted) == 1:
        return weighted[0]
    with np.errstate(invalid="ignore"):
        influence = sum((part.influence for part in weighted), np.zeros(len(parts[0].influence)))
    support = min((part.support for part in weighted), default=math.inf)
    return Statistic(sum(part.value for part in weighted), influence, support)


def of_term(term: Term, totals: Floats) -> Statistic:
    """From each run's total, as `Tally` defines it."""
    if term.is_additive:
        return _mean(totals)
    if term.measure == "visit":
        return _chance(totals > 0)
    if term.measure in ("product", "exponential"):
        return _exponential(totals if term.measure == "product" else term.coefficient * totals)
    if term.measure == "entropic":
        return _entropic(term.side * totals, term.aversion).scaled(term.side)
    if term.measure == "nested_cvar":
        return _unknown(len(totals))
    return {"var": _var, "cvar": _cvar, "evar": _evar}[term.measure](term.side * totals, term.tail).scaled(term.side)


def of_transitions(term: Term, steps: pd.DataFrame, runs: int) -> Statistic:
    """The long-run entropic rate: that of each recurrent class, and then the worst."""
    found = [growth(part, term.side, term.aversion, runs) for _, part in steps.groupby("class")]
    if not found or None in found:
        return _unknown(runs)
    worst = max(filter(None, found), key=lambda each: term.aversion * each.rate)
    return Statistic(worst.rate, runs * worst.by_run, _support(worst.weights)).scaled(term.side)


def _unknown(runs: int) -> Statistic:
    return Statistic(math.nan, np.full(runs, math.nan))


def _mean(values: Floats) -> Statistic:
    """Where nearly all runs agree, the mean rests on the few that do not."""
    value = float(values.mean())
    differing = int((values != np.partition(values, len(values) // 2)[len(values) // 2]).sum())
    return Statistic(value, values - value, differing if 0 < differing < len(values) / 4 else math.inf)


def _chance(hits: np.ndarray) -> Statistic:
    """Clopper and Pearson's interval, which holds even if no run hits."""
    runs, count = len(hits), int(hits.sum())

    def ends(level: float) -> tuple[float, float]:
        low = special.betaincinv(count, runs - count + 1, (1 - level) / 2) if count else 0.0
        high = special.betaincinv(count + 1, runs - count, (1 + level) / 2) if count < runs else 1.0
        return float(low), float(high)

    return Statistic(count / runs, hits - count / runs, interval=ends)


def _support(weights: Floats) -> float:
    """The effective number of runs behind a mean of weights, or behind their spread if that is very few.

    Under a heavy tail the mean can look well supported while a few runs make up all of its variance.
    """
    squares = (weights / weights.mean() - 1) ** 2
    if squares.max() < 1:  # no run weighs twice the average
        return math.inf
    behind_spread = float(squares.sum() ** 2 / (squares**2).sum())
    return behind_spread if behind_spread < _FEW_FOR_A_SPREAD else float(weights.sum() ** 2 / (weights**2).sum())


def _exponential(logs: Floats) -> Statistic:
    top = float(logs.max())
    if top == -math.inf:
        return Statistic(0.0, np.zeros(len(logs)), 0)
    weights = np.exp(logs - top)
    with np.errstate(over="ignore"):
        value = float(np.exp(top + np.log(weights.mean())))
    relative = weights / weights.mean() - 1
    return Statistic(value, value * relative if value < math.inf else np.full(len(logs), value), _support(weights))


def _entropic(costs: Floats, aversion: float) -> Statistic:
    edge = float(costs.max() if aversion > 0 else costs.min())
    excess = np.expm1(aversion * (costs - edge))  # keeps its digits at a tiny aversion
    mean = float(excess.mean())
    influence = (excess - mean) / (1 + mean) / aversion
    return Statistic(edge + math.log1p(mean) / aversion, influence, _support(1 + excess))


def _rank(runs: int, tail: float) -> int:
    """The place, from 0, of the least cost that at most this share of the runs pass."""
    return max(runs - 1 - math.floor(runs * tail * (1 + 1e-12)), 0)


def _var(costs: Floats, tail: float) -> Statistic:
    """The interval runs between two order statistics, and holds for any distribution."""
    runs, ordered = len(costs), np.sort(costs)
    rank = _rank(runs, tail)

    def ends(level: float) -> tuple[float, float]:
        below = special.bdtr(np.arange(runs + 1), runs, 1 - tail)
        low, high = np.searchsorted(below, [(1 - level) / 2, (1 + level) / 2]).tolist()
        return float(ordered[low - 1]) if low else -math.inf, float(ordered[high]) if high < runs else math.inf

    return Statistic(
        float(ordered[rank]), np.zeros(runs), runs * tail, ends, lambda draw: np.partition(costs[draw], rank)[rank]
    )


def _cvar(costs: Floats, tail: float) -> Statistic:
    rank = _rank(len(costs), tail)
    edge = np.partition(costs, rank)[rank]
    mean = _mean(edge + np.maximum(costs - edge, 0) / tail)
    return replace(mean, support=min(mean.support, len(costs) * tail))


def _evar(costs: Floats, tail: float) -> Statistic:
    """At the best aversion, the error is that of the entropic measure there."""
    top, runs = float(costs.max()), len(costs)
    if tail == 1:
        return _mean(costs)
    if (worst := int((costs == top).sum())) >= runs * tail:
        return Statistic(top, np.zeros(runs), worst)
    scale = float(np.ptp(costs))

    def bound(log_aversion: float) -> float:
        aversion = math.exp(log_aversion) / scale
        return _entropic(costs, aversion).value - math.log(tail) / aversion

    best = optimize.minimize_scalar(bound, bounds=(-15, 15), method="bounded")
    return replace(_entropic(costs, math.exp(best.x) / scale), value=min(float(best.fun), top))
