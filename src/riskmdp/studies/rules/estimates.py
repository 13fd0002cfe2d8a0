"""Quick estimates of a problem's criteria under a table, which steer the search and are never reported.

For expectations and entropic measures over a finite horizon they are exact. An endless horizon is cut short. Any
other measure is taken of a normal total that has the same mean, and the same entropic value at one aversion.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Goal
from riskmdp.criteria import Cost, Criterion, Term
from riskmdp.dp.remainder import stages_to_fade
from riskmdp.errors import UnsupportedError
from riskmdp.kernels.backup import select_least
from riskmdp.measures import Bounds, Measure, Total
from riskmdp.measures.distribution import Distribution
from riskmdp.numerics.tolerances import FLOOR
from riskmdp.problem import Problem
from riskmdp.studies.rules.space import ChoiceTable, Space
from riskmdp.studies.rules.tracker import Tracker, Weighted

_FEWEST_STAGES, _MOST_STAGES = 100, 300  # of an endless horizon that are followed: fewer on a large model
_PASS_ENTRIES, _FADED = 20_000_000, 1e-3  # stages × (choices + outcomes) of a large one; the discount that ends it
_STEEPEST = 200.0  # the logarithm of the greatest slope
_WIDEST = 1e140  # spread, whose square is still a double
_NORMAL_WORK = 300_000  # of one measure of a normal total, in outcomes visited
_POINTS = np.linspace(-7, 7, 4001)
_CHANCES = np.exp(-(_POINTS**2) / 2) / np.exp(-(_POINTS**2) / 2).sum()


@dataclass(frozen=True, eq=False)
class _Channels:
    """The terms of a criterion that reduce to channels, as a function of those channels' values."""

    goal: Goal
    trackers: Sequence[Tracker]

    def level(self, values: Sequence[float]) -> float:
        return self.goal.of(values)

    def slopes(self, values: Sequence[float]) -> list[float]:
        return [math.exp(min(x.log_slope(value), _STEEPEST)) for x, value in zip(self.goal.parts, values, strict=True)]


@dataclass(frozen=True)
class _NormalTotal(Total):
    centre: float
    spread: float

    @cached_property
    def distribution(self) -> Distribution:
        totals = self.centre + self.spread * _POINTS
        return Distribution(totals, _CHANCES, totals, totals, np.zeros(len(totals)))

    def entropic(self, aversion: float) -> Bounds:
        value = self.centre + self.spread * min(aversion * self.spread / 2 if self.spread else 0, _POINTS[-1])
        return Bounds(value, value)

    def nested(self, tail: float) -> Bounds:
        return self.distribution.tail_mean(tail)


@dataclass(frozen=True, eq=False)
class _AsNormal:
    """Any other term, likewise."""

    measure: Measure
    weight: float
    trackers: Sequence[Tracker]  # of the total's mean, and of its entropic value at an aversion near 1 / spread

    def level(self, values: Sequence[float]) -> float:
        total = _NormalTotal(values[0], min(_spread(values[0], values[1], self.trackers[1].channel.aversion), _WIDEST))
        is_finite = abs(total.centre) + total.spread < 2 * _WIDEST
        return self.weight * self.measure.value(total).upper if is_finite else math.inf

    def slopes(self, values: Sequence[float]) -> list[float]:
        """By secants, since a chance has steps. Where it is flat, the mean shows the way."""
        (mean, entropic), step = values, 0.1 / self.trackers[1].channel.aversion
        shift = (self.level([mean + step, entropic + step]) - self.level([mean - step, entropic - step])) / (2 * step)
        stretch = (self.level([mean, entropic + step]) - self.level(values)) / step
        if not (shift or stretch):
            return [self.weight * self.measure.trend * self.measure.side * FLOOR / step, 0.0]
        return [shift - stretch, stretch]


def _spread(mean: float, entropic: float, aversion: float) -> float:
    return math.sqrt(max(2 * (entropic - mean) / aversion, 0))


class Estimator:
    """The objective and then each constraint, turned so that less is better."""

    def __init__(self, space: Space) -> None:
        self._space, problem = space, space.problem
        self.stages = problem.stages or _stages_followed(problem)
        self._criteria = [self._summands(criterion, sign) for criterion, sign in problem.criteria]
        self._per_time = problem.horizon == "average"
        timed = self._per_time and problem.model.duration is not None
        clock = self._channels(Cost("duration").mean(), 1).trackers if timed else []
        self.trackers = [*(x for summands in self._criteria for each in summands for x in each.trackers), *clock]
        self.normals = sum(isinstance(each, _AsNormal) for summands in self._criteria for each in summands)

    def levels(self, table: ChoiceTable) -> tuple[Floats, int]:
        """With the work that they took."""
        values, work = zip(*(tracker.value(table) for tracker in self.trackers), strict=True)
        return self._levels(values), sum(work) + self.normals * _NORMAL_WORK

    def linearised(self, table: ChoiceTable, weights: Sequence[float]) -> Weighted:
        """The trackers that weights · levels depends on, each with its slope there, but for a common factor."""
        values, slopes = [tracker.value(table)[0] for tracker in self.trackers], list[float]()
        for weight, summands in zip(weights, self._criteria, strict=True):
            for each in summands:
                slopes += [weight * x for x in each.slopes(values[len(slopes) :][: len(each.trackers)])]
        if len(slopes) < len(values):
            slopes.append(-sum(x * level for x, level in zip(weights, self._levels(values).tolist(), strict=True) if x))
        weighted = [(x, tracker) for x, tracker in zip(slopes, self.trackers, strict=True) if 0 < abs(x) < math.inf]
        return weighted or [(1.0, self.trackers[0])]

    def _levels(self, values: Sequence[float]) -> Floats:
        rest = iter(values)
        totals = [sum(x.level([next(rest) for _ in x.trackers]) for x in summands) for summands in self._criteria]
        time = (next(rest, 0) or self.stages) if self._per_time else 1
        return np.array([math.inf if math.isnan(total) else total / time for total in totals])

    def _summands(self, criterion: Criterion, sign: int) -> list[_Channels | _AsNormal]:
        reducing = Criterion(tuple(term for term in criterion.terms if term.measure.has_channel))
        others = [self._as_normal(term, sign) for term in criterion.terms if not term.measure.has_channel]
        return [self._channels(reducing, sign), *others] if reducing.terms else [*others]

    def _channels(self, criterion: Criterion, sign: int) -> _Channels:
        reduction = self._space.problem.reduction
        try:
            goal = reduction.goal(criterion, sign)
        except UnsupportedError:  # the risk in a random holding time has no channel
            goal = reduction.goal(Criterion(tuple(term.mean for term in criterion.terms)), sign)
        return _Channels(goal, [Tracker(self._space, channel, self.stages) for channel in goal.channels])

    def _as_normal(self, term: Term, sign: int) -> _AsNormal:
        """The aversion suits the spread of the total under the table that is best for its mean."""
        alone = Criterion((replace(term.mean, weight=1.0),))
        (mean,) = self._channels(alone, term.side).trackers
        table = best_table(self._space, [(1.0, mean)])
        spread = self._space.problem.reduction.floor(alone) / FLOOR * self.stages
        for _ in range(3):
            cautious = Tracker(self._space, replace(mean.channel, aversion=1 / spread), self.stages)
            found = _spread(mean.value(table)[0], cautious.value(table)[0], 1 / spread)
            spread = found if FLOOR * spread < found < math.inf else spread
        return _AsNormal(term.measure, sign * term.weight, [mean, cautious])


def best_table(space: Space, weighted: Weighted) -> ChoiceTable:
    """Backward induction on the channels' weighted Q-values. For one channel, or for means, it is optimal."""
    values, choices = [tracker.terminal for _, tracker in weighted], []
    for stage in reversed(range(weighted[0][1].stages)):
        q_values = [x.backup.action_values(stage, value) for (_, x), value in zip(weighted, values, strict=True)]
        with np.errstate(all="ignore"):
            total = sum(slope * x.discounts[stage] * q for (slope, x), q in zip(weighted, q_values, strict=True))
        choices.append(select_least(space.menu(stage).start, np.fmin(total, np.inf))[1].astype(np.int32))
        values = [q[choices[-1]] for q in q_values]
    return ChoiceTable(choices[::-1])


def _stages_followed(problem: Problem) -> int:
    discount = max(problem.discount if term.discount is None else term.discount for term in problem.terms)
    fading = stages_to_fade(1.0, _FADED, discount) if discount < 1 else math.inf
    process = problem.reduction.process
    affordable = max(_PASS_ENTRIES / (len(process.action) + len(process.next_state)), _FEWEST_STAGES)
    return math.ceil(min(fading, affordable, _MOST_STAGES)) + process.settled
