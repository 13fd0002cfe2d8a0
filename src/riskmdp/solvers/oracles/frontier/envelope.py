"""One pass of the recursion on convex frontiers, from inside or from outside.

With two channels y and x, the pairs that policies can earn from a stage and state form a convex set in
utilities. An *inner* envelope is a polygon of real policies. An *outer* one is a polygon that no policy gets
below. Each follows from the next stage's polygon of its own kind, so the two bracket the truth whatever the
resolution, and no error analysis stands between the computation and the proof.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Offsets, members, offsets
from riskmdp.channels import Channel
from riskmdp.kernels.backup import over
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.frontier import (
    PRICE,
    Accuracy,
    FrontierStep,
    X,
    Y,
    back_up_frontiers,
    join_pairs,
    next_probe,
    tilted_points,
    vertices_at,
)
from riskmdp.kernels.geometry import PricedPoint
from riskmdp.model import Process
from riskmdp.policies.plans import Nodes, Plan
from riskmdp.reductions.truncation import Truncation

_STEEPEST = 1e280  # aversion × step


class PriceDensity(NamedTuple):
    """Which prices matter at each stage."""

    span: Floats  # (stages, 2)
    height: Floats  # (stages, equal bins of the span), at most 1


@dataclass(frozen=True)
class Resolution:
    """How closely a pass follows each frontier. It bears on the gap only. The default keeps the ends alone."""

    fine: float = math.inf  # the error in y, at each stage, at the prices that matter most
    coarse: float = math.inf  # and at those that matter least
    density: PriceDensity | None = None  # without one, all prices matter alike
    log_exchange: float = math.inf  # the logarithm of what a unit of x comes to in y
    work: float = math.inf  # a pass that would overspend this widens its errors as it goes

    def at(self, stage: int, widening: float) -> Accuracy:
        """Error ∝ density^(−2/3) spends vertices best."""
        fine, coarse = math.log(self.fine) + widening, math.log(self.coarse) + widening
        if self.density is None:
            return Accuracy(np.full(3, fine), np.array([0.0, 1.0]), float(self.log_exchange))
        height = np.maximum(np.concatenate([[0], self.density.height[stage], [0]]), 1e-300)
        errors = np.minimum(fine - 2 / 3 * np.log(height), coarse)
        return Accuracy(errors, self.density.span[stage], float(self.log_exchange))


class Polygons(NamedTuple):
    """Those of one stage, as `kernels.frontier` has them."""

    start: Offsets
    points: Floats
    choice: Offsets  # at the truncation: tail × states + state


@dataclass(frozen=True, eq=False)
class Plane:
    """Two channels on a process. Every value here is in the money of stage 0."""

    process: Process
    y: Channel
    x: Channel
    truncation: Truncation

    @property
    def aversions(self) -> tuple[float, float]:
        return float(self.y.aversion), float(self.x.aversion)

    def envelope(
        self, resolution: Resolution, *, outer: bool, give_up: Callable[[int, int], bool]
    ) -> "Envelope | None":
        """Run the recursion. It ends with None once ``give_up(rows visited, vertices kept)``."""
        process, stages, work, kept, widening = self.process, [self._last(outer)], 0, 0, 0.0
        for stage in range(self.truncation.stage - 1, -1, -1):
            following, rows = stages[-1], process.outcomes(stage)
            steps, tilted = self.steps(stage, rows, outer), tilted_points(following.points, *self.aversions)
            step = FrontierStep(*self.aversions, *steps, following.start, following.points, *tilted)
            kernel = partial(back_up_frontiers, process.at(stage), step, resolution.at(stage, widening), outer)
            pieces = spread(kernel, 0, process.size, 30 * len(step.y) * len(following.points) / process.size)
            counts, points, chosen, visited = zip(*pieces, strict=True)
            stages.append(Polygons(offsets(np.concatenate(counts)), np.concatenate(points), np.concatenate(chosen)))
            work, kept = work + sum(visited), kept + len(stages[-1].points)
            if give_up(work, kept):
                return None
            overspent = sum(visited) * stage / max(resolution.work - work, 1)
            widening = max(widening + math.log(min(max(overspent, 0.1), 10)), 0)
        return Envelope(self, stages[::-1], work, kept)

    def first_prices(self, price: float) -> Floats:
        """By first state. Where only one channel can start, the other does not count."""
        shift, one_sided = self._start_shift, np.isinf(self._start_shift)
        return np.where(one_sided, shift, price) + np.where(one_sided, 0.0, shift)

    def steps(self, stage: int, outcomes: Offsets | slice, outer: bool = False) -> tuple[Floats, Floats, Floats]:
        """What these outcomes add to y, to x, and to the price."""
        y, x = (_capped(each, each.step_at(stage)[outcomes] * each.discount**stage, outer) for each in (self.y, self.x))
        with np.errstate(over="ignore"):
            of_y, of_x = np.maximum(np.minimum([self.y.aversion * y, self.x.aversion * x], 1e300), -1e300)
        return y, x, of_x - of_y

    @cached_property
    def _start_shift(self) -> Floats:
        y, x = self.y.start, self.x.start
        with np.errstate(divide="ignore"):
            return np.log(np.where(x == y, 1, x)) - np.log(np.where(x == y, 1, y))

    def _last(self, outer: bool) -> Polygons:
        truncation, size = self.truncation, self.process.size
        ends = [truncation.least] * 2 if outer else [truncation.tails[0].values, truncation.tails[-1].values]
        y_a, x_a, y_b, x_b = (
            _capped(each, each.discount**truncation.stage * end[index], outer)
            for end in ends
            for index, each in enumerate((self.y, self.x))
        )
        node = np.tile([0, (len(truncation.tails) - 1) * size], size) + np.repeat(np.arange(size), 2)
        return Polygons(2 * np.arange(size + 1), join_pairs(y_a, x_a, y_b, x_b, *self.aversions), node)


def _capped(channel: Channel, amounts: Floats, outer: bool) -> Floats:
    """A lesser penalty keeps a bound true, and keeps its exponent where the geometry can follow it."""
    return np.minimum(amounts, _STEEPEST / abs(channel.aversion)) if outer and channel.aversion else amounts


@dataclass(frozen=True, eq=False)
class Envelope:
    plane: Plane
    stages: Sequence[Polygons]
    work: int
    vertices: int

    def at(self, price: float) -> PricedPoint:
        plane, points = self.plane, self.stages[0].points[self._first_vertices(price)]
        return PricedPoint(
            price,
            over(points[:, Y], plane.y.start, plane.y.aversion),
            over(points[:, X], plane.x.start, plane.x.aversion),
        )

    def between(self, a: PricedPoint, b: PricedPoint, error: float) -> PricedPoint | None:
        """A point between two others, or None if the envelope there is within `error` in y of their chord."""
        price = next_probe(a, b, *self.plane.aversions, math.log(error), math.inf)
        return None if math.isnan(price) else self.at(price)

    def bracket(self, level: float, error: float) -> tuple[PricedPoint, PricedPoint]:
        """Neighbouring points with x above the level, and not above it. One point twice, if it is an end."""
        a, b = self.at(-math.inf), self.at(math.inf)
        if a.x <= level or b.x > level:
            return (a, a) if a.x <= level else (b, b)
        for _ in range(500):
            if (point := self.between(a, b, error)) is None:
                break
            a, b = (point, b) if point.x > level else (a, point)
        return a, b

    def plan(self, prices: Sequence[float], weights: Sequence[float]) -> Plan:
        """The controller that mixes the inner points at these prices: a node for each vertex it can reach."""
        plane, process, stages = self.plane, self.plane.process, []
        vertex, roots = np.unique([self._first_vertices(price) for price in prices], return_inverse=True)
        for stage, (here, there) in enumerate(zip(self.stages, self.stages[1:], strict=False)):
            choice = here.choice[vertex]
            outcome, start = members(process.outcome_start, choice)
            price = np.repeat(here.points[vertex, PRICE], np.diff(start)) + plane.steps(stage, outcome)[2]
            following = vertices_at(there.start, there.points, process.next_state[outcome], price)
            reached = np.bincount(following, minlength=len(there.points)) > 0
            number = there.choice if there is self.stages[-1] else np.cumsum(reached) - 1
            stages.append(Nodes(process.owner[choice], choice, number[following].astype(np.int32)))
            vertex = np.flatnonzero(reached)
        columns = [name for channel in (plane.y, plane.x) if channel.aversion for name in channel.columns]
        return plane.truncation.plan(
            process, stages, roots.reshape(len(prices), -1).astype(np.int32), np.array(weights), columns
        )

    def _first_vertices(self, price: float) -> Offsets:
        first, states = self.stages[0], np.arange(self.plane.process.size, dtype=np.int32)
        return vertices_at(first.start, first.points, states, self.plane.first_prices(price))
