"""One step back in time: from the values of the next states to those of the choices that lead there.

Every value is a certainty equivalent, CE(z) = log(Σ p · exp(k z)) / k, which is the mean at k = 0.
"""

from math import exp, expm1, inf, isinf, isnan, log, log1p, nan

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled

_STEEP = 50.0  # k × (worst − mean) past which the worst outcome is the better point to expand about
DIGITS_LOST = 256.0  # a shared pivot may be this many times the size of the result


@compiled
def certainty_equivalent(values: Floats, weights: Floats, count: int, aversion: float) -> float:
    """CE of the first `count` values, whose weights are positive and sum to 1.

    About the mean, Σ p · expm1(·) is never negative, so log1p keeps every digit however small k is.
    Where that would overflow, the sum is taken about the dominant value instead. Where a rare, huge value has taken
    either point far from the result, it is taken again about that result.
    """
    mean, dominant = 0.0, values[0]
    for i in range(count):
        mean += weights[i] * values[i]
        if aversion * (values[i] - dominant) > 0:
            dominant = values[i]
    if aversion == 0 or count == 1:
        return mean
    if isinf(dominant):  # a penalty that has overflowed
        return float(dominant)
    total = 0.0
    if -0.5 < aversion * (dominant - mean) < _STEEP:  # below 0 only where the mean was rounded past them all
        for i in range(count):
            total += weights[i] * expm1(aversion * (values[i] - mean))
        value, size = mean + log1p(total) / aversion, abs(mean)
    else:
        for i in range(count):
            total += weights[i] * exp(aversion * (values[i] - dominant))
        value, size = dominant + log(total) / aversion, abs(dominant) + 1 / abs(aversion)
    if size <= DIGITS_LOST * abs(value):
        return float(value)
    total = 0.0
    for i in range(count):
        total += weights[i] * expm1(aversion * (values[i] - value))
    return float(value + log1p(total) / aversion if -1 < total < inf else value)


@compiled
def back_up_outcomes(
    start: Offsets, target: Indices, probability: Floats, step: Floats, values: Floats, aversion: float,
    low: int, high: int, scratch: Floats, out: Floats,
) -> None:  # fmt: skip
    """out[c − low] = CE of step[o] + values[target[o]], over o from start[c] to start[c + 1].

    `scratch` is at least as long as the longest of those ranges.
    """
    for choice in range(low, high):
        first, count = start[choice], start[choice + 1] - start[choice]
        for i in range(count):
            scratch[i] = step[first + i] + values[target[first + i]]
        out[choice - low] = certainty_equivalent(scratch, probability[first:], count, aversion)


@compiled
def tilt(values: Floats, aversion: float, tilted: Floats) -> tuple[float, float]:
    """Exponentiate each state's value once, for `back_up_lumps`. Returns the pivot, and the values' range."""
    least, most = inf, -inf
    for state in range(len(values)):
        least, most = min(least, values[state]), max(most, values[state])
    pivot = most if aversion > 0 else least
    near = abs(aversion) * (most - least) < 1
    for state in range(len(values)):
        exponent = aversion * (values[state] - pivot)
        tilted[state] = values[state] if aversion == 0 else expm1(exponent) if near else exp(exponent)
    return pivot, most - least


@compiled
def untilt(total: float, pivot: float, extent: float, aversion: float, room: float) -> float:
    """The CE whose `tilt`ed values have this mean. NaN if that underflowed, or if the pivot is more than `room`
    times the result, whose digits it would then take."""
    if aversion == 0:
        return total
    near = abs(aversion) * extent < 1
    value = pivot + (log1p(total) if near else log(total)) / aversion
    return value if (near or total > 1e-280) and abs(pivot) + extent <= room * abs(value) else nan


@compiled
def back_up_lumps(
    start: Offsets, target: Indices, probability: Floats, lump: Floats, values: Floats, aversion: float,
    tilted: Floats, pivot: float, extent: float, low: int, high: int, scratch: Floats, out: Floats,
) -> None:  # fmt: skip
    """out[c − low] = lump[c] + CE of values[target[o]], with no exponential for each outcome.

    A choice whose sum underflows, or whose value is lost beside the shared pivot, is redone on its own.
    """
    one = np.uint64(1)  # unsigned indices need no check for wrapping round
    for choice in range(np.uint64(low), np.uint64(high)):
        total = lump[choice] if aversion == 0 else 0.0
        for outcome in range(np.uint64(start[choice]), np.uint64(start[choice + one])):
            total += probability[outcome] * tilted[np.uint32(target[outcome])]
        out[choice - np.uint64(low)] = total
    if aversion == 0:
        return
    for place in range(high - low):
        value, choice = untilt(out[place], pivot, extent, aversion, DIGITS_LOST), low + place
        if isnan(value):
            first, count = start[choice], start[choice + 1] - start[choice]
            for i in range(count):
                scratch[i] = values[target[first + i]]
            value = certainty_equivalent(scratch, probability[first:], count, aversion)
        out[place] = lump[choice] + value


@compiled
def improve_means(
    start: Offsets, target: Indices, probability: Floats, lump: Floats, following: Floats, choices: Offsets,
    worth: Floats, values: Floats, best: Offsets, low: int, high: int,
) -> None:  # fmt: skip
    """`back_up_lumps` and then `select_least` at no aversion, in one pass that streams: the commonest case."""
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    first, choice = np.uint64(choices[0]), np.uint64(choices[low])
    at = np.uint64(start[choice])
    for state in range(np.uint64(low), np.uint64(high)):
        end, chosen, least = np.uint64(choices[state + one]), choice, inf
        while choice < end:
            total, stop = lump[choice], np.uint64(start[choice + one])
            while at + four <= stop:  # four products that do not wait for each other
                a = probability[at] * following[np.uint32(target[at])]
                b = probability[at + one] * following[np.uint32(target[at + one])]
                c = probability[at + two] * following[np.uint32(target[at + two])]
                d = probability[at + three] * following[np.uint32(target[at + three])]
                total, at = total + ((a + b) + (c + d)), at + four
            while at < stop:
                total, at = total + probability[at] * following[np.uint32(target[at])], at + one
            chosen += (choice - chosen) * np.uint64(total < least)  # a branch would be a coin toss
            worth[choice - first], least, choice = total, min(least, total), choice + one
        values[state], best[state] = least, np.int64(chosen)


@compiled
def lumps(start: Offsets, probability: Floats, step: Floats, averaged: bool) -> Floats:
    """Each choice's step: its mean if `averaged`. Otherwise its one value, or no array if any has several."""
    lump = np.empty(len(start) - 1)
    for choice in range(len(lump)):
        first, end, same = np.uint64(start[choice]), np.uint64(start[choice + 1]), True
        for outcome in range(first, end):
            same &= step[outcome] == step[first]
        if not (same or averaged):
            return lump[:0]
        mean = step[first] if same else 0.0
        for outcome in range(end if same else first, end):  # where it is one value, the probabilities go unread
            mean += probability[outcome] * step[outcome]
        lump[choice] = mean
    return lump


@compiled
def select_least(choices: Offsets, worth: Floats, low: int, high: int, values: Floats, best: Offsets) -> None:
    """For each state from low to high, its first choice of least worth. `worth` starts at choices[0]."""
    first = choices[0]
    for state in range(np.uint64(low), np.uint64(high)):
        begin, end = np.uint64(choices[state] - first), np.uint64(choices[state + np.uint64(1)] - first)
        chosen, least = begin, worth[begin]
        for index in range(begin, end):  # written so that it compiles without a branch, which would be a coin toss
            place = np.uint64(index)
            better = worth[place] < least
            chosen, least = place if better else chosen, worth[place] if better else least
        best[state], values[state] = first + np.int64(chosen), least


def over(values: Floats, weights: Floats, aversion: float) -> float:
    """CE of `values` under a distribution that may have zeros."""
    possible = weights > 0
    return float(certainty_equivalent(values[possible], weights[possible], int(possible.sum()), float(aversion)))
