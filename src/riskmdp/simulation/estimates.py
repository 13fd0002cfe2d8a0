"""From the statistics of terms to a criterion's estimate and interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from riskmdp.criteria import Term
from riskmdp.measures.statistic import Statistic, support
from riskmdp.simulation.growth import growth

HANDFUL = 30  # with fewer runs than this behind it, an interval is not to be trusted
_RESAMPLES = 400


@dataclass(frozen=True)
class Estimate:
    """A criterion as the runs saw it, with a confidence interval."""

    name: str
    value: float
    low: float
    high: float

    @classmethod
    def of(cls, statistic: Statistic, name: str, level: float) -> "Estimate":
        return cls(name, statistic.value + 0.0, *statistic.ends(level))

    def __str__(self) -> str:
        return f"{self.name} = {self.value:.6g}, from {self.low:.6g} to {self.high:.6g}"


def combined(parts: Sequence[Statistic], weights: Sequence[float]) -> Statistic:
    """A weighted sum of statistics of the same runs. If one has no influence, the interval is a bootstrap's."""
    runs = len(parts[0].influence)
    parts = [part.scaled(weight) for part, weight in zip(parts, weights, strict=True) if weight]
    if len(parts) == 1:
        return parts[0]
    with np.errstate(invalid="ignore"):
        influence = sum((part.influence for part in parts), np.zeros(runs))
    total = Statistic(sum(x.value for x in parts), influence, min((x.support for x in parts), default=math.inf))
    if not any(part.resampled for part in parts):
        return total

    def resampled(draw: np.ndarray) -> float:
        return sum(part.on(draw) for part in parts)

    def ends(level: float) -> tuple[float, float]:
        random = np.random.default_rng(0)
        values = [resampled(random.integers(runs, size=runs)) for _ in range(_RESAMPLES)]
        low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf").tolist()
        return low, high

    return replace(total, interval=ends, resampled=resampled)


def of_transitions(term: Term, steps: pd.DataFrame, runs: int) -> Statistic:
    """The long-run entropic rate: that of each recurrent class, and then the worst."""
    found = [growth(part, term.side, term.aversion, runs) for _, part in steps.groupby("class")]
    if not found or None in found:
        return Statistic.unknown(runs)
    worst = max(filter(None, found), key=lambda each: term.aversion * each.rate)
    return Statistic(worst.rate, runs * worst.by_run, support(worst.weights)).scaled(term.side)
