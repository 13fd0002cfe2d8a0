"""One step back in time on a ladder of prices, for a function of the price that is concave, rising and 0 or more.

Every stage's rungs are the same ratio apart. So an outcome moves all of them alike, and the loop over rungs
streams: it is some fifty times faster than the general grid's, and keeps no policy.
"""

from math import exp, expm1, floor

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled

_CAP = 1e150


@compiled
def back_up_ladder(
    choices: Offsets, start: Offsets, target: Indices, probability: Floats, regret: Floats, factor: Floats,
    shift: Floats, spacing: float, following: Floats, values: Floats, low: int, high: int,
) -> None:  # fmt: skip
    """values[x, j] ≤ the least over x's choices of regret · (1, r_j) + Σ p · factor · V(target, r_j · exp(shift)).

    Here r_j = exp(j × spacing), and following[x, j] ≤ V(x, r_j). regret (choices, 2) starts at choices[0], and
    factor and shift at that choice's first outcome. V is read from the chord between two rungs, from the chord
    to 0 below the first, and from the last rung above that.
    """
    rungs, beyond = values.shape[1], following.shape[1]
    price, total = np.empty(rungs), np.empty(rungs)
    for rung in range(rungs):
        price[rung] = exp(rung * spacing)
    for state in range(low, high):
        for rung in range(rungs):
            values[state, rung] = _CAP
        for choice in range(choices[state], choices[state + 1]):
            own, priced = regret[choice - choices[0], 0], regret[choice - choices[0], 1]
            for rung in range(rungs):
                total[rung] = own + price[rung] * priced
            for outcome in range(start[choice], start[choice + 1]):
                row, there = outcome - start[choices[0]], np.uint64(target[outcome])
                weight, steps = probability[outcome] * factor[row], min(max(shift[row] / spacing, -1e9), 1e9)
                up = floor(steps)
                upper = weight * expm1((steps - up) * spacing) / expm1(spacing)
                lower = max(weight - upper, 0.0)
                first, last = min(max(-up, 0), rungs), min(max(beyond - 1 - up, 0), rungs)
                if first > 0:
                    below = weight * exp(shift[row]) * following[there, 0]
                    for rung in range(first):
                        total[rung] += below * price[rung]
                here, cell = np.uint64(first), np.uint64(max(first + up, 0))  # unsigned: no check for wrapping round
                for i in range(np.uint64(last - first)):
                    total[here + i] += (
                        lower * following[there, cell + i] + upper * following[there, cell + i + np.uint64(1)]
                    )
                for rung in range(last, rungs):
                    total[rung] += weight * following[there, beyond - 1]
            for rung in range(rungs):
                values[state, rung] = min(values[state, rung], total[rung])
