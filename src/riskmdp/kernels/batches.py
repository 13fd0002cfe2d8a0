"""One step back in time for many value functions at once, which then share each look at an outcome."""

from math import inf

import numpy as np

from riskmdp.arrays import Floats, Indices, Integers, Offsets
from riskmdp.kernels.compiling import compiled


@compiled
def back_up_many(
    pairs: Offsets, costs: Floats, outcomes: Integers, target: Indices, chance: Floats, following: Floats, out: Floats
) -> None:
    """out[node, k] = the least over the node's pairs of cost + Σ chance × following[target, k]. NaN counts as −∞."""
    count = np.uint64(following.shape[1])
    worth = np.empty(count)
    for node in range(len(out)):
        for k in range(count):
            out[node, k] = inf
        for pair in range(pairs[node], pairs[node + 1]):
            for k in range(count):
                worth[k] = costs[pair]
            for outcome in range(outcomes[pair], outcomes[pair + 1]):
                share, there = chance[outcome], np.uint64(target[outcome])
                for k in range(count):
                    worth[k] += share * following[there, k]
            for k in range(count):
                out[node, k] = min(out[node, k], worth[k] if worth[k] > -inf else -inf)
