"""One step back in time for a whole interval of aversions at once.

In the risk tolerance z = 1 / aversion, CE(v) = z · log Σ p · exp(v / z) is convex in z and v together. So
if each next state's optimal value lies above a line in z, each choice's value lies above its tangent at
the middle of the interval. The least of those tangents is concave, and lies above its chord.

A state's *line* is a row of three: bounds on its optimal value at the low and the high end of the interval, and then
the value at the middle of taking the best choices found.
"""

from math import exp, inf, log
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled
from riskmdp.numerics.tolerances import EPSILON

LOW_END, HIGH_END, ATTAINED = range(3)


class StageCosts(NamedTuple):
    """A stage of a process, with the sure and the drawn part of each step."""

    choice_start: Offsets  # (states + 1,)
    law: Indices  # (choices,)
    sure: Floats  # (choices,)
    law_start: Offsets  # (laws + 1,)
    target: Indices  # (outcomes,)
    probability: Floats  # (outcomes,)
    drawn: Floats  # (outcomes,)


@compiled
def tangents_of_laws(
    stage: StageCosts, following: Floats, middle: float, reach: float, tangents: Floats, low: int, high: int
) -> None:
    """Fill `tangents` (laws, 2) with each law's value at z = middle, and its rise from there to middle + reach."""
    aversion, start, target, drawn = 1 / middle, stage.law_start, stage.target, stage.drawn
    for law in range(low, high):
        outcomes, top = range(np.uint64(start[law]), np.uint64(start[law + 1])), -inf
        for o in outcomes:
            ahead = np.uint32(target[o])
            top = max(top, drawn[o] + (following[ahead, LOW_END] + following[ahead, HIGH_END]) / 2)
        total = below = rise = 0.0
        for o in outcomes:
            ahead = np.uint32(target[o])
            short = drawn[o] + (following[ahead, LOW_END] + following[ahead, HIGH_END]) / 2 - top
            weight = stage.probability[o] * exp(aversion * short)
            total, below = total + weight, below + weight * short
            rise += weight * (following[ahead, HIGH_END] - following[ahead, LOW_END]) / 2
        lift = middle * log(total)
        tangents[law, 0], tangents[law, 1] = top + lift, rise / total - reach * aversion * (below / total - lift)


@compiled
def lines_of_states(
    stage: StageCosts, following: Floats, middle: float, tangents: Floats, lines: Floats, best: Offsets,
    low: int, high: int,
) -> None:  # fmt: skip
    """Fill `lines` (states, 3) and `best` (states,) from the tangents of the laws."""
    aversion, target, drawn = 1 / middle, stage.target, stage.drawn
    for state in range(low, high):
        low_end = high_end = least = inf
        chosen = stage.choice_start[state]
        for choice in range(stage.choice_start[state], stage.choice_start[state + 1]):
            value, rise = stage.sure[choice] + tangents[stage.law[choice], 0], tangents[stage.law[choice], 1]
            # Where the sure part cancels the law's value, it leaves that value's rounding.
            lowered = value - 4 * EPSILON * min(abs(stage.sure[choice]), abs(tangents[stage.law[choice], 0]))
            low_end, high_end = min(low_end, lowered - rise), min(high_end, lowered + rise)
            if value < least:
                least, chosen = value, choice
        outcomes = range(stage.law_start[stage.law[chosen]], stage.law_start[stage.law[chosen] + 1])
        top, total = -inf, 0.0
        for o in outcomes:
            top = max(top, drawn[o] + following[target[o], ATTAINED])
        for o in outcomes:
            total += stage.probability[o] * exp(aversion * (drawn[o] + following[target[o], ATTAINED] - top))
        lines[state, LOW_END], lines[state, HIGH_END], best[state] = low_end, high_end, chosen
        lines[state, ATTAINED] = stage.sure[chosen] + top + middle * log(total)
