"""Every expectation, reduced to one kind of thing.

A *channel* is a discounted total C with an aversion k. Its value is the certainty equivalent
v = log E[exp(kC)] / k, which is E[C] at k = 0. Values stay in these units throughout, so nothing
overflows. Its *utility*, expm1(kv) / k, rises with v for either sign of k and is linear in a mixture of
policies. A product is the channel of its log factors, and a visit is a product of zeros and ones.

Channels and goals are always turned so that less is better.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Literal, TypeVar

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.model.process import Process, SharedLawsError
from riskmdp.numerics.tolerances import NO_AVERSION, saturated

Link = Literal["identity", "exponential", "chance"]
Number = TypeVar("Number", float, Floats)

# The logarithm that stands for a factor of 0. Its exponential is exactly 0 in double precision, and being
# finite it needs no special case in any kernel.
LOG_ZERO = -800.0


@dataclass(frozen=True, eq=False)
class Channel:
    """C = Σ discount^t · (sure[choice] + drawn[outcome]) + discount^H · terminal[X_H], with X_0 drawn from `start`."""

    aversion: float
    discount: float
    drawn: Floats  # (outcomes,)
    terminal: Floats  # (states,)
    start: Floats  # (states,)
    columns: tuple[str, ...] = ()  # the model's columns that the step depends on
    faster: tuple["Channel", ...] = ()  # in a sum of means, those that have a smaller discount
    sure: Floats | None = None  # (choices,) where the process shares its laws; None where it is plain

    def __neg__(self) -> "Channel":
        """The channel whose value is minus this one's."""
        return replace(self.scaled(-1.0), aversion=-self.aversion)

    def scaled(self, factor: float) -> "Channel":
        """That of `factor` × the total, at the same aversion."""

        def times(amounts: Floats) -> Floats:
            if factor == 1:
                return amounts
            return factor * amounts if abs(factor) <= 1 else saturated(np.multiply, factor, amounts)

        sure, faster = None if self.sure is None else times(self.sure), tuple(x.scaled(factor) for x in self.faster)
        return replace(self, drawn=times(self.drawn), terminal=times(self.terminal), faster=faster, sure=sure)

    @property
    def step(self) -> Floats:
        """(outcomes,): the whole step, on a plain process."""
        if self.sure is not None:
            raise SharedLawsError("On a process that shares its laws, a step has a sure part and a drawn one.")
        return self.drawn

    @property
    def arrays(self) -> list[Floats]:
        """All that its steps are made of."""
        return [each for part in (self, *self.faster) for each in (part.sure, part.drawn) if each is not None]

    def step_at(self, stage: int) -> Floats:
        """The step, in the money of that stage: multiply by discount^stage for that of stage 0."""
        return sum((part.step * (part.discount / self.discount) ** stage for part in self.faster), self.step)

    def amounts(self, process: Process, stage: int) -> tuple[Floats, Floats]:
        """The step's sure part by choice of ``process.at(stage)``, and its drawn part by outcome, in that money."""
        first, last = process.choices(stage)[[0, -1]]
        sure = np.zeros(last - first) if self.sure is None else self.sure[first:last]
        drawn = self.drawn[process.outcomes(stage)]
        for part in self.faster:
            more, rate = part.amounts(process, stage), (part.discount / self.discount) ** stage
            sure, drawn = sure + rate * more[0], drawn + rate * more[1]
        return sure, drawn

    def terminal_at(self, stage: int) -> Floats:
        """The terminal value, likewise."""
        return sum((part.terminal * (part.discount / self.discount) ** stage for part in self.faster), self.terminal)

    def aversion_at(self, stage: int) -> float:
        """The aversion that applies to the money of that stage. One that could underflow is 0, unless it counts."""
        aversion = self.aversion * self.discount**stage
        return aversion if abs(aversion) > NO_AVERSION or (aversion and abs(aversion) * self.largest > 1e-30) else 0.0

    @cached_property
    def largest(self) -> float:
        return max(float(np.abs(each).max(initial=0)) for each in (*self.arrays, self.terminal))


def fold(means: Sequence[Channel], weights: Sequence[float]) -> Channel:
    """One channel for a weighted sum of means that share a start."""
    merged: dict[float, Channel] = {}
    for channel, weight in zip(means, weights, strict=True):
        whole = channel.scaled(weight)
        for part in (whole, *whole.faster):
            sure, drawn, terminal = part.sure, part.drawn, part.terminal
            if other := merged.get(part.discount):
                sure = None if sure is None or other.sure is None else saturated(np.add, sure, other.sure)
                drawn, terminal = saturated(np.add, drawn, other.drawn), saturated(np.add, terminal, other.terminal)
            merged[part.discount] = Channel(0.0, part.discount, drawn, terminal, part.start, sure=sure)
    slowest = merged.pop(max(merged))
    return replace(slowest, faster=tuple(merged.values()))


@dataclass(frozen=True, eq=False)
class Part:
    """weight × link(the channel's value v), with a positive weight and a rising link.

    The links are v itself, ±exp(kv) and ±expm1(kv), with the sign of k. All but the first at k ≠ 0,
    which is the entropic measure, are linear in the channel's utility.
    """

    channel: Channel
    weight: float = 1.0
    link: Link = "identity"

    def of(self, value: Number) -> Number:
        """This part, when its channel has this value."""
        if self.link == "identity":
            return self.weight * value
        aversion = self.channel.aversion
        with np.errstate(over="ignore"):
            size = np.exp(aversion * value) if self.link == "exponential" else np.expm1(aversion * value)
        scaled: Number = math.copysign(self.weight, aversion) * size
        return scaled

    def level(self, limit: float) -> float:
        """The channel's value at which this part reaches `limit`; infinite where it never does."""
        if self.link == "identity":
            return limit / self.weight
        aversion = self.channel.aversion
        size = limit / math.copysign(self.weight, aversion)
        with np.errstate(divide="ignore"):
            return float(np.log(max(size, 0.0)) if self.link == "exponential" else np.log1p(max(size, -1.0))) / aversion

    def log_slope(self, value: float) -> float:
        """The logarithm of the derivative of `of`."""
        aversion = self.channel.aversion
        return math.log(self.weight) + (0.0 if self.link == "identity" else math.log(abs(aversion)) + aversion * value)


@dataclass(frozen=True, eq=False)
class Goal:
    """A criterion times `sign`, as a sum of parts. Less is better."""

    parts: tuple[Part, ...]
    sign: int = 1
    floor: float = 0.0  # sizes below this count as zero in a relative gap

    @property
    def channels(self) -> list[Channel]:
        return [part.channel for part in self.parts]

    def of(self, values: Sequence[float]) -> float:
        """This goal, when its channels have these values."""
        return sum(float(part.of(value)) for part, value in zip(self.parts, values, strict=True))


def goal_values(goals: Sequence[Goal], channels: Iterable[float]) -> list[float]:
    """From the values of all their channels, in order."""
    values = iter(channels)
    return [goal.of(list(islice(values, len(goal.parts)))) for goal in goals]


def weight_groups(channels: Sequence[Channel]) -> list[list[int]]:
    """Their positions, by running weight, exp(k × the total so far). Means from one start have the same."""
    groups: dict[object, list[int]] = {}
    for index, channel in enumerate(channels):
        groups.setdefault(index if channel.aversion else channel.start.tobytes(), []).append(index)
    return list(groups.values())


def merged(parts: Sequence[Part]) -> tuple[Part, ...]:
    """The same sum, with the means that share a start folded into one part."""
    groups = ([parts[index] for index in group] for group in weight_groups([part.channel for part in parts]))
    return tuple(group[0] if len(group) == 1 else _folded(group) for group in groups)


def _folded(means: Sequence[Part]) -> Part:
    """Where the weights would take a step past the largest double, they stay outside it."""
    weight = sum(part.weight for part in means)
    unit = weight if weight > 1 and weight * max(part.channel.largest for part in means) == math.inf else 1.0
    return Part(fold([part.channel for part in means], [part.weight / unit for part in means]), unit)
