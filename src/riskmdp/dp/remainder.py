"""What one total can still gain after some stage, and the stage from which that no longer counts.

`reductions.truncation` cuts a whole problem by these. They stand here because evaluation needs them too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats
from riskmdp.channels import Channel
from riskmdp.numerics.tolerances import CANCELLED_TOTAL, CUT, PENALTY, SUM_ROUNDING, UNSEEN_STEP, typical_size


def remainder(total: Channel, stage: int, horizon: int | None) -> tuple[float, float]:
    """The least and the most that is added from `stage` on, in the money of stage 0.

    Without a horizon the total must be discounted.
    """
    discount, left = total.discount, math.inf if horizon is None else horizon - stage
    annuity = left if discount == 1 else (1 - discount**left) / (1 - discount)
    ends = annuity * np.sum([(each.min(), each.max()) for each in total.arrays], axis=0)
    ends += discount**left * np.array([total.terminal.min(), total.terminal.max()])
    return discount**stage * float(ends[0]), discount**stage * float(ends[1])


def cancellation(total: Channel) -> float:
    """The size below which a total is 0 but for rounding, as 0.1 + 0.2 − 0.3 is. A limit of 0 allows for none."""
    amounts = np.concatenate([*total.arrays, total.terminal])
    return CANCELLED_TOTAL * float(np.abs(amounts[amounts != 0]).min()) if amounts.min() < 0 < amounts.max() else 0.0


def stages_that_count(total: Channel, horizon: int | None) -> int:
    """The horizon, or for an infinite one the stage at which the discount leaves nothing of the largest step."""
    if horizon is not None:
        return horizon
    if not (total.discount and (typical := typical_step(total))):
        return 1
    stages = stages_to_fade(
        max(float(np.abs(each).max()) for each in total.arrays), UNSEEN_STEP * typical, total.discount
    )
    limits.require("stages", stages, f"The number of stages that count at discount {total.discount:.10g}")
    return stages


class Cut(NamedTuple):
    """From `stage` on, a channel is within `error` of its slowest mean, by state and in the money of that stage."""

    stage: int
    error: Floats | float = 0.0


def typical_step(channel: Channel) -> float:
    return typical_size(np.concatenate([each[each != 0] for each in channel.arrays]))


def negligible(channel: Channel, means: Floats | float = 0.0) -> Floats:
    """The error that a cut may leave in the channel's values, which under caution are no less than these means.

    A vast gain can lower a mean and leave the value where it was, so it allows nothing.
    """
    typical = typical_step(channel) or 1.0
    return np.asarray(
        CUT * (typical + np.where(np.greater(means, -PENALTY * typical), np.abs(means), 0) * (channel.aversion > 0))
    )


def stages_from(first: int, earliest: int, size: int) -> range:
    """Those at which a recursion down to `first` may begin, within the limits on its size."""
    return range(max(first, earliest), max(earliest, first + min(limits.stages, limits.stage_states // size)) + 1)


def cut_of_discounts(channel: Channel, first: int, stages: range) -> Cut:
    """The first of these stages at which the means with a smaller discount count for nothing at stage `first`."""
    if not channel.faster:
        return Cut(stages[0])
    parts = [(float(np.abs(each).max()), part.discount) for part in channel.faster for each in part.arrays]

    def error(stage: int) -> float:
        return sum(size * (rate / channel.discount) ** stage / (1 - rate) for size, rate in parts)

    rate, allowed = max(rate for _, rate in parts), float(negligible(channel))
    length = 0 if error(first) <= allowed else stages_to_fade(error(first), allowed, rate)
    stage = min(max(first + length, stages[0]), stages[-1])
    return Cut(stage, error(stage))


def cut_of_risk(
    premium: Callable[[int], Floats], means: Floats, allowed: Floats | float, discount: float, first: int, stages: range
) -> Cut:
    """The first of these stages, or nearly, at which risk counts for no more than is `allowed` at stage `first`.

    `premium(stage)` is by state how far that stage's backup of the `means` is from a risk-neutral one. The aversion
    only fades, so no later one is further. The error is that of a run which meets this premium at every stage.
    """
    stage = stages[0]
    while True:
        error = np.maximum(np.abs(premium(stage)) - SUM_ROUNDING * np.abs(means), 0) / (1 - discount)
        with np.errstate(over="ignore"):
            excess = float(np.max(discount ** (stage - first) * error / allowed))
        if not excess > 1 or stage == stages[-1]:
            return Cut(stage, error)
        stage = min(stage + stages_to_fade(2 * excess, 1, discount**2), stages[-1])  # money and aversion both fade


def stages_to_fade(size: float, allowed: float, rate: float) -> int:
    """The stages in which `size` falls to what is allowed, at this rate."""
    return max(math.ceil((math.log(allowed) - math.log(min(size, 1e308))) / math.log(rate)), 1) if rate else 1
