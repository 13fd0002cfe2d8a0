"""The least value of one channel over a horizon without end."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Channel
from riskmdp.dp.backup import Backup
from riskmdp.evaluation.infinite import Interval
from riskmdp.evaluation.infinite.chains import CUT
from riskmdp.evaluation.infinite.discounted import cut_stage, with_remainder
from riskmdp.evaluation.infinite.walk import Estimate, Walk
from riskmdp.kernels.backup import select_least
from riskmdp.model import Process
from riskmdp.numerics.tolerances import FLOOR
from riskmdp.policies import Rule
from riskmdp.solvers.infinite.discounted import DiscountedMean
from riskmdp.solvers.infinite.stationary import Stationary, Watch
from riskmdp.solvers.infinite.undiscounted import least_undiscounted


class EndlessBackup(Backup):
    """Without a discount, the values that follow may be infinite."""

    def improve(self, stage: int, following: Floats) -> tuple[Floats, Offsets, Floats]:
        process, channel = self.process, self.channel
        if channel.discount < 1:
            return super().improve(stage, following)
        choices = process.choices(stage)
        outcomes = Walk(process.outcome_start[choices[0] : choices[-1] + 1], process.next_state, process.probability)
        worth = outcomes.back_up(channel.step_at(stage), following, float(channel.aversion))
        values, best = np.empty(process.size), np.empty(process.size, np.int64)
        select_least(choices, np.where(np.isnan(worth), np.inf, worth), 0, process.size, values, best)
        values[np.logical_or.reduceat(np.isnan(worth), choices[:-1] - choices[0]) & (values > -np.inf)] = np.nan
        return values, best, worth


@dataclass(frozen=True, eq=False)
class Optimum:
    """A deterministic Markov policy from some stage on. Values are by state, in the money of that stage."""

    process: Process
    channel: Channel
    choices: list[Offsets]  # by stage; the last holds for ever
    own: Estimate  # what the policy earns
    best: Estimate  # the least that a policy of any kind earns
    tail: Stationary  # what follows the cut

    @cached_property
    def value(self) -> Interval:
        """The policy's, from the channel's start."""
        return Interval.over(self.own, self.channel.start, self.channel.aversion)

    @property
    def lower(self) -> Floats:
        """By state: no policy of any kind earns less."""
        return self.best.lower if self.tail.finished else np.full(self.process.size, -np.inf)

    @property
    def bound(self) -> float:
        """The same, from the channel's start."""
        return Interval.over(Estimate(self.lower), self.channel.start, self.channel.aversion).value

    def rules(self) -> list[Rule]:
        distinct = {id(choice): choice for choice in self.choices}
        rules = {key: Rule.taking(self.process, choice) for key, choice in distinct.items()}
        return [rules[id(choice)] for choice in self.choices]


def optimum(
    process: Process,
    channel: Channel,
    tolerance: float = 1e-9,
    should_stop: Callable[[], bool] = lambda: False,
    *,
    stage: int = 0,
    beside: Sequence[Channel] = (),
    report: Callable[[float | None, float | None], None] = lambda value, bound: None,
) -> Optimum:
    """Minimise the channel from `stage` on, to a relative gap of `tolerance`. Its bounds hold if it stops early.

    Late in the run, a discounted entropic total is all but its mean, and a sum of means is all but its
    slowest part. So the policy is a head, found by the recursion, and then a stationary tail.

    With `beside`, the search and its bounds leave out the policies that idle where one of those channels earns.
    """
    cut = cut_stage(channel, stage, max(stage, process.settled), process.size, CUT)

    def watch(value: float | None, bound: float | None) -> bool:
        if cut == 0 and value is not None:
            report(value, bound)
        return should_stop()

    tail = _stationary(process, channel, tolerance if cut == stage else min(tolerance, 1e-9), watch, beside)
    head = _head(process, channel, tail, cut, stage, should_stop)
    if head is None:  # the tail alone still has bounds
        cut = max(stage, process.settled)
        head = _head(process, channel, tail, cut, stage, lambda: False)
        assert head is not None
    choices, values = head
    own, best = (with_remainder(each, channel, cut) for each in (tail.own, tail.best))
    if cut > stage:
        own, best = (each.carried(values, channel.discount ** (cut - stage)) for each in (own, best))
    return Optimum(process, channel, choices, own, best, tail)


def values_from(found: Optimum, first: int, count: int) -> list[Floats]:
    """The optimal values at `count` stages from `first`, each accurate in its own money."""
    process, channel, last = found.process, found.channel, first + count - 1
    cut = cut_stage(channel, last, max(last, process.settled), process.size, CUT)
    stages: Iterator[tuple[Floats, Offsets]] = EndlessBackup(process, channel).backward(
        cut, found.tail.best.value, first
    )
    values = deque([found.tail.best.value], count)
    values.extend(each for each, _ in stages)
    return list(reversed(values))


def _stationary(
    process: Process, channel: Channel, tolerance: float, watch: Watch, beside: Sequence[Channel]
) -> Stationary:
    if channel.discount == 1:
        return least_undiscounted(process, channel, watch, beside)
    floor = FLOOR * float(np.abs(channel.step[:: len(channel.step) // 1000 + 1]).mean())
    return DiscountedMean(process, channel, lambda value: tolerance / 2 * max(value, floor / 10), watch).least()


def _head(
    process: Process, channel: Channel, tail: Stationary, cut: int, stage: int, should_stop: Callable[[], bool]
) -> tuple[list[Offsets], Floats] | None:
    """The choices from `stage` on, and the values there; None if told to stop. Equal stages share an array."""
    choices, values = [tail.choices], tail.own.value
    if cut > stage:
        for values, best in EndlessBackup(process, channel).backward(cut, values, stage):  # noqa: B007, B020
            if should_stop():
                return None
            if not np.array_equal(best, choices[-1]):
                choices.append(best)
            elif len(choices) > 1:
                choices.append(choices[-1])
    return choices[::-1], values
