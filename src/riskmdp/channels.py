"""Every expectation, reduced to one kind of thing.

A *channel* is a discounted total C with an aversion k. Its value is the certainty equivalent
v = log E[exp(kC)] / k, which is E[C] at k = 0. Values stay in these units throughout, so nothing
overflows. Its *utility*, expm1(kv) / k, rises with v for either sign of k and is linear in a mixture of
policies. A product is the channel of its log factors, and a visit is a product of zeros and ones.

Channels and goals are always turned so that less is better.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.model import Process

Link = Literal["identity", "exponential", "chance"]
Number = TypeVar("Number", float, Floats)


@dataclass(frozen=True, eq=False)
class Channel:
    """C = Σ discount^t · step[outcome] + discount^H · terminal[X_H], with X_0 drawn from `start`."""

    aversion: float
    discount: float
    step: Floats  # (outcomes,)
    terminal: Floats  # (states,)
    start: Floats  # (states,)
    columns: tuple[str, ...] = ()  # the model's columns that the step depends on
    faster: tuple["Channel", ...] = ()  # in a sum of means, those that have a smaller discount

    def __neg__(self) -> "Channel":
        """The channel whose value is minus this one's."""
        faster = tuple(-part for part in self.faster)
        return replace(self, aversion=-self.aversion, step=-self.step, terminal=-self.terminal, faster=faster)

    def step_at(self, stage: int) -> Floats:
        """The step, in the money of that stage: multiply by discount^stage for that of stage 0."""
        return sum((part.step * (part.discount / self.discount) ** stage for part in self.faster), self.step)

    def amounts(self, process: Process, stage: int) -> tuple[Floats, Floats]:
        """The step's sure part by choice of ``process.at(stage)``, and its drawn part by outcome, in that money."""
        return np.zeros(np.ptp(process.choices(stage))), self.step_at(stage)[process.outcomes(stage)]

    def terminal_at(self, stage: int) -> Floats:
        """The terminal value, likewise."""
        return sum((part.terminal * (part.discount / self.discount) ** stage for part in self.faster), self.terminal)

    def aversion_at(self, stage: int) -> float:
        """The aversion that applies to the money of that stage."""
        aversion = self.aversion * self.discount**stage
        return aversion if abs(aversion) > 1e-200 else 0.0


def fold(means: Sequence[Channel], weights: Sequence[float]) -> Channel:
    """One channel for a weighted sum of means that share a start."""
    merged: dict[float, Channel] = {}
    for channel, weight in zip(means, weights, strict=True):
        for part in (channel, *channel.faster):
            step, terminal = weight * part.step, weight * part.terminal
            if part.discount in merged:
                step, terminal = step + merged[part.discount].step, terminal + merged[part.discount].terminal
            merged[part.discount] = Channel(0.0, part.discount, step, terminal, part.start)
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
        return float(sum(part.of(value) for part, value in zip(self.parts, values, strict=True)))


def merged(parts: Sequence[Part]) -> tuple[Part, ...]:
    """The same sum, with the means that share a start folded into one part."""
    groups: dict[object, list[Part]] = {}
    for part in parts:
        groups.setdefault(part if part.channel.aversion else part.channel.start.tobytes(), []).append(part)
    return tuple(
        group[0] if len(group) == 1 else Part(fold([part.channel for part in group], [part.weight for part in group]))
        for group in groups.values()
    )
