"""The least value of one channel over a horizon without end."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Channel
from riskmdp.dp.backup import Backup
from riskmdp.dp.infinite.discounted import DiscountedMean
from riskmdp.dp.infinite.estimate import Bounded, Interval, Stationary, back_up
from riskmdp.dp.infinite.totals import with_headroom
from riskmdp.dp.infinite.undiscounted import least_undiscounted
from riskmdp.dp.iteration import last, never
from riskmdp.dp.remainder import Cut, cut_of_discounts, cut_of_risk, negligible, stages_from
from riskmdp.model import Process
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import FEASIBILITY


class EndlessBackup(Backup):
    """Without a discount, the values that follow may be infinite."""

    def improve(self, stage: int, following: Floats) -> tuple[Floats, Offsets, Floats]:
        process, channel = self.process, self.channel
        if channel.discount < 1:
            return super().improve(stage, following)
        graph, (sure, drawn) = Graph.of(process, stage), channel.amounts(process, stage)
        by_choice = sure + graph.by_choice(back_up(graph, drawn, following, channel.aversion))
        values, best = graph.least(np.where(np.isnan(by_choice), np.inf, by_choice))
        values[graph.owning(np.isnan(by_choice)) & (values > -np.inf)] = np.nan
        return values, process.choices(stage)[0] + best, by_choice


@dataclass(frozen=True, eq=False)
class Optimum:
    """A deterministic Markov policy from some stage on. Values are by state, in the money of that stage."""

    channel: Channel
    choices: list[Offsets]  # by stage; the last holds for ever, and equal stages share an array
    own: Bounded  # what the policy earns
    best: Bounded  # the least that a policy of any kind earns
    recursion: "Recursion"

    @property
    def tail(self) -> Stationary:
        """What follows the cut."""
        return self.recursion.tail

    @cached_property
    def value(self) -> Interval:
        """The policy's, from the channel's start."""
        return self.own.over(self.channel.start, self.channel.aversion)

    @property
    def lower(self) -> Floats:
        """By state: no policy of any kind earns less."""
        return self.best.lower if self.tail.finished else np.full(len(self.best.value), -np.inf)

    @property
    def bound(self) -> float:
        """The same, from the channel's start."""
        return Bounded(self.lower).over(self.channel.start, self.channel.aversion).value


def optimum(
    process: Process,
    channel: Channel,
    tolerance: float = 1e-9,
    should_stop: Callable[[], bool] = never,
    *,
    stage: int = 0,
    beside: Sequence[Channel] = (),
    report: Callable[[float, float], None] = lambda value, bound: None,
) -> Optimum:
    """Minimise the channel from `stage` on, to a relative gap of `tolerance`. Its bounds hold if it stops early.

    Late in the run, a discounted entropic total is all but its mean, and a sum of means is all but its
    slowest part. So the policy follows the recursion up to a cut, and then a stationary tail.

    With `beside`, the search and its bounds leave out the policies that idle where one of those channels earns.
    """
    scaled, unit = with_headroom(channel)
    whole = not (channel.aversion or channel.faster or process.settled > stage)  # whether the tail is all there is

    def told(value: float, bound: float) -> None:
        if whole:
            report(unit * value, unit * bound)

    if channel.discount == 1:
        tail = least_undiscounted(process, scaled, should_stop, beside)
    else:
        tolerance = tolerance if whole else min(tolerance, FEASIBILITY)
        tail = DiscountedMean(process, scaled, should_stop).least(tolerance, told)
    recursion = Recursion(EndlessBackup(process, scaled), tail, unit)
    found, full = None, recursion.cut(stage)
    earlier = [stage + (full.stage - stage) // share for share in (81, 27, 9, 3) if clock.left() < math.inf]
    for cut in (*(recursion.cut(stage, each) for each in earlier if each > stage + 1), full):  # in case time runs out
        found = recursion.down_to(stage, cut, should_stop) or found
    found = found or recursion.down_to(stage, recursion.cut(stage, stage), never)
    assert found is not None
    choices, own, best = found
    return Optimum(channel, choices, own.times(unit), best.times(unit), recursion)


@dataclass(frozen=True, eq=False)
class Recursion:
    """Backups that begin from a stationary tail. They and the tail count money in a `unit` that cannot overflow."""

    backup: EndlessBackup
    tail: Stationary
    unit: float

    def values(self, first: int, count: int) -> list[Floats]:
        """The optimal values at `count` stages from `first`, each accurate in its own money."""
        values = deque([self.tail.best.value], count)
        values.extend(x for x, _ in self.backup.backward(self.cut(first + count - 1).stage, values[0], first))
        return [Bounded(each).times(self.unit).value for each in reversed(values)]

    def action_values(self, stage: int, following: Floats) -> Floats:
        """By choice of the stage, from the next one's optimal values."""
        return Bounded(self.backup.action_values(stage, following / self.unit)).times(self.unit).value

    def cut(self, first: int, latest: int | None = None) -> Cut:
        """Where a recursion down to stage `first` begins. Its error covers the tail's choices, and the best ones."""
        process, channel, means = self.backup.process, self.backup.channel, self.tail.own.value
        stages = stages_from(first, process.settled, process.size)
        stages = stages if latest is None else stages[: max(latest - stages[0], 0) + 1]
        if not channel.aversion or channel.discount == 1:
            return cut_of_discounts(channel, first, stages)

        def backed_up(backup: Backup, stage: int) -> Floats:
            cautious = channel.aversion > 0
            return backup.choice_values(stage, means, self.tail.choices) if cautious else backup.least(stage, means)[0]

        neutral = backed_up(Backup(process, replace(channel, aversion=0.0)), process.settled)

        def premium(stage: int) -> Floats:
            return backed_up(self.backup, stage) - neutral

        # By Jensen's inequality, caution leaves the best mean a bound, and a taste for risk leaves it a guarantee.
        stage, error = cut_of_risk(premium, means, negligible(channel, means), channel.discount, first, stages)
        if channel.aversion < 0 or channel.discount ** (stage - first) * np.max(error) <= negligible(channel):
            return Cut(stage, float(np.max(error)))
        chain = Graph.of(process).taking(self.tail.choices - process.choices(process.settled)[0])
        return Cut(stage, -chain.least_within_reach(-np.asarray(error)))

    def down_to(
        self, first: int, cut: Cut, should_stop: Callable[[], bool]
    ) -> tuple[list[Offsets], Bounded, Bounded] | None:
        """The choices from stage `first` on, what they earn, and the least that any do; None if told to stop."""
        backup, channel = self.backup, self.backup.channel
        below, above = (cut.error * (side * channel.aversion >= 0) for side in (-1, 1))
        own, best = self.tail.own.widened(below, above), self.tail.best.widened(below, above)
        if cut.stage == first:
            return [self.tail.choices], own, best
        choices, values = [self.tail.choices], own.value
        for values, greedy in backup.backward(cut.stage, own.value, first):  # noqa: B007
            if should_stop():
                return None
            choices.append(choices[-1] if np.array_equal(greedy, choices[-1]) else greedy)
        choices.reverse()

        def followed(ends: Floats) -> Floats:
            return backup.follow(choices[:-1], cut.stage, ends)

        def optimised(ends: Floats) -> Floats:
            return last(backup.backward(cut.stage, ends, first))[0]

        factor, starts = channel.discount ** (cut.stage - first), channel.start > 0
        own = own.carried(followed, factor, values, starts)
        best = replace(replace(best, above=0.0).carried(optimised, factor, values, starts), above=own.above)
        while len(choices) > 1 and choices[-2] is choices[-1]:
            choices.pop()
        return choices, own, best
