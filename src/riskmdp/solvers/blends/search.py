"""Branch and bound on the thresholds of a blend.

At one set of thresholds the problem is one of expectations, and column generation solves it. Its prices then bound
a whole box of thresholds, by weak duality. A gap can be open for two reasons: the box is wide, or the oracle is
coarse. The bound at a single point of the box tells them apart, so the box is split or the oracle refined.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Floats
from riskmdp.criteria.program import relative_gap
from riskmdp.evaluation.tallies import TooWideError
from riskmdp.measures.losses import Box
from riskmdp.numerics.tolerances import DUALITY
from riskmdp.solvers.blends.pool import Judged, Pool
from riskmdp.solvers.blends.thresholds import Thresholds
from riskmdp.solvers.bracket import Bracket, StoppedError
from riskmdp.solvers.branching import Tree
from riskmdp.solvers.columns import Column, Mixture
from riskmdp.solvers.oracles.totals.oracle import Candidate, Oracle, Sliding, TooLargeError

_MOST_STEPS = 20_000
_PASSES = 4  # the work of the whole search, in passes of the largest size
_MOST_PRICINGS = 60  # at one set of thresholds


class Solved(NamedTuple):
    oracle: Oracle
    point: Floats
    bound: float  # at the point
    weights: Floats  # those that gave it
    tolerance: float


class Region(NamedTuple):
    box: Box
    bound: float
    solved: Solved | None = None  # at a point of this very box
    glanced: bool = False  # whether it has been bounded without a solve
    spots: tuple[Floats, Floats] | None = None  # if only a few of its points are left: those, and a bound at each


class ThresholdSearch:
    """The bracket's incumbent is a `Judged`."""

    def __init__(self, oracles: Iterator[Oracle], bracket: Bracket) -> None:
        """When an oracle has no finer one of its own kind, the next of `oracles` is tried."""
        self._oracles, self.bracket, self.oracle = oracles, bracket, next(oracles)
        self.blend, self._pool, self._thresholds = self.oracle.blend, Pool(self.oracle.blend), Thresholds(self.oracle)
        self.nearest: Judged | None = None  # to the limits
        self._slidings: list[tuple[Floats, Sliding]] = []
        self._glances: dict[object, float] = {}
        self._latest: Solved | None = None
        self._spent, self._weights = 0.0, np.eye(len(self.blend.floors))[0]

    def close_gap(self) -> None:
        root, tolerance = Region(self.blend.box, self.oracle.outlook.plain_bound), max(self.bracket.tolerance / 4, 1e-3)
        with suppress(StoppedError, clock.OverdueError):
            box = self._thresholds.narrowed(root.box) or root.box
            first = self._solve(self._thresholds.near(box, np.clip(self._thresholds.usual, *box)), tolerance)
            if not self._thresholds.open_in(box).any():
                root = Region(root.box, max(root.bound, first.bound), first)
            tree = Tree(root, root.bound, self._branch)
            tree.grow(self.bracket, lambda: self._out_of_work or tree.splits > _MOST_STEPS)
        self.bracket.prove(self._slid(root.box)[0])  # from a pass whose policy there was no time to judge

    @property
    def _out_of_work(self) -> bool:
        return self._spent + self.oracle.work > _PASSES * self.oracle.room.work

    def _branch(self, region: Region) -> Sequence[tuple[float, Region]]:
        if (box := self._thresholds.narrowed(region.box)) is None:
            return [(math.inf, region)]
        return [(part.bound, part) for part in self._parts(region._replace(box=box))]

    def _parts(self, region: Region) -> list[Region]:
        """The same region with more known of it, or its two halves, or nothing if no more can be learnt."""
        (box, bound, solved, glanced, spots), bracket = region, self.bracket
        gap = min(relative_gap(bracket.value, bound, bracket.floor), 1.0)
        tolerance = max(min(gap / 10, 1e-2), bracket.tolerance / 4)
        by_points = len(box.low) > 1 or not len(self.blend.limits)  # without limits, one batch settles every point
        if spots is None and by_points and (points := self._thresholds.points_in(box)) is not None:
            spots = points, np.full(len(points), bound)
        if spots is not None:
            return self._by_points(region, *spots, tolerance)
        slid, point, at_point = self._slid(box)
        if slid > bound:
            return [region._replace(bound=slid)]
        covered = at_point > -math.inf
        solved = self._latest if covered else solved
        solved = solved if solved and solved.oracle is self.oracle else None
        halves = [
            Region(half, bound) for half in self._thresholds.halves(box, solved.weights if solved else self._weights)
        ]
        wide = self._thresholds.wide_in(box).any()
        if halves and not covered and not glanced and (wide or self._thresholds.open_in(box).sum() > 1):
            return [Region(box, max(bound, self._glance(box)), None, True)]
        if halves and not covered and wide:
            return halves
        if solved and not covered:
            at_point = solved.bound
        room = min(bracket.value - bound, max(abs(bound), abs(at_point), bracket.floor))
        if halves and (bracket.settles(at_point) or at_point - bound > 0.2 * room or bound == -math.inf < at_point):
            return halves
        moved = False  # a policy takes its own best threshold, unless limits bind it
        if solved and covered and len(self.blend.limits):
            moved = self._slid(Box(solved.point, solved.point))[0] - at_point > 0.05 * room
        if solved is None or moved or solved.tolerance > 2 * tolerance:
            solved = self._solve(point, tolerance)
            return [Region(box, max(bound, self._over(box, solved)), solved, True)]
        if self._refine(gap):
            return [region]
        return halves if at_point - bound > 0.1 * bracket.tolerance * room else []

    def _by_points(self, region: Region, points: Floats, bounds: Floats, tolerance: float) -> list[Region]:
        """Solve at the most hopeful point, and bound each of the others at its prices.

        A policy can pile its runs on a threshold. A box then hides an error of first order, and single points none.
        """
        solved = self._solve(points[at := bounds.argmin()], tolerance)
        own = Region(Box(points[at], points[at]), max(float(bounds[at]), solved.bound), solved, True)
        points, bounds = np.delete(points, at, axis=0), np.delete(bounds, at)
        if (still := np.flatnonzero([not self.bracket.settles(each) for each in bounds.tolist()])).size:
            least = self.oracle.least_at(solved.weights, points[still])
            bounds[still] = np.maximum(bounds[still], self._dual(solved.weights, least))
        return [own, region._replace(bound=float(bounds.min()), spots=(points, bounds))] if len(points) else [own]

    def _solve(self, point: Floats, tolerance: float) -> Solved:
        """Column generation at these thresholds, with an oracle that fits."""
        while True:
            try:
                return self._generate(point, tolerance)
            except (TooLargeError, TooWideError):
                if not self._take(next(self._oracles, None)):
                    raise StoppedError from None

    def _generate(self, point: Floats, tolerance: float) -> Solved:
        oracle, bracket, pool, lenient = self.oracle, self.bracket, self._pool, self._thresholds.lenient(point)
        best, blurred = Solved(oracle, point, -math.inf, self._weights, tolerance), False
        known: dict[bytes, tuple[Column[Candidate], float]] = {}

        def pricing(weights: Floats) -> tuple[Column[Candidate], float]:
            nonlocal best, blurred
            if (key := weights.tobytes()) not in known:
                priced = oracle.price(weights, point)
                self._slidings += [(weights, priced.sliding)] if priced.sliding else []
                pool.candidates += priced.candidates
                columns = [pool.column(each, lenient) for each in priced.candidates]
                known[key] = min(columns, key=lambda each: _weighted(weights, each.values)), priced.least
                if (bound := float(self._dual(weights, priced.least))) >= best.bound:
                    best = best._replace(bound=bound, weights=weights)
                # Once the oracle's own error is too much, and most of what is open, better prices will not help.
                error = _weighted(weights, known[key][0].values) - priced.least
                if weights[0] and weights[1:].any() and error > 0.8 * bracket.tolerance * abs(best.bound):
                    blurred = pool.mix(lenient, 1.0).values[0] - best.bound < 1.3 * error
            return known[key]

        def should_stop() -> bool:
            enough = bracket.settles(best.bound) or blurred or len(known) > _MOST_PRICINGS
            return bracket.should_stop() or (enough and bool(known))

        try:
            mixture = pool.mix(lenient, tolerance, pricing, should_stop)
        except (StoppedError, TooLargeError, TooWideError):
            if known:
                self._offer(pool.mix(lenient, tolerance))
            raise
        if not known:  # the known policies left no room for prices
            pricing(np.append(1.0, np.zeros(len(self.blend.limits)) if mixture.prices is None else mixture.prices))
        if not bracket.settles(best.bound) or bracket.incumbent is None:
            self._offer(mixture)
        self._weights = best.weights if best.weights[0] else self._weights
        self._latest = best._replace(tolerance=0.0) if blurred or not len(self.blend.limits) else best
        return self._latest

    def _offer(self, mixture: Mixture[Candidate]) -> None:
        """Then mix again at its own best thresholds, for as long as that gains."""
        for attempt in range(4):
            judged = Judged.of(self.oracle, mixture)
            if judged.excess > 1:
                self.nearest = min(filter(None, (self.nearest, judged)), key=lambda each: each.excess)
            elif not self.bracket.offer(float(judged.levels[0]), judged):
                return
            if len(self._pool.candidates) == 1 or not len(judged.thresholds) or (attempt and judged.excess > 1):
                return
            mixture = self._pool.mix(judged.thresholds, self.bracket.tolerance / 100)

    def _over(self, box: Box, solved: Solved) -> float:
        """A bound on the whole box, at the prices that were best at its point."""
        if not (free := self._thresholds.open_in(box)).any():
            return solved.bound
        if (slid := self._slid(box)[0]) > -math.inf:
            return slid
        bound, least = self._within(box, solved.weights), math.inf  # the corners are the better in a narrow box only
        for corner in self.blend.corners(Box(box.low, np.where(free, box.high, box.low)), solved.weights):
            if self.bracket.settles(bound) or least <= bound:
                return bound
            least = min(least, float(self._dual(solved.weights, self.oracle.least(solved.weights, corner))))
        return max(bound, least)

    def _within(self, box: Box, weights: Floats) -> float:
        """A bound from each loss's least value in the box. It also serves boxes that differ only in unpriced rows."""
        key = (
            self.oracle,
            weights.tobytes(),
            *(np.array(box.part(x.at)).tobytes() for x in self.blend.risks if weights[x.row]),
        )
        if key not in self._glances:
            self._glances[key] = float(self._dual(weights, self.oracle.least(weights, self.blend.within(box))))
        return self._glances[key]

    def _glance(self, box: Box) -> float:
        """A bound without a solve: from each limit alone, and at the best prices so far."""
        bound = -math.inf
        limited = sorted({risk.row for risk in self.blend.risks if risk.row and risk.loss.thresholds})
        for weights in (*np.eye(len(self._weights))[limited], self._weights):
            if not self.bracket.settles(bound):
                bound = max(bound, self._within(box, weights))
        return bound

    def _dual(self, weights: Floats, least: Floats | float) -> Floats:
        """The bound on the objective, where no policy's weighted sum is below `least`. It covers what limits allow."""
        limits = self.blend.limits + self.blend.spare
        with np.errstate(over="ignore", invalid="ignore"):
            surplus = least - weights[1:] @ limits - DUALITY * (weights[1:] @ np.abs(limits))
            surplus = np.where(np.isnan(surplus), -np.inf, surplus)
            return surplus / weights[0] if weights[0] else np.where(surplus > 0, np.inf, -np.inf)

    def _slid(self, box: Box) -> tuple[float, Floats, float]:
        """From the passes that served many thresholds: a bound on the box; a point to try, and the bound there."""
        known = self.bracket.incumbent or self.nearest
        likeliest = np.clip(known.thresholds if known else self._thresholds.usual, *box)
        point = np.where(self._thresholds.open_in(box), box.low / 2 + box.high / 2, likeliest)
        covering = [
            (x, each) for x, each in self._slidings if each.levels[0] <= box.low[0] <= box.high[0] <= each.levels[-1]
        ]
        if not covering:
            return -math.inf, self._thresholds.near(box, point), -math.inf
        least = max(float(self._dual(weights, each.least(box.low[0], box.high[0]))) for weights, each in covering)
        levels = np.append(likeliest[0], np.linspace(box.low[0], box.high[0], 129))
        bounds = np.max([self._dual(weights, each.at(levels)) for weights, each in covering], axis=0)
        point[0] = levels[bounds.argmin()]
        return least, self._thresholds.near(box, point), max(float(bounds.min()), -sys.float_info.max)

    def _refine(self, gap: float) -> bool:
        with suppress(TooLargeError):
            if self._take(self.oracle.finer(0.6 * self.bracket.tolerance / gap)):
                return True
        return self._take(next(self._oracles, None))

    def _take(self, oracle: Oracle | None) -> bool:
        if oracle is None:
            return False
        if type(oracle) is not type(self.oracle):  # their policies cannot be joined
            self._pool = Pool(self.blend)
        self._spent, self.oracle, self._thresholds = self._spent + self.oracle.work, oracle, Thresholds(oracle)
        return True


def _weighted(weights: Floats, values: Floats) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(weights[weights > 0] @ values[weights > 0])
