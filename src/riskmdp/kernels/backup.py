"""The one step back in time: the certainty equivalent over each law, then the least over each state's choices.

Every value is a certainty equivalent, CE(z) = log(Σ p · exp(k z)) / k, which is the mean at k = 0.

The quick kernels take no exponential for each outcome: they work on values that `tilt` has exponentiated once. They
leave NaN where that would lose digits, and `over_outcomes` then takes those laws one at a time.

Other files have a step of their own only where the equation differs: `endless` for values that may be infinite or are
overwritten as it goes, `gains` for differences of values, `nested` for CVaR, and the rest for functions of a price.
"""

from functools import partial
from math import exp, expm1, inf, isinf, isnan, log, log1p, nan
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import ONE, Unsigned, borrowing, compiled, in_place, spread
from riskmdp.numerics.tolerances import DIGITS_LOST, FAINTEST_PRODUCTS, FAINTEST_SUM

_STEEP = 50.0  # k × (worst − mean) past which the worst outcome is the better point to expand about
_TWO, _THREE, _FOUR = map(np.uint64, (2, 3, 4))


class Laws(NamedTuple):
    """Law i has the outcomes from start[i] up to start[i + 1]."""

    start: Offsets
    target: Indices
    probability: Floats


class Draws(NamedTuple):
    """Some laws, which may repeat. Outcome j of law[i] leads to target[edge[i] + j].

    So the targets may be a process's next states, or the successors of a controller's nodes.
    """

    law: Indices
    edge: Offsets


class Tilted(NamedTuple):
    """What `tilt` makes of the next stage's values."""

    values: Floats
    pivot: float
    extent: float
    aversion: float


class Exponentials(NamedTuple):
    """Of the amounts that outcomes draw."""

    level: Indices  # (outcomes,)
    grown: Floats  # (levels,): exp(k × amount)
    excess: Floats  # and that less 1


@in_place
def certainty_equivalent(values: Floats, weights: Floats, aversion: float) -> float:
    """CE of as many values as there are weights, which sum to 1. A value of weight 0 may be anything.

    About the mean, Σ p · expm1(·) is never negative, so log1p keeps every digit however small k is.
    Where that would overflow, the sum is taken about the dominant value instead. Where a rare, huge value has taken
    either point far from the result, it is taken again about that result.
    """
    mean, dominant, possible = 0.0, nan, 0
    for i in range(len(weights)):
        if not weights[i] <= 0:
            if possible == 0 or aversion * (values[i] - dominant) > 0:
                dominant = values[i]
            mean, possible = mean + weights[i] * values[i], possible + 1
    if aversion == 0 or possible == 1:
        return mean if possible else nan
    if isinf(dominant):  # a penalty that has overflowed
        return dominant
    if -0.5 < aversion * (dominant - mean) < _STEEP:  # below 0 only where the mean was rounded past them all
        value, size = mean + log1p(_excess_over(mean, values, weights, aversion)) / aversion, abs(mean)
    else:
        total = 0.0
        for i in range(len(weights)):
            if not weights[i] <= 0:
                total += weights[i] * exp(aversion * (values[i] - dominant))
        value, size = dominant + log(total) / aversion, abs(dominant) + 1 / abs(aversion)
    if size <= DIGITS_LOST * abs(value):
        return value
    total = _excess_over(value, values, weights, aversion)
    return value + log1p(total) / aversion if -1 < total < inf else value


@borrowing
def _excess_over(point: float, values: Floats, weights: Floats, aversion: float) -> float:
    total = 0.0
    for i in range(len(weights)):
        if not weights[i] <= 0:
            total += weights[i] * expm1(aversion * (values[i] - point))
    return total


def over(values: Floats, weights: Floats, aversion: float) -> float:
    """The same for arrays of any type and layout. Copies spare the kernel a further signature."""
    return certainty_equivalent(np.array(values, float), np.array(weights, float), float(aversion))


@in_place
def over_outcomes(
    laws: Laws, draws: Draws, drawn: Floats, values: Floats, aversion: float, every: bool, scratch: Floats, out: Floats
) -> None:
    """out[i] = CE of drawn + values[target], where it is NaN or for `every` draw. `scratch` holds the widest law."""
    (start, target, probability), (law, edge) = laws, draws
    for i in range(len(law)):
        if every or isnan(out[i]):
            first, end = start[law[i]], start[law[i] + 1]
            for place in range(end - first):
                scratch[place] = drawn[first + place] + values[target[edge[i] + place]]
            out[i] = certainty_equivalent(scratch, probability[first:end], aversion)


def over_laws(laws: Laws, drawn: Floats, values: Floats, aversion: float) -> Floats:
    """The same for each law in turn. It needs no process, as a `dp.backup.Backup` does."""
    start, out = laws.start, np.empty(len(laws.start) - 1)

    def task(low: int, high: int) -> None:
        draws, scratch = Draws(np.arange(low, high, dtype=np.int32), start[low:high]), np.empty(len(drawn))
        over_outcomes(laws, draws, drawn, values, float(aversion), True, scratch, out[low:high])

    spread(task, 0, len(out), len(drawn))
    return out


@in_place
def tilt(values: Floats, aversion: float, tilted: Floats) -> tuple[float, float]:
    """Exponentiate each state's value once. Returns the pivot, and the values' range."""
    least, most = inf, -inf
    for state in range(len(values)):
        least, most = min(least, values[state]), max(most, values[state])
    pivot = most if aversion > 0 else least
    near = abs(aversion) * (most - least) < 1
    for state in range(len(values)):
        exponent = aversion * (values[state] - pivot)
        tilted[state] = values[state] if aversion == 0 else expm1(exponent) if near else exp(exponent)
    return pivot, most - least


@borrowing
def untilt(total: float, pivot: float, extent: float, aversion: float, room: float) -> float:
    """The CE whose `tilt`ed values have this mean. NaN if that underflowed, or if the pivot is more than `room`
    times the result, whose digits it would then take."""
    if aversion == 0:
        return total
    near = abs(aversion) * extent < 1
    value = pivot + (log1p(total) if near else log(total)) / aversion
    return value if (near or total > FAINTEST_SUM) and abs(pivot) + extent <= room * abs(value) else nan


@borrowing
def _plus_mean(total: float, laws: Laws, at: Unsigned, stop: Unsigned, shift: Unsigned, values: Floats) -> float:
    """total + Σ probability[o] × values[target[o + shift]], for o from `at` up to `stop`."""
    _, target, probability = laws
    while at + _FOUR <= stop:  # four products that do not wait for each other
        a = probability[at] * values[np.uint32(target[at + shift])]
        b = probability[at + ONE] * values[np.uint32(target[at + shift + ONE])]
        c = probability[at + _TWO] * values[np.uint32(target[at + shift + _TWO])]
        d = probability[at + _THREE] * values[np.uint32(target[at + shift + _THREE])]
        total, at = total + ((a + b) + (c + d)), at + _FOUR
    while at < stop:
        total, at = total + probability[at] * values[np.uint32(target[at + shift])], at + ONE
    return total


@in_place
def over_sure_laws(laws: Laws, draws: Draws, tilted: Tilted, amount: Floats, out: Floats) -> None:
    """out[i] = amount[law] + CE of the targets' values."""
    (law, edge), (values, pivot, extent, aversion) = draws, tilted
    for i in range(len(law)):
        at, stop = np.uint64(laws.start[np.uint64(law[i])]), np.uint64(laws.start[np.uint64(law[i]) + ONE])
        out[i] = _plus_mean(0.0, laws, at, stop, np.uint64(edge[i]) - at, values)
    for i in range(len(law)):
        out[i] = amount[np.uint32(law[i])] + untilt(out[i], pivot, extent, aversion, DIGITS_LOST)


@in_place
def over_drawn_laws(laws: Laws, draws: Draws, tilted: Tilted, amounts: Exponentials, out: Floats) -> None:
    """out[i] = CE of an amount + the target's value.

    Where `tilt` took expm1, the sum is of exp(·) − 1 too, so that a small k keeps every digit.
    """
    (start, target, probability), (values, pivot, extent, aversion), (level, grown, excess) = laws, tilted, amounts
    near = abs(aversion) * extent < 1
    for i in range(len(out)):
        law, to, even, odd = np.uint64(draws.law[i]), np.uint64(draws.edge[i]), 0.0, 0.0
        at, stop = np.uint64(start[law]), np.uint64(start[law + ONE])
        while near and at < stop:
            place = np.uint32(level[at])
            even += probability[at] * excess[place]
            odd += probability[at] * grown[place] * values[np.uint32(target[to])]
            at, to = at + ONE, to + ONE
        while at + _TWO <= stop:
            even += probability[at] * grown[np.uint32(level[at])] * values[np.uint32(target[to])]
            odd += probability[at + ONE] * grown[np.uint32(level[at + ONE])] * values[np.uint32(target[to + ONE])]
            at, to = at + _TWO, to + _TWO
        if at < stop:
            even += probability[at] * grown[np.uint32(level[at])] * values[np.uint32(target[to])]
        total, less_one = even + odd, near
        if near and total < -0.5:  # adding 1 to this would cancel its digits
            total, less_one = odd, False
            for outcome in range(start[law], start[law + ONE]):
                total += probability[outcome] * grown[level[outcome]]
        value = pivot + (log1p(total) if less_one else log(total)) / aversion
        kept = (less_one or total > FAINTEST_PRODUCTS) and abs(pivot) + extent <= DIGITS_LOST * abs(value) < inf
        out[i] = value if kept else nan


@in_place
def improve_means(
    laws: Laws, cost: Floats, following: Floats, choices: Offsets, q_values: Floats, values: Floats, best: Offsets,
    low: int, high: int,
) -> None:  # fmt: skip
    """`over_sure_laws` and `select_least` in one pass that streams, at no aversion and with a law for each choice."""
    first, choice = np.uint64(choices[0]), np.uint64(choices[low])
    stop = np.uint64(laws.start[choice])
    for state in range(np.uint64(low), np.uint64(high)):
        end, chosen, least = np.uint64(choices[state + ONE]), choice, inf
        while choice < end:
            at, stop = stop, np.uint64(laws.start[choice + ONE])
            total = _plus_mean(cost[choice], laws, at, stop, np.uint64(0), following)
            chosen += (choice - chosen) * np.uint64(total < least)  # a branch would be a coin toss
            q_values[choice - first], least, choice = total, min(least, total), choice + ONE
        values[state], best[state] = least, np.int64(chosen)


def select_least(choices: Offsets, q_values: Floats) -> tuple[Floats, Offsets]:
    """Each state's least Q-value, and its first choice that has it. `q_values` starts at choices[0]."""
    values, best = np.empty(len(choices) - 1), np.empty(len(choices) - 1, np.int64)
    spread(partial(_select_least, choices, q_values, values, best), 0, len(best), len(q_values))
    return values, best


@in_place
def _select_least(choices: Offsets, q_values: Floats, values: Floats, best: Offsets, low: int, high: int) -> None:
    first = choices[0]
    for state in range(np.uint64(low), np.uint64(high)):
        begin, end = np.uint64(choices[state] - first), np.uint64(choices[state + ONE] - first)
        chosen, least = begin, q_values[begin]
        for index in range(begin, end):  # written so that it compiles without a branch, which would be a coin toss
            place = np.uint64(index)
            better = q_values[place] < least
            chosen, least = place if better else chosen, q_values[place] if better else least
        best[state], values[state] = first + np.int64(chosen), least


@in_place
def select_among_laws(
    choices: Offsets, law: Indices, first: int, sure: Floats, by_law: Floats, values: Floats, best: Offsets,
    low: int, high: int,
) -> None:  # fmt: skip
    """For each state from low to high, its first choice with the least sure[choice] + by_law[law[choice] − first]."""
    for state in range(np.uint64(low), np.uint64(high)):
        chosen, end = np.uint64(choices[state]), np.uint64(choices[state + ONE])
        least = sure[chosen] + by_law[np.uint32(law[chosen] - first)]
        for index in range(chosen, end):  # likewise without a branch
            choice = np.uint64(index)
            value = sure[choice] + by_law[np.uint32(law[choice] - first)]
            better = value < least
            chosen, least = choice if better else chosen, value if better else least
        best[state], values[state] = np.int64(chosen), least


@compiled
def amounts_by_law(start: Offsets, probability: Floats, drawn: Floats, averaged: bool) -> Floats:
    """Each law's amount: its mean if `averaged`. Otherwise its one value, or no array if any has several."""
    amount = np.empty(len(start) - 1)
    for law in range(len(amount)):
        first, end, same = np.uint64(start[law]), np.uint64(start[law + 1]), True
        for outcome in range(first, end):
            same &= drawn[outcome] == drawn[first]
        if not (same or averaged):
            return amount[:0]
        mean = drawn[first] if same else 0.0
        for outcome in range(end if same else first, end):  # where it is one value, the probabilities go unread
            mean += probability[outcome] * drawn[outcome]
        amount[law] = mean
    return amount
