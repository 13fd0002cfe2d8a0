"""One step back in time for many value functions at once, which then share each look at an outcome."""

from math import inf

import numpy as np

from riskmdp.arrays import Floats, Indices, Integers, Offsets
from riskmdp.kernels.compiling import compiled


@compiled
def back_up_many(
    pairs: Offsets,
    costs: Floats,
    outcomes: Integers,
    target: Indices,
    chance: Floats,
    following: Floats,
    favourite: Offsets,
    tie: float,
) -> tuple[Floats, Offsets]:
    """out[node, k] = the least over the node's pairs of cost + Σ chance × following[target, k]. NaN counts as −∞.

    Also by node the best pair for k = 0, which is the favourite if that is within the share `tie` of the least.
    """
    count = np.uint64(following.shape[1])
    out, best, q_value = np.full((len(favourite), following.shape[1]), inf), favourite.copy(), np.empty(count)
    for node in range(len(out)):
        favoured = inf
        for pair in range(pairs[node], pairs[node + 1]):
            for k in range(count):
                q_value[k] = costs[pair]
            for outcome in range(outcomes[pair], outcomes[pair + 1]):
                share, there = chance[outcome], np.uint64(target[outcome])
                for k in range(count):
                    q_value[k] += share * following[there, k]
            best[node] = pair if q_value[0] < out[node, 0] else best[node]
            favoured = q_value[0] if pair == favourite[node] else favoured
            for k in range(count):
                out[node, k] = min(out[node, k], q_value[k] if q_value[k] > -inf else -inf)
        if favoured - out[node, 0] <= tie * abs(out[node, 0]):
            best[node] = favourite[node]
    return out, best
