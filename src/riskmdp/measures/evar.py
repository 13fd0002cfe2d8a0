"""Entropic value at risk: the least, over aversions a > 0, of entropic(a) − log(tail) / a."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.measures.cvar import CVaR
from riskmdp.measures.entropic import Entropic, exponentiated
from riskmdp.measures.losses import Box, Ends, Loss, Minorant, Shifting
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.tail import TailMeasure
from riskmdp.measures.total import Bounds, Total
from riskmdp.numerics.tolerances import SUM_ROUNDING, TOTAL_TIE

_STRIDE = 2.0  # between the logarithms of the aversions that are tried, until the valley is found
_TINY = 1e-300  # a z that stands for 0, the worst case
_FARTHEST = 700.0  # the logarithm of an aversion, either way: past it there are no doubles


@dataclass(frozen=True)
class EVaR(TailMeasure):
    name, title = "evar", "EVaR"

    def value(self, total: Total) -> Bounds:
        return self.attained(total)[0].scaled(self.side)

    def attained(self, total: "_Entropies") -> tuple[Bounds, float]:
        """Bounds on its value as a cost, and the aversion that attains it: infinite where it is the worst case."""
        if self.tail == 1 or not math.isfinite(total.mean.upper):
            return total.mean, 0.0
        return _Valley(total, -math.log(self.tail)).bottom()

    def loss(self, weight: float) -> Loss:
        return _Perspective(self.side * weight, self.tail) if self.tail < 1 else CVaR(1.0, side=self.side).loss(weight)

    def estimate(self, totals: Floats) -> Statistic:
        """At the best aversion, the error is that of the entropic measure there."""
        costs = self.side * totals
        value, aversion = self.attained(_SampledTotal(costs))
        if aversion == math.inf:
            return Statistic(value.upper, np.zeros(len(costs)), int((costs == costs.max()).sum())).scaled(self.side)
        return replace(Entropic(aversion).estimate(costs), value=value.upper).scaled(self.side)

    def meaning(self, signal: str) -> str:
        return f"A cautious figure for {signal} in the worst {self.percent} of runs: never better than their average."


class _Entropies(Protocol):
    """As much of a `Total` as EVaR needs."""

    @property
    def mean(self) -> Bounds: ...

    def entropic(self, aversion: float) -> Bounds: ...


class _SampledTotal:
    """Equally likely costs."""

    def __init__(self, costs: Floats) -> None:
        self._costs = costs
        self.mean = self.entropic(0.0)

    def entropic(self, aversion: float) -> Bounds:
        value = float(self._costs.max()) if aversion == math.inf else Entropic(aversion).estimate(self._costs).value
        return Bounds(value, value)


class _Valley:
    """entropic(a) + radius / a, along log(a). It is convex in 1 / a, so it has one valley.

    Every scale here comes from the policy's own total, and none from the model's steps.
    """

    def __init__(self, total: _Entropies, radius: float) -> None:
        self._total, self._radius, self._mean = total, radius, total.mean.upper
        self._known: dict[float, Bounds] = {}

    def height(self, position: float) -> float:
        if position not in self._known:
            self._known[position] = self._total.entropic(math.exp(position))
        rounding = 8 * SUM_ROUNDING * math.exp(-position)  # the two terms may cancel, at some tens of 1 / aversion
        return self._known[position].upper + self._premium(position) + rounding

    def bottom(self) -> tuple[Bounds, float]:
        from scipy.optimize import minimize_scalar

        worst = self._total.entropic(math.inf)
        if worst.upper - self._mean <= TOTAL_TIE * abs(self._mean):
            return Bounds(self._total.mean.lower, worst.upper), math.inf
        self._zero = 0.0 if worst.upper else abs(self._mean)  # on the way down to a worst case of 0, no other scale
        # The premium at the bottom is at most the worst case less the mean, so the bottom is no nearer than this.
        reach = worst.upper - self._mean if worst.upper < math.inf else abs(self._mean) or 1.0
        middle = min(max(math.log(self._radius) - math.log(reach), -_FARTHEST), _FARTHEST)
        endless = middle - 20 * _STRIDE
        while middle > endless and (self.height(middle) == math.inf or self._falls(middle, -_STRIDE)):
            middle -= _STRIDE
        if self.height(middle) == math.inf:
            return Bounds(math.inf, math.inf), 0.0
        while not self._is_flat(middle) and self._falls(middle, _STRIDE):
            middle += _STRIDE
        height = self.height(middle)
        if self._is_flat(middle) and worst.upper <= height + self._premium(middle):
            return Bounds(min(self._known[middle].lower, worst.lower), worst.upper), math.inf
        ceiling = 1e3 * (height - self._mean)  # for ∞, and rising, so that the search turns back
        minimize_scalar(
            lambda offset: min((self.height(middle + offset) - height) / ceiling, 1 + offset / 100),
            bounds=(-_STRIDE, _STRIDE),
            method="bounded",
            options={"xatol": 1e-6},
        )
        best = min(self._known, key=self.height)
        return Bounds(self._below(best), self.height(best)), math.exp(best)

    def _premium(self, position: float) -> float:
        return self._radius * math.exp(-position)

    def _falls(self, position: float, stride: float) -> bool:
        return abs(position + stride) < _FARTHEST and self.height(position + stride) < self.height(position)

    def _is_flat(self, position: float) -> bool:
        """Whether greater aversions have no more to give."""
        return self._premium(position) < TOTAL_TIE * max(abs(self.height(position)), self._zero)

    def _below(self, best: float) -> float:
        """A bound under the whole valley, from the nearest points on each side of the lowest.

        The entropic value rises with the aversion, and a convex function lies above its chords' extensions.
        """
        left = max((x for x in self._known if x < best), default=None)
        right = min((x for x in self._known if x > best), default=None)
        if left is None or right is None:
            return self._total.mean.lower if left is None else self._known[best].lower - self._premium(left)
        rising = self._known[left].lower + self._premium(right)
        low = self._known[best].lower + self._premium(best)
        ratio = math.expm1(best - left) / -math.expm1(best - right)
        return max(rising, low - max((self.height(left) - low) / ratio, (self.height(right) - low) * ratio))


@dataclass(frozen=True)
class _Perspective(Shifting):
    """θ + z (exp((C − θ) / z) − 1) + z log(1 / tail), for z = 1 / aversion. It is convex in θ and z together."""

    tail: float

    thresholds = 2

    def within(self, box: Box) -> Minorant:
        """The middle term falls as z rises."""
        (low, least), (high, most) = box

        def loss(ends: Ends) -> Floats:
            level = np.clip(ends.mean, low, high)
            return np.asarray(
                self.weight * (level + exponentiated(ends.mean - level, 1 / max(most, _TINY)) + least * self._radius)
            )

        return Minorant(loss, (low, high), True, True, 1 / max(most, _TINY))

    def corners(self, box: Box) -> list[Minorant]:
        """The tangent plane at the box's highest corner, from which no high total's loss falls toward another."""
        high, most = box.high[0], max(box.high[1], _TINY)

        def at(level: float, z: float) -> Minorant:
            slope, rest = most - z, high - level + z

            def loss(ends: Ends) -> Floats:  # kept at its least for lower totals, so that it is convex
                u = np.clip((ends.mean - high) / most, -(rest + slope) / slope if slope else -np.inf, 600)
                return np.asarray(
                    self.weight * (level + z * (self._radius - 1) + np.exp(u) * (slope * np.maximum(u, -800) + rest))
                )

            return Minorant(loss, (high,), True, True, 1 / max(most, _TINY))

        return [at(level, z) for level in (box.low[0], high) for z in (box.low[1], most)]

    def expected(self, total: Total, at: Floats) -> float:
        level, z = at.tolist()
        if z <= _TINY:
            return self.weight * level if total.entropic(math.inf).upper <= level else math.inf
        return self.weight * float(level + z * (np.expm1((total.entropic(1 / z).upper - level) / z) + self._radius))

    def box(self, low: float, high: float) -> Box:
        """For a greater z, the mean and the last term alone would pass the worst case."""
        return Box(np.array([low, 0.0]), np.array([high, min((high / 2 - low / 2) / self._radius * 2, 1.7e308)]))

    def attained(self, total: Total) -> Floats:
        value, aversion = EVaR(self.tail).attained(total)
        z = 1 / aversion if aversion else _TINY
        return np.array([value.upper - z * self._radius, z])

    @property
    def slide(self) -> float | None:
        return None

    @property
    def _radius(self) -> float:
        return -math.log(self.tail)
