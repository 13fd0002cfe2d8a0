"""The discounted mean of a walk, and how far a channel can be from its slowest mean."""

import math
from functools import partial

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats
from riskmdp.criteria.channels import Channel
from riskmdp.evaluation.infinite.linear import SMALL, System
from riskmdp.evaluation.infinite.walk import ROUNDING, Estimate, Walk
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.endless import sweep

_BURST = 4  # sweeps between two looks at the change


def discounted_values(walk: Walk, lump: Floats, discount: float, guess: Floats | None = None) -> Estimate:
    """The solution of v = lump + discount · P v."""
    values = np.zeros(walk.size) if guess is None else guess
    if walk.size > SMALL:
        values, error = relaxed(walk, lump, discount, values, 0.0, 200)
        if error <= 1e-11 * np.median(np.abs(values)):
            return Estimate(values, error, error)
    system = System(walk, walk.probability, discount)
    for _ in range(4):
        drift = walk.total(walk.probability * (values[walk.target] - values[walk.source]))
        correction = system.solve(lump + discount * drift - (1 - discount) * values)
        values = values + correction
        if (np.abs(correction) <= 1e-12 * np.abs(values)).all():
            break
    return Estimate(values, np.abs(correction), np.abs(correction))


def relaxed(
    walk: Walk, lump: Floats, discount: float, values: Floats, accuracy: float, sweeps: int
) -> tuple[Floats, float]:
    """Sweep until the error is within `accuracy` or rounding, at most `sweeps` times. Returns values and error.

    If a sweep changes every value by between a and b, then a to b times discount / (1 − discount) is to come.
    """
    kernel = partial(sweep, walk.start, walk.target, walk.probability, lump, discount)
    values, earlier, ahead = values.copy(), np.empty(walk.size), discount / (1 - discount)
    for _ in range(0, sweeps, _BURST):
        for _ in range(_BURST):
            values, earlier = earlier, values
            spread(partial(kernel, earlier, out=values), 0, walk.size, len(walk.target) / 4)
        np.subtract(values, earlier, out=earlier)
        low, high = float(earlier.min()), float(earlier.max())
        if ahead * (high - low) / 2 <= accuracy or high - low <= ROUNDING * max(values.max(), -values.min()):
            break
    return values + ahead * (low + high) / 2, ahead * (high - low) / 2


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
