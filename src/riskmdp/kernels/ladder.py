"""One step back in time on a ladder of prices, for a function of the price that is concave, rising and 0 or more.

Rung j is the price exp(j × spacing), at every stage. So an outcome moves all rungs alike, and the loop over them
streams. That is some fifty times faster than `weight_grid`, whose knots are uneven and lie along several axes.
"""

from math import exp, expm1, floor, inf, log
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled
from riskmdp.numerics.tolerances import SMALLEST_REGRET

if TYPE_CHECKING:
    from riskmdp.model.process import Stage

_LARGEST = 200.0  # exponent: capping a term here only lowers the bound


class Rungs(NamedTuple):
    """At the weights (1, exp((bottom[x] + j) × spacing)), V(x) is at least exp(scale[x]) × values[x, j]."""

    spacing: float
    bottom: Offsets  # (states,)
    scale: Floats  # (states,), −∞ where every value is 0. With one for all, a costly state would underflow the rest.
    values: Floats  # (states, rungs)


class LadderStep(NamedTuple):
    """Logarithms, with a column for each of the two weights."""

    regret: Floats  # (choices, 2)
    sure: Floats  # (choices, 2): what a choice multiplies the weights by
    drawn: Floats  # (outcomes, 2): and what an outcome does


@compiled
def back_up_ladder(
    now: "Stage", step: LadderStep, following: Rungs, found: Rungs, chosen: Indices, low: int, high: int
) -> None:
    """For the states from low to high, the least over choices of regret · weights + Σ p · V(target, new weights).

    It fills in the scales and values of `found`, and `chosen` (states, rungs). V is read from the chord between two
    rungs, from the chord to 0 below the first, and from the last rung above that.
    """
    choices, law, start, target, probability = now[1:]
    (regret, sure, drawn), (spacing, next_bottom, next_scale, next_values) = step, following
    rungs, beyond, stride = found.values.shape[1], next_values.shape[1], expm1(spacing)
    price, total = np.empty(rungs), np.empty(rungs)
    for rung in range(rungs):
        price[rung] = exp((rung + 1 - rungs) * spacing)  # as a share of the top rung's
    for state in range(low, high):
        values, best, top = found.values[state], chosen[state], found.bottom[state] + rungs - 1

        unit = inf  # near the value at the top rung
        for choice in range(choices[state], choices[state + 1]):
            largest = max(regret[choice, 0], regret[choice, 1] + top * spacing)
            for outcome in range(start[law[choice]], start[law[choice] + 1]):
                there = target[outcome]
                second = sure[choice, 1] + drawn[outcome, 1] + (top - next_bottom[there]) * spacing
                largest = max(largest, next_scale[there] + min(sure[choice, 0] + drawn[outcome, 0], second))
            unit = min(unit, largest)
        unit = max(unit, -1e300)

        for rung in range(rungs):
            values[rung], best[rung] = inf, choices[state]
        for choice in range(choices[state], choices[state + 1]):
            own = exp(min(regret[choice, 0] - unit, _LARGEST))
            priced = exp(min(regret[choice, 1] + top * spacing - unit, _LARGEST))
            for rung in range(rungs):
                total[rung] = own + price[rung] * priced
            for outcome in range(start[law[choice]], start[law[choice] + 1]):
                there, first = np.uint64(target[outcome]), sure[choice, 0] + drawn[outcome, 0]
                second = sure[choice, 1] + drawn[outcome, 1] + (top - next_bottom[there]) * spacing
                weight = probability[outcome] * exp(min(next_scale[there] + min(first, second) - unit, _LARGEST))
                # The top rung lands here. If that is below the window, so are all, and `weight` has the rest.
                lands = min(max(second - first, 0.0) / spacing, rungs + beyond)
                up, part = floor(lands) + 1 - rungs, expm1((lands - floor(lands)) * spacing)
                upper = weight * part / stride
                lower = max(weight - upper, 0.0)
                inside, above = min(max(-up, 0), rungs), min(max(beyond - 1 - up, 0), rungs)
                if inside:
                    below, skip = weight * (1 + part) * next_values[there, 0], np.uint64(rungs - 1 - inside)
                    for i in range(np.uint64(inside)):  # unsigned: no check for wrapping round
                        total[i] += below * price[skip + i]
                here, cell, one = np.uint64(inside), np.uint64(max(inside + up, 0)), np.uint64(1)
                for i in range(np.uint64(above - inside)):
                    total[here + i] += lower * next_values[there, cell + i] + upper * next_values[there, cell + i + one]
                last = weight * next_values[there, beyond - 1]
                for i in range(np.uint64(above), np.uint64(rungs)):
                    total[i] += last
            for rung in range(rungs):
                best[rung] = np.int32(choice) if total[rung] < values[rung] else best[rung]
                values[rung] = min(values[rung], total[rung])

        size = max(values[rungs - 1], SMALLEST_REGRET)
        found.scale[state] = unit + log(size) if size > SMALLEST_REGRET else -inf
        for rung in range(rungs):
            values[rung] = values[rung] / size if values[rung] > SMALLEST_REGRET else 0.0
