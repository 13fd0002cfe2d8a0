"""The distribution of a total, and what it proves about the tail."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats
from riskmdp.errors import ProblemError
from riskmdp.measures.measure import finite
from riskmdp.measures.total import Bounds
from riskmdp.numerics.tolerances import (
    CANCELLED_SUM,
    EPSILON,
    FEASIBILITY,
    PENALTY,
    SAME_TOTAL,
    SUM_ROUNDING,
    largest_ordinary,
    typical_size,
)


def tolerated(tail: float) -> float:
    """The greatest chance that counts as at most `tail`, so that rounding cannot move a VaR."""
    return tail + FEASIBILITY * min(tail, 1 - tail) + 2 * EPSILON * tail


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """The total that a policy earns, as groups of runs in rising order of their means.

    Group i has the chance `probabilities[i]`. Its totals average `totals[i]`, and lie from `lows[i]` to
    `highs[i]`. If the distribution is `exact`, each group is a single total. The mean and the spread
    are exact either way, to the last digits of the totals.

    `Evaluation.distribution` makes one. `mean` is its mean, and `spread` its standard deviation.

    >>> totals = rm.evaluate(rm.examples.queue(horizon=3), lambda jobs: "slow").distribution()
    >>> totals.exact
    True
    """

    totals: Floats
    probabilities: Floats
    lows: Floats
    highs: Floats
    _variances: Floats
    _rest: float = 0.0  # in a group without ends, at least the root mean square of what was still to come
    _noise: float = 0.0  # likewise of the rounding in the totals, where that may hide some of their variance

    @property
    def exact(self) -> bool:
        vague = self.highs - self.lows > SAME_TOTAL * (np.abs(self.totals) + typical_size(self.totals))
        return bool(self.probabilities[vague].sum() < 4 * EPSILON)

    @property
    def mean(self) -> float:
        return float(self.probabilities @ self.totals)

    @property
    def spread(self) -> float:
        """The standard deviation."""
        return float(np.sqrt(self.probabilities @ (self._variances + (self.totals - self.mean) ** 2)))

    def quantile(self, probability: float) -> float:
        """The least total that is not passed with at least this probability.

        Unless the distribution is `exact` it is an estimate, which lies within `quantile_bounds`.

        `probability` is from 0 to 1. Returns a total.

        >>> totals = rm.evaluate(rm.examples.queue(horizon=3), lambda jobs: "slow").distribution()
        >>> median = totals.quantile(0.5)
        """
        low, high = self.quantile_bounds(probability)
        return min(max(self._level(self.totals, 1 - probability), low), high) + 0.0

    def quantile_bounds(self, probability: float) -> tuple[float, float]:
        """Two totals between which that quantile is proved to lie.

        `probability` is as for `quantile`. Returns the lower and the upper.

        >>> totals = rm.evaluate(rm.examples.queue(horizon=3), lambda jobs: "slow").distribution()
        >>> low, high = totals.quantile_bounds(0.95)
        """
        if not 0 <= finite(probability, "A quantile's probability") <= 1:
            raise ProblemError(f"A quantile's probability must be from 0 to 1, not {probability:g}.")
        low, high = self.value_at_risk(1 - probability)
        return low, high

    def to_frame(self) -> pd.DataFrame:
        """The columns total, probability, low and high: one row for each group.

        Returns a data frame.

        >>> totals = rm.evaluate(rm.examples.queue(horizon=3), lambda jobs: "slow").distribution()
        >>> totals.to_frame()["probability"].sum().round(9).item()
        1.0
        """
        columns = {"total": self.totals, "probability": self.probabilities, "low": self.lows, "high": self.highs}
        return pd.DataFrame(columns) + 0.0

    def __repr__(self) -> str:
        kind = "exact" if self.exact else "between two bounds"
        return f"<Distribution: mean {self.mean:.7g}, spread {self.spread:.7g}, {kind}>"

    # What follows serves the rest of the package, and is not part of the public interface. High is bad.

    @property
    def unseen(self) -> float:
        """At least the mean size of what came after the last stage that was followed."""
        return float(self.probabilities[np.isinf(self.highs)].sum()) * self._rest

    @property
    def variances(self) -> Floats:
        """Of the totals within each group."""
        return self._variances

    def variance_bounds(self) -> Bounds:
        """The groups keep it exact, but for the runs that had not ended, and the rounding of vast totals."""
        squares = self._variances + (self.totals - self.mean) ** 2
        going = np.isinf(self.highs)
        error = float(self.probabilities[going] @ (2 * np.sqrt(squares[going]) + self._rest)) * self._rest
        variance = float(self.probabilities @ squares)
        error += self._noise * (2 * variance**0.5 + self._noise) if self._noise else 0.0
        return Bounds(max(variance - error, 0.0), variance + error)

    def chance_above(self, level: float) -> Bounds:
        """Bounds on P(total > level). In a group across the level they are Cantelli's, or Markov's from its ends."""
        across = (self.lows <= level) & (level < self.highs)
        totals, lows, highs, variances = (x[across] for x in (self.totals, self.lows, self.highs, self._variances))
        with np.errstate(divide="ignore", invalid="ignore"):
            beyond = variances / (variances + (totals - level) ** 2)  # at least the chance of the level's far side
            least = np.where(totals > level, np.fmax(1 - beyond, (totals - level) / (highs - level)), 0)
            most = np.where(totals < level, np.fmin(beyond, (totals - lows) / (level - lows)), 1)
        sure, chances, ended = self.probabilities[self.lows > level].sum(), self.probabilities[across], highs < np.inf
        ends = sure + chances @ np.where(ended, least, 0), sure + chances @ np.where(ended, most, 1)
        return Bounds(*np.minimum(ends, 1.0).tolist())

    def hidden_excess(self, level: float) -> float:
        """At least what E[(total − level)⁺] has above its value on the groups' means.

        In each group that is the lesser of Scarf's bound and that of its two ends.
        """
        across = (self.lows < level) & (level < self.highs)
        totals, lows, highs, variances = (x[across] for x in (self.totals, self.lows, self.highs, self._variances))
        apart = np.abs(totals - level)
        with np.errstate(invalid="ignore"):
            ends = (highs - np.maximum(totals, level)) / (highs - lows) * (np.minimum(totals, level) - lows)
            scarf = variances / (np.sqrt(variances + apart**2) + apart) / 2
        return float(self.probabilities[across] @ np.fmax(np.fmin(ends, scarf), 0))

    def value_at_risk(self, tail: float) -> Bounds:
        """Bounds on the least level that is passed with a chance of at most `tail`.

        The groups' ends give a first pair, and Cantelli's inequality in each group narrows it.
        """
        low, high = self._level(self.lows, tail), self._level(self.highs, tail)
        if not 0 < tail < 1 or not SAME_TOTAL * max(abs(low), abs(high)) < high - low < np.inf:
            return Bounds(low, high)
        near = (self.highs > low) & (self.lows <= high)
        allowed = tolerated(tail) - self.probabilities[self.lows > high].sum()
        chances, totals, variances = self.probabilities[near], self.totals[near], self._variances[near] + 1e-300
        lows, highs = self.lows[near], self.highs[near]

        def edge(upper: bool) -> float:
            below, above = low, high
            for _ in range(30):
                level = (below + above) / 2
                across = variances / (variances + (totals - level) ** 2)
                passing = np.where(totals >= level, 1, across) if upper else np.where(totals > level, 1 - across, 0)
                within = chances @ np.where(highs <= level, 0, np.where(lows > level, 1, passing)) <= allowed
                below, above = (below, level) if within else (level, above)
            return above if upper else below

        return Bounds(edge(upper=False), edge(upper=True))

    def tail_mean(self, tail: float) -> Bounds:
        """Bounds on CVaR. Jensen's inequality gives the lower, and the upper holds at any level."""
        error = self.unseen / tail
        if tail == 1:
            return Bounds(self.mean - error, self.mean + error)
        # The last total within the tail. The next one is as good a level, but a vast one would take every digit.
        order = np.argsort(-self.totals, kind="stable")
        filled = np.searchsorted(np.cumsum(self.probabilities[order][:-1]), tail * (1 - SUM_ROUNDING))
        level = float(self.totals[order[filled]])
        low = level + self._excess(level) / tail
        first, last = (level, level) if self.exact else self.value_at_risk(tail)
        levels = {level, *np.linspace(first, last, 9).tolist()} if last - first < np.inf else {level}
        high = min(each + (self._excess(each) + self.hidden_excess(each)) / tail for each in levels) + error
        if abs(high) < CANCELLED_SUM * min(abs(level), largest_ordinary(self.totals)):
            return Bounds(low - error, 0.0)
        rounding = SUM_ROUNDING * abs(level) * (abs(level) > PENALTY * abs(high))  # a vast level has all but cancelled
        return Bounds(low - error - rounding, high + rounding)

    def _excess(self, level: float) -> float:
        """E[(total − level)⁺], if each group had its mean for its one total."""
        return float(self.probabilities @ np.maximum(self.totals - level, 0))

    def _level(self, totals: Floats, tail: float) -> float:
        """VaR, if each group had this one total."""
        order = np.argsort(-totals, kind="stable")
        passed = np.searchsorted(np.cumsum(self.probabilities[order][:-1]), tolerated(tail), side="right")
        return float(totals[order[-1 if tail == 1 else passed]])
