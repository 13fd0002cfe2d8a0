"""Local gains: the rate at which a choice must be charged for its time, to break even.

`rows` lists choices, and `values` holds a relative value for each state. Values enter as differences
along an outcome, so that a state that is rarely left loses no digits.
"""

from math import exp, expm1, inf, isnan, log1p, nan
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.backup import Laws, certainty_equivalent
from riskmdp.kernels.compiling import ONE, compiled, in_place
from riskmdp.numerics.tolerances import EPSILON, SUM_ROUNDING

FASTEST = 1e200  # a greater gain is given as infinite, before a product with it can overflow

_MOST_STEPS = 400


class TimedCosts(NamedTuple):
    """What outcomes cost, and how long they take, for a criterion whose aversion is positive."""

    lump_sum: Floats  # (outcomes,)
    timing: Floats  # (outcomes, 4): the rate, the mean and gamma shape of T, and the shift; empty for unit steps
    aversion: float


@in_place
def mean_gains(
    laws: Laws, owner: Indices, cost: Floats, time: Floats, values: Floats, rows: Offsets, out: Floats
) -> None:
    """out[i] = (cost[c] + Σ p · (values[target] − values[owner[c]])) / time[c], for c = rows[i]."""
    start, target, probability = laws
    for i in range(len(rows)):
        choice = np.uint64(rows[i])
        here, total = values[np.uint32(owner[choice])], 0.0
        for outcome in range(np.uint64(start[choice]), np.uint64(start[choice + ONE])):
            total += probability[outcome] * (values[np.uint32(target[outcome])] - here)
        out[i] = (cost[choice] + total) / time[choice]


@in_place
def sweep_outward(
    choice_start: Offsets, laws: Laws, cost: Floats, time: Floats, gain: float, pivot: int, way: Floats,
    choice: Offsets, improving: bool,
) -> tuple[float, float]:  # fmt: skip
    """`way` is (states, 2): the mean of cost − gain × time on the way to the pivot, and the mean time.

    Back both up in place, outward from the pivot, along `choice` or else `improving` it. The pivot's own row stays 0,
    and its backup, which is of a round trip, is returned.
    """
    (start, target, probability), size, net, spent = laws, len(choice), 0.0, 0.0
    for position in range(size - 1, -1, -1):
        state = np.uint64(position - 1 if position <= pivot else size + pivot - position)
        state = state if position else np.uint64(pivot)
        chosen, least = np.uint64(choice[state]), inf
        if improving:
            for each in range(np.uint64(choice_start[state]), np.uint64(choice_start[state + ONE])):
                net = cost[each] - gain * time[each]
                for outcome in range(np.uint64(start[each]), np.uint64(start[each + ONE])):
                    net += probability[outcome] * way[np.uint32(target[outcome]), 0]
                chosen, least = np.uint64(each) if net < least else chosen, min(least, net)
            choice[state] = chosen
        net, spent = cost[chosen] - gain * time[chosen], time[chosen]
        for outcome in range(np.uint64(start[chosen]), np.uint64(start[chosen + ONE])):
            net += probability[outcome] * way[np.uint32(target[outcome]), 0]
            spent += probability[outcome] * way[np.uint32(target[outcome]), 1]
        if position:
            way[state, 0], way[state, 1] = net, spent
    return net, spent


@compiled
def entropic_gains(
    laws: Laws, owner: Indices, costs: TimedCosts, values: Floats, rows: Offsets, out: Floats, levels: Floats,
    slopes: Floats,
) -> None:  # fmt: skip
    """out[i] = the g at which CE(lump sum + (rate − g) · T − g · shift + values[target] − values[owner]) is 0.

    Unless `slopes` is empty, it receives the derivative of g in values[target], for the outcomes of each row in turn.
    A g above levels[i] is then replaced by its tangent from that level: under a random time, g is exponential in the
    values.
    """
    (start, target, probability), (lump_sum, timing, aversion) = laws, costs
    widest, filled = 1, 0
    for choice in rows:
        widest = max(widest, start[choice + 1] - start[choice])
    net, amounts, times = np.empty(widest), np.empty(widest), np.ones(widest)
    for i in range(len(rows)):
        first, last = start[rows[i]], start[rows[i] + 1]
        count, chance = last - first, probability[first:last]
        for j in range(count):
            net[j] = amounts[j] = lump_sum[first + j] + (values[target[first + j]] - values[owner[rows[i]]])
        if len(timing):
            level = levels[i] if len(slopes) else nan
            out[i], excess, time = _break_even(net, chance, timing[first:last], aversion, level, amounts, times)
        else:
            out[i] = excess = certainty_equivalent(amounts, chance, aversion)
            time = 1.0
        if len(slopes):
            for j in range(count):
                slopes[filled + j] = chance[j] * exp(aversion * (amounts[j] - excess)) / time
            filled += count


@in_place
def _break_even(
    net: Floats, chance: Floats, timing: Floats, aversion: float, level: float, amounts: Floats, times: Floats
) -> tuple[float, float, float]:
    """Newton's method on one choice: its gain, and there the CE of `amounts` and the tilted mean time.

    The CE is convex and falls with g. It is infinite up to an edge, where a generating function is.
    A root too near the edge to tell from it does not move with the values: its time is infinite.
    """
    count, edge, margin, fastest = len(chance), -inf, 0.0, 0.0
    for j in range(count):
        rate, mean, shape = timing[j, 0], timing[j, 1], timing[j, 2]
        fastest = max(fastest, abs(rate))
        if mean > 0 and shape < inf and rate - shape / (aversion * mean) > edge:
            edge, margin = rate - shape / (aversion * mean), SUM_ROUNDING * (abs(rate) + shape / (aversion * mean))
    gain, rising = max(0.0 if isnan(level) else level, edge + 1e12 * margin), False
    for _ in range(_MOST_STEPS):
        for j in range(count):
            rate, mean, shape, shift = timing[j, 0], timing[j, 1], timing[j, 2], timing[j, 3]
            accrued = (rate - gain) * mean
            tilt = aversion * accrued / shape
            amounts[j] = net[j] - gain * shift + (accrued if tilt == 0 else -accrued * log1p(-tilt) / tilt)
            times[j] = mean / (1 - tilt) + shift
        excess, time, size = certainty_equivalent(amounts, chance, aversion), 0.0, 0.0
        top, mass = -inf, 0.0
        for j in range(count):
            top = max(top, amounts[j])
        for j in range(count):
            weight = chance[j] * exp(aversion * (amounts[j] - top))
            mass += weight
            time += weight * times[j]
            size += weight * (abs(net[j]) + abs(amounts[j]))
        time, size = time / mass, size / mass
        step = excess / time
        if not time > 0:
            break
        if (rising and step <= 0) or (step > 0 and gain >= level):
            return gain + step, excess, time
        rising = step > 0  # from the left Newton never passes the root, but by rounding
        if step < 0 and gain <= edge + margin:
            return gain, excess, inf
        if abs(excess) <= SUM_ROUNDING * size or abs(step) <= 4 * EPSILON * (abs(gain) + fastest):
            return gain + step, excess, time
        if step < 0 and edge > -inf:
            step = (gain - edge) * expm1(step / (gain - edge))  # Newton in the log of the distance never crosses
        gain = max(gain + step, edge + margin)
        if gain > FASTEST:
            break
    return inf if rising else nan, 0.0, inf
