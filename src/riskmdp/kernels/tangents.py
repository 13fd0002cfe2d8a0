"""One step back in time for a whole interval of aversions at once.

In the risk tolerance z = 1 / aversion, CE(v) = z · log Σ p · exp(v / z) is convex in z and v together. So
if each next state's optimal value lies above a line in z, each choice's value lies above its tangent at
the middle of the interval. The least of those tangents is concave, and lies above its chord.
"""

from math import exp, inf, log

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled

LOW_END, HIGH_END, ATTAINED = range(3)


@compiled
def back_up_lines(
    choices: Offsets, start: Offsets, target: Indices, probability: Floats, step: Floats, following: Floats,
    middle: float, radius: float, low: int, high: int, lines: Floats, best: Offsets,
) -> None:  # fmt: skip
    """Fill `lines` (states, 3) from `following`, for the states from low to high.

    A row bounds the optimal value from below at z = middle − radius and at z = middle + radius, and
    then gives the value at z = middle of taking `best`.
    """
    aversion = 1 / middle
    for state in range(low, high):
        low_end = high_end = least = inf
        best[state] = choices[state]
        for choice in range(choices[state], choices[state + 1]):
            outcomes, top = range(np.uint64(start[choice]), np.uint64(start[choice + 1])), -inf
            for o in outcomes:
                ahead = np.uint32(target[o])
                top = max(top, step[o] + (following[ahead, LOW_END] + following[ahead, HIGH_END]) / 2)
            total = below = rise = 0.0
            for o in outcomes:
                ahead = np.uint32(target[o])
                short = step[o] + (following[ahead, LOW_END] + following[ahead, HIGH_END]) / 2 - top
                weight = probability[o] * exp(aversion * short)
                total, below = total + weight, below + weight * short
                rise += weight * (following[ahead, HIGH_END] - following[ahead, LOW_END]) / 2
            lift = middle * log(total)
            value, rise = top + lift, rise / total - radius * aversion * (below / total - lift)
            low_end, high_end = min(low_end, value - rise), min(high_end, value + rise)
            if value < least:
                least, best[state] = value, choice
        top, total = -inf, 0.0
        for outcome in range(start[best[state]], start[best[state] + 1]):
            top = max(top, step[outcome] + following[target[outcome], ATTAINED])
        for outcome in range(start[best[state]], start[best[state] + 1]):
            total += probability[outcome] * exp(aversion * (step[outcome] + following[target[outcome], ATTAINED] - top))
        lines[state, LOW_END], lines[state, HIGH_END] = low_end, high_end
        lines[state, ATTAINED] = top + middle * log(total)
