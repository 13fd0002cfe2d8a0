"""Putting runs together: groups of them into a distribution, and whole policies into a mixture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Integers
from riskmdp.channels import Channel
from riskmdp.dp.remainder import cancellation
from riskmdp.kernels.backup import over
from riskmdp.measures import Bounds, Total
from riskmdp.measures.distribution import Distribution
from riskmdp.numerics.tolerances import EXACT, TOTAL_TIE, typical_size


class Groups(NamedTuple):
    """Sets of runs: the chance of each, and the mean, variance, least and greatest of its totals."""

    chance: Floats
    mean: Floats
    variance: Floats
    low: Floats
    high: Floats

    @classmethod
    def sure(cls, chance: Floats, total: Floats) -> "Groups":
        return cls(chance, total, np.zeros(len(total)), total, total)

    def merged(self, group: Integers) -> "Groups":
        """Those with the same number become one. No number is skipped, and all five figures stay exact."""
        chance, (low, high) = np.bincount(group, self.chance), np.outer([np.inf, -np.inf], np.ones(group.max() + 1))
        np.minimum.at(low, group, self.low)
        np.maximum.at(high, group, self.high)
        share = self.chance / chance[group]
        mean = np.clip(np.bincount(group, share * self.mean), low, high)
        with np.errstate(over="ignore", invalid="ignore"):
            apart = np.where(self.mean == mean[group], 0.0, self.mean - mean[group])  # both may be infinite
            variance = np.bincount(group, share * (self.variance + apart**2))
        return Groups(*(np.asarray(each, np.float64) for each in (chance, mean, variance, low, high)))

    def distribution(self, zero: float = 0.0) -> Distribution:
        """Without the traces of rounding: one total split in two, or one within `zero` of 0, like 0.1 + 0.2 − 0.3."""
        order = np.flatnonzero(self.chance > 0)
        order = order[np.argsort(self.mean[order])]
        mean, low, high = (np.where(np.abs(x[order]) < zero, 0.0, x[order]) for x in (self.mean, self.low, self.high))
        with np.errstate(over="ignore", invalid="ignore"):
            span = np.maximum(high[1:], high[:-1]) - np.minimum(low[1:], low[:-1])
        apart = span > TOTAL_TIE / 10 * np.minimum(np.abs(mean[1:]), np.abs(mean[:-1]))
        groups = Groups(self.chance[order], mean, self.variance[order], low, high)
        chance, mean, variance, low, high = groups.merged(np.cumsum(np.append(0, apart)))
        return Distribution(mean, chance / chance.sum(), low, high, variance)


@np.errstate(over="ignore", invalid="ignore")
def with_noise(found: Distribution, total: Channel, noise: float | None = None) -> Distribution:
    """Marked with the rounding in its totals, if that could hide some of their variance.

    `noise` is its root mean square. By default it is a share of the totals, which holds unless vast steps cancel.
    """
    noise = TOTAL_TIE * math.hypot(found.mean, found.spread) if noise is None else noise
    if not noise > EXACT * found.spread:
        return found
    amounts = np.concatenate(total.arrays)
    # Steps may all be vast, and differ by little.
    step = min(typical_size(np.append(amounts, total.terminal)), typical_size(amounts - np.median(amounts)) or math.inf)
    return replace(found, _noise=noise) if noise > EXACT * step else found


@dataclass(eq=False)
class MixedTotal(Total):
    """The `Total` of a policy that tosses a coin at the start, from that of each branch."""

    totals: Sequence[Total]
    weights: Floats

    @cached_property
    def distribution(self) -> Distribution:
        parts = [each.distribution for each in self.totals]
        if len(parts) == 1:
            return parts[0]
        groups = (
            Groups(weight * each.probabilities, each.totals, each.variances, each.lows, each.highs)
            for each, weight in zip(parts, self.weights, strict=True)
        )
        whole = Groups(*map(np.concatenate, zip(*groups, strict=True))).distribution()
        return replace(whole, _rest=max(each._rest for each in parts), _noise=max(each._noise for each in parts))

    @cached_property
    def mean(self) -> Bounds:
        return Bounds(*(self.weights @ np.array([each.mean for each in self.totals])).tolist())

    def entropic(self, aversion: float) -> Bounds:
        ends = np.array([each.entropic(aversion) for each in self.totals]).T
        if aversion == math.inf or not np.isfinite(ends).all():
            return Bounds(*ends.max(axis=1).tolist())
        return Bounds(*(over(values, self.weights, aversion) for values in ends))


@dataclass(eq=False)
class ListedTotal(Total):
    """The `Total` of runs whose totals are all listed, with their chances."""

    chances: Floats
    totals: Floats
    channel: Channel | None = None  # that they are sums of, if they are

    @cached_property
    def distribution(self) -> Distribution:
        groups, total = Groups.sure(self.chances, self.totals), self.channel
        return with_noise(groups.distribution(cancellation(total)), total) if total else groups.distribution()

    def entropic(self, aversion: float) -> Bounds:
        totals, chances = self.distribution.totals, self.distribution.probabilities
        value = float(totals[-1]) if aversion == math.inf else over(totals, chances, aversion)
        return Bounds(value, value)
