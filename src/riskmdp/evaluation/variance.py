"""The variance of totals that differ by far less than their size, such as 1e20 + 1.5 and 1e20 + 0.

In doubles both are 1e20. No amount can be taken off beforehand, since runs may pay it at different stages.
"""

from collections.abc import Callable
from decimal import Decimal, localcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskmdp import clock
from riskmdp.arrays import Floats, Offsets, owners
from riskmdp.channels import Channel
from riskmdp.policies import Chain

_DIGITS = 400  # from the largest double down to the rounding of a step of 1e-50
_MOST_EDGES = 1_000_000  # over all stages, at a few microseconds each

_decimals: Callable[[Floats], NDArray[Any]] = np.vectorize(Decimal, otypes=[object])


def decimal_variance(chain: Chain, total: Channel, stages: int) -> float | None:
    """Backward, by the law of total variance, in arithmetic that loses no step. None if the chain is too large."""
    room, discount = _MOST_EDGES, _decimals(np.array([total.discount]))
    mean = _decimals(total.terminal[chain.layer(stages).state])
    variance = 0 * mean
    with localcontext(prec=_DIGITS):
        for layer in map(chain.layer, reversed(range(stages))):
            clock.check()
            if (room := room - len(layer.target)) < 0:
                return None
            means = _decimals(layer.steps(total)) + (mean * discount)[layer.target]
            mean, variance = _pooled(layer.start, layer.probability, means, (variance * discount**2)[layer.target])
        return float(_pooled(np.array([0, len(mean)]), chain.enter(total.start), mean, variance)[1][0])


def _pooled(
    start: Offsets, probability: Floats, mean: NDArray[Any], variance: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Those of each range. Its chances sum to 1 only to 16 digits, so they are divided by their sum."""
    chance, first = _decimals(probability), start[:-1]
    mass = np.add.reduceat(chance, first)
    middle = np.add.reduceat(chance * mean, first) / mass
    off = mean - middle[owners(start)]
    return middle, np.add.reduceat(chance * (variance + off * off), first) / mass
