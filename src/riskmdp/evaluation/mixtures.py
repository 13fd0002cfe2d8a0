"""Putting runs together: groups of them into a distribution, and whole policies into a mixture."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Integers
from riskmdp.kernels.backup import over
from riskmdp.measures import Bounds, Total
from riskmdp.measures.distribution import Distribution
from riskmdp.numerics.tolerances import TOTAL_TIE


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
        with np.errstate(over="ignore"):
            variance = np.bincount(group, share * (self.variance + (self.mean - mean[group]) ** 2))
        return Groups(*(np.asarray(each, np.float64) for each in (chance, mean, variance, low, high)))

    def distribution(self, noise: float = 0.0) -> Distribution:
        """Without the traces of rounding: one total split in two, or one within `noise` of 0, like 0.1 + 0.2 − 0.3."""
        order = np.flatnonzero(self.chance > 0)
        order = order[np.argsort(self.mean[order])]
        mean, low, high = (np.where(np.abs(x[order]) < noise, 0.0, x[order]) for x in (self.mean, self.low, self.high))
        apart = np.maximum(high[1:], high[:-1]) - np.minimum(low[1:], low[:-1]) > TOTAL_TIE * np.abs(mean[1:])
        groups = Groups(self.chance[order], mean, self.variance[order], low, high).merged(
            np.cumsum(np.append(0, apart))
        )
        chances = groups.chance / groups.chance.sum()
        return Distribution(groups.mean, chances, groups.low, groups.high, groups.variance)


@dataclass(eq=False)
class MixedTotal:
    """The `Total` of a policy that tosses a coin at the start, from that of each branch."""

    totals: Sequence[Total]
    weights: Floats

    @cached_property
    def distribution(self) -> Distribution:
        parts = [each.distribution for each in self.totals]
        if len(parts) == 1:
            return parts[0]
        groups = (
            Groups(weight * each.probabilities, each.totals, each._variances, each.lows, each.highs)
            for each, weight in zip(parts, self.weights, strict=True)
        )
        whole = Groups(*map(np.concatenate, zip(*groups, strict=True))).distribution()
        return replace(whole, _rest=max(each._rest for each in parts))

    @cached_property
    def mean(self) -> Bounds:
        return Bounds(*(self.weights @ np.array([each.mean for each in self.totals])).tolist())

    def entropic(self, aversion: float) -> Bounds:
        ends = np.array([each.entropic(aversion) for each in self.totals]).T
        if aversion == math.inf or not np.isfinite(ends).all():
            return Bounds(*ends.max(axis=1).tolist())
        return Bounds(*(over(values, self.weights, aversion) for values in ends))

    def nested(self, tail: float) -> Bounds:
        raise NotImplementedError("A nested measure judges the toss too, so it is evaluated on the whole chain.")


@dataclass(eq=False)
class ListedTotal:
    """The `Total` of runs whose totals are all listed, with their chances."""

    chances: Floats
    totals: Floats
    noise: float = 0.0  # as for `Groups.distribution`

    @cached_property
    def distribution(self) -> Distribution:
        return Groups.sure(self.chances, self.totals).distribution(self.noise)

    @cached_property
    def mean(self) -> Bounds:
        return self.entropic(0.0)

    def entropic(self, aversion: float) -> Bounds:
        totals, chances = self.distribution.totals, self.distribution.probabilities
        value = float(totals[-1]) if aversion == math.inf else over(totals, chances, aversion)
        return Bounds(value, value)

    def nested(self, tail: float) -> Bounds:
        raise NotImplementedError("A nested measure needs the steps, and not only their total.")
