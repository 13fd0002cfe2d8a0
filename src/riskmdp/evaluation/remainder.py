"""What a total can still gain after some stage, whatever the policy."""

import math

import numpy as np

from riskmdp import limits
from riskmdp.channels import Channel

_UNSEEN = 1e-15  # of a typical step: smaller ones are lost in rounding
_CANCELLED = 1e-9  # of the smallest step


def remainder(total: Channel, stage: int, horizon: int | None) -> tuple[float, float]:
    """The least and the most that is added from `stage` on, in the money of stage 0.

    Without a horizon the total must be discounted.
    """
    discount, left = total.discount, math.inf if horizon is None else horizon - stage
    annuity = left if discount == 1 else (1 - discount**left) / (1 - discount)
    ends = annuity * np.array([total.step.min(), total.step.max()])
    ends += discount**left * np.array([total.terminal.min(), total.terminal.max()])
    return discount**stage * float(ends[0]), discount**stage * float(ends[1])


def cancellation(total: Channel) -> float:
    """The size below which a total is 0 but for rounding, as 0.1 + 0.2 − 0.3 is. A limit of 0 allows for none."""
    amounts = np.append(total.step, total.terminal)
    return _CANCELLED * float(np.abs(amounts[amounts != 0]).min()) if amounts.min() < 0 < amounts.max() else 0.0


def stages_that_count(total: Channel, horizon: int | None) -> int:
    """The horizon, or for an infinite one the stage at which the discount leaves nothing of the largest step."""
    if horizon is not None:
        return horizon
    sizes = np.abs(total.step[total.step != 0])
    if not (total.discount and len(sizes)):
        return 1
    stages = math.ceil((math.log(_UNSEEN * np.median(sizes)) - math.log(sizes.max())) / math.log(total.discount))
    limits.require("stages", stages, f"The number of stages that count at discount {total.discount:.10g}")
    return stages
