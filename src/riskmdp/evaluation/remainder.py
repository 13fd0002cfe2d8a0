"""What a total can still gain after some stage, whatever the policy."""

import math

import numpy as np

from riskmdp import limits
from riskmdp.criteria.channels import Channel

_UNSEEN = 1e-15  # a discount factor past which the rest is lost in rounding


def remainder(total: Channel, stage: int, horizon: int | None) -> tuple[float, float]:
    """The least and the most that is added from `stage` on, in the money of stage 0.

    Without a horizon the total must be discounted.
    """
    discount, left = total.discount, math.inf if horizon is None else horizon - stage
    annuity = left if discount == 1 else (1 - discount**left) / (1 - discount)
    ends = annuity * np.array([total.step.min(), total.step.max()])
    ends += discount**left * np.array([total.terminal.min(), total.terminal.max()])
    return discount**stage * float(ends[0]), discount**stage * float(ends[1])


def stages_that_count(total: Channel, horizon: int | None) -> int:
    """The horizon, or for an infinite one the stage at which the discount leaves nothing to see."""
    if horizon is not None:
        return horizon
    stages = math.ceil(math.log(_UNSEEN) / math.log(total.discount)) if total.discount else 1
    limits.require("stages", stages, f"The number of stages that count at discount {total.discount:.10g}")
    return stages
