"""An estimate from independent runs, with what it takes to give its interval.

To first order every estimate but VaR is a mean over runs of an *influence*. The spread of the influences
gives the interval, and their sum run by run gives that of a sum or a difference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats

_FEW_FOR_A_SPREAD = 15


@dataclass(frozen=True, eq=False)
class Statistic:
    value: float
    influence: Floats  # (runs,)
    support: float = math.inf  # how many runs it rests on, in effect, where that may be few
    interval: Callable[[float], tuple[float, float]] | None = None  # by level, where one better than Student's exists
    resampled: Callable[[np.ndarray], float] | None = None  # its value on these runs, where it has no influence

    @classmethod
    def unknown(cls, runs: int) -> "Statistic":
        return cls(math.nan, np.full(runs, math.nan))

    @classmethod
    def mean(cls, values: Floats) -> "Statistic":
        """Where nearly all runs agree, the mean rests on the few that do not."""
        value = float(values.mean())
        differing = int((values != np.partition(values, len(values) // 2)[len(values) // 2]).sum())
        return cls(value, values - value, differing if 0 < differing < len(values) / 4 else math.inf)

    @classmethod
    def share(cls, hits: np.ndarray) -> "Statistic":
        """With Clopper and Pearson's interval, which holds even if no run hits."""
        from scipy.special import betaincinv

        runs, count = len(hits), int(hits.sum())

        def ends(level: float) -> tuple[float, float]:
            low = betaincinv(count, runs - count + 1, (1 - level) / 2) if count else 0.0
            high = betaincinv(count + 1, runs - count, (1 + level) / 2) if count < runs else 1.0
            return float(low), float(high)

        return cls(count / runs, hits - count / runs, interval=ends)

    @classmethod
    def mean_of_exponentials(cls, logs: Floats) -> "Statistic":
        top = float(logs.max())
        if top == -math.inf:
            return cls(0.0, np.zeros(len(logs)), 0)
        weights = np.exp(logs - top)
        with np.errstate(over="ignore"):
            value = float(np.exp(top + np.log(weights.mean())))
        relative = weights / weights.mean() - 1
        return cls(value, value * relative if value < math.inf else np.full(len(logs), value), support(weights))

    def ends(self, level: float) -> tuple[float, float]:
        """The confidence interval."""
        from scipy.special import stdtrit

        if self.interval is not None:
            return self.interval(level)
        runs = len(self.influence)
        size = float(np.abs(self.influence).max())
        spread = size * float((self.influence / size).std(ddof=1)) if 0 < size < math.inf else size
        half = float(stdtrit(runs - 1, (1 + level) / 2)) * spread / math.sqrt(runs)
        return (-math.inf, math.inf) if math.isinf(half) else (self.value - half, self.value + half)

    def scaled(self, factor: float) -> "Statistic":
        interval, resampled = self.interval, self.resampled

        def ends(level: float) -> tuple[float, float]:
            low, high = sorted(factor * end + 0.0 for end in self.ends(level))
            return low, high

        return Statistic(
            factor * self.value,
            factor * self.influence,
            self.support,
            interval and ends,
            resampled and (lambda runs: factor * resampled(runs)),
        )

    def on(self, runs: np.ndarray) -> float:
        """Its value on a resample of the runs."""
        if self.resampled is not None:
            return self.resampled(runs)
        return self.value + float(self.influence[runs].mean() - self.influence.mean())


def support(weights: Floats) -> float:
    """The effective number of runs behind a mean of weights, or behind their spread if that is very few.

    Under a heavy tail the mean can look well supported while a few runs make up all of its variance.
    """
    squares = (weights / weights.mean() - 1) ** 2
    if squares.max() < 1:  # no run weighs twice the average
        return math.inf
    behind_spread = float(squares.sum() ** 2 / (squares**2).sum())
    return behind_spread if behind_spread < _FEW_FOR_A_SPREAD else float(weights.sum() ** 2 / (weights**2).sum())
