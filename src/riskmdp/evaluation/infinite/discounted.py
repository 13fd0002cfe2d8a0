"""The discounted mean of a walk, and how far a channel can be from its slowest mean."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats
from riskmdp.channels import Channel
from riskmdp.evaluation.infinite.linear import SMALL, System
from riskmdp.evaluation.infinite.walk import ROUNDING, Estimate, Walk
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.endless import sweep

_BURST, _LONG_BURST = 2, 24  # sweeps between two looks at the change
_MOST_SWEEPS = 1500  # before an evaluation turns to a linear solver
_ACCURACY = 1e-10  # of the median value


@dataclass
class Sweeper:
    """Iterates v = lump + discount · P v.

    If a sweep changes every value by between a and b, then a to b times discount / (1 − discount) is to come.
    Where the walk mixes fast, b − a shrinks at once. Where it shrinks little faster than the discount, the walk
    is `slow`, and sweeping in place gains more.
    """

    discount: float
    slow: bool = False

    def sweep(self, walk: Walk, lump: Floats, values: Floats, accuracy: float, most: int) -> tuple[Floats, float]:
        """The values and their error, once that is within `accuracy` or rounding, or after about `most` sweeps."""
        kernel = partial(sweep, walk.start, walk.target, walk.probability, lump, self.discount)
        values, earlier, ahead = values.copy(), np.empty(walk.size), self.discount / (1 - self.discount)
        done, span = 0, math.inf
        while done < most:
            for _ in range(_LONG_BURST * self.slow):
                for parity in (1, 0):  # neighbours do not wait for each other
                    kernel(values, values, 2, parity, walk.size)
            for _ in range(1 if self.slow else _BURST):
                values, earlier = earlier, values
                spread(partial(kernel, earlier, values, 1), 0, walk.size, len(walk.target) / 4)
            done += _LONG_BURST + 1 if self.slow else _BURST
            np.subtract(values, earlier, out=earlier)
            low, high = float(earlier.min()), float(earlier.max())
            span, before = high - low, span
            if ahead * span / 2 <= accuracy or span <= ROUNDING * max(values.max(), -values.min()):
                break
            self.slow |= done > 16 and span > before * self.discount ** (3 * _BURST)
        shift = 0.0 if self.slow else ahead * (low + high) / 2
        return values + shift, max(ahead * high - shift, shift - ahead * low)

    def solve(self, walk: Walk, lump: Floats, guess: Floats | None = None) -> Estimate:
        """The fixed point: by sweeps if they get there soon, and otherwise by a linear solver."""
        values, discount, error = np.zeros(walk.size) if guess is None else guess, self.discount, math.inf
        for most in (8, 200, _MOST_SWEEPS) * (walk.size > SMALL):
            if most == _MOST_SWEEPS and error * discount ** (2 * most) > _accuracy(values):
                break
            values, error = self.sweep(walk, lump, values, _accuracy(values) / 2, most)
            if error <= _accuracy(values):
                return Estimate(values, error, error)
        system = System(walk, walk.probability, discount)
        for _ in range(4):
            drift = walk.total(walk.probability * (values[walk.target] - values[walk.source]))
            correction = system.solve(lump + discount * drift - (1 - discount) * values)
            values = values + correction
            if (np.abs(correction) <= 1e-12 * np.abs(values)).all():
                break
        return Estimate(values, np.abs(correction), np.abs(correction))


def _accuracy(values: Floats) -> float:
    return _ACCURACY * float(np.median(np.abs(values[:: len(values) // 1000 + 1])))


def with_remainder(mean: Estimate, channel: Channel, stage: int) -> Estimate:
    """From the values of the channel's slowest mean to its own, at this stage and under any one policy."""
    below, above = _remainder(channel, stage)
    return Estimate(mean.value, mean.below + below, mean.above + above)


def cut_stage(channel: Channel, first: int, earliest: int, size: int, share: float) -> int:
    """The stage from which the slowest mean stands in for the channel, within `share` of a typical step.

    The error is counted in the money of stage `first`. The limits on stages may force an earlier cut.
    """
    if not channel.faster and (not channel.aversion or channel.discount == 1):
        return earliest
    steps = np.abs(np.concatenate([part.step for part in (channel, *channel.faster)]))
    accuracy = share * float(np.median(steps[steps > 0])) if steps.any() else math.inf
    error = sum(_remainder(channel, first, capped=False))
    rate = max((part.discount for part in channel.faster), default=channel.discount**2)
    length = 0 if error <= accuracy else math.ceil(math.log(accuracy / error) / math.log(rate)) if rate else 1
    return max(earliest, first + min(length, limits.stages, limits.stage_states // size))


def _remainder(channel: Channel, stage: int, *, capped: bool = True) -> tuple[float, float]:
    """By Hoeffding's lemma, risk adds at most aversion × range² / 8 to the mean of a bounded total."""
    others = sum(
        float(np.abs(part.step).max()) / (1 - part.discount) * (part.discount / channel.discount) ** stage
        for part in channel.faster
    )
    if not channel.aversion or channel.discount == 1:
        return others, others
    extent = float(np.ptp(channel.step)) / (1 - channel.discount)
    premium = min(abs(channel.aversion_at(stage)) * extent * extent / 8, extent if capped else 1e300)
    return (0.0, premium) if channel.aversion > 0 else (premium, 0.0)
