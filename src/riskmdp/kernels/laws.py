"""The two halves of a backup: the certainty equivalent over each law, then the least over each state's choices.

Outcome o of ``laws[i]`` runs from start[law] to start[law + 1], and leads to ``target[edge[i] + o − start[law]]``. So
the targets may be a process's next states, or the successors of a controller's nodes.

The quick kernels take no exponential for each outcome: they work on values that `tilt` has exponentiated once. They
leave NaN where that would lose digits, and `redo` then takes those laws one at a time.
"""

from math import inf, isnan, log, log1p, nan

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.backup import DIGITS_LOST, certainty_equivalent, untilt
from riskmdp.kernels.compiling import compiled

STEEPEST = 150.0  # k × amount past which its exponential could magnify a value that has underflowed
_FAINTEST = 1e-200  # a sum of exponentials below this may have lost terms to underflow
_ONE, _TWO, _THREE, _FOUR = (np.uint64(n) for n in range(1, 5))  # unsigned indices need no check for wrapping round


@compiled
def over_sure_laws(
    laws: Indices, edge: Offsets, out: Floats, start: Offsets, probability: Floats, target: Indices,
    tilted: Floats, pivot: float, extent: float, aversion: float, amount: Floats,
) -> None:  # fmt: skip
    """out[i] = amount[law] + CE of the targets' values."""
    for i in range(len(laws)):
        law = np.uint32(laws[i])
        at, stop, to, total = np.uint64(start[law]), np.uint64(start[law + _ONE]), np.uint64(edge[i]), 0.0
        while at + _FOUR <= stop:  # four products that do not wait for each other
            a = probability[at] * tilted[np.uint32(target[to])]
            b = probability[at + _ONE] * tilted[np.uint32(target[to + _ONE])]
            c = probability[at + _TWO] * tilted[np.uint32(target[to + _TWO])]
            d = probability[at + _THREE] * tilted[np.uint32(target[to + _THREE])]
            total, at, to = total + ((a + b) + (c + d)), at + _FOUR, to + _FOUR
        while at < stop:
            total, at, to = total + probability[at] * tilted[np.uint32(target[to])], at + _ONE, to + _ONE
        out[i] = total
    for i in range(len(laws)):
        out[i] = amount[np.uint32(laws[i])] + untilt(out[i], pivot, extent, aversion, DIGITS_LOST)


@compiled
def over_drawn_laws(
    laws: Indices, edge: Offsets, out: Floats, start: Offsets, probability: Floats, target: Indices,
    tilted: Floats, pivot: float, extent: float, aversion: float, level: Indices, grown: Floats, excess: Floats,
) -> None:  # fmt: skip
    """out[i] = CE of an amount + the target's value. By `level`, `grown` is exp(k × amount), and `excess` 1 less.

    Where `tilt` took expm1, the sum is of exp(·) − 1 too, so that a small k keeps every digit.
    """
    near = abs(aversion) * extent < 1
    for i in range(len(laws)):
        law = np.uint32(laws[i])
        at, stop, to, even, odd = np.uint64(start[law]), np.uint64(start[law + _ONE]), np.uint64(edge[i]), 0.0, 0.0
        while near and at < stop:
            place = np.uint32(level[at])
            even += probability[at] * excess[place]
            odd += probability[at] * grown[place] * tilted[np.uint32(target[to])]
            at, to = at + _ONE, to + _ONE
        while at + _TWO <= stop:
            even += probability[at] * grown[np.uint32(level[at])] * tilted[np.uint32(target[to])]
            odd += probability[at + _ONE] * grown[np.uint32(level[at + _ONE])] * tilted[np.uint32(target[to + _ONE])]
            at, to = at + _TWO, to + _TWO
        if at < stop:
            even += probability[at] * grown[np.uint32(level[at])] * tilted[np.uint32(target[to])]
        total, less_one = even + odd, near
        if near and total < -0.5:  # adding 1 to this would cancel its digits
            total, less_one = odd, False
            for outcome in range(start[law], start[law + _ONE]):
                total += probability[outcome] * grown[level[outcome]]
        value = pivot + (log1p(total) if less_one else log(total)) / aversion
        kept = (less_one or total > _FAINTEST) and abs(pivot) + extent <= DIGITS_LOST * abs(value) < inf
        out[i] = value if kept else nan


@compiled
def redo(
    laws: Indices, edge: Offsets, out: Floats, start: Offsets, probability: Floats, target: Indices,
    values: Floats, aversion: float, drawn: Floats, scratch: Floats, every: bool,
) -> None:  # fmt: skip
    """out[i] = CE of drawn + values[target], where it is NaN or for `every` i. `scratch` holds the widest law."""
    for i in range(len(laws)):
        if every or isnan(out[i]):
            first, count = start[laws[i]], start[laws[i] + 1] - start[laws[i]]
            for place in range(count):
                scratch[place] = drawn[first + place] + values[target[edge[i] + place]]
            out[i] = certainty_equivalent(scratch, probability[first:], count, aversion)


@compiled
def select_among_laws(
    choices: Offsets, law: Indices, first: int, sure: Floats, by_law: Floats, values: Floats, best: Offsets,
    low: int, high: int,
) -> None:  # fmt: skip
    """For each state from low to high, its first choice with the least sure[choice] + by_law[law[choice] − first]."""
    for state in range(np.uint64(low), np.uint64(high)):
        chosen, end = np.uint64(choices[state]), np.uint64(choices[state + _ONE])
        least = sure[chosen] + by_law[np.uint32(law[chosen] - first)]
        for index in range(chosen, end):  # written so that it compiles without a branch, which would be a coin toss
            choice = np.uint64(index)
            value = sure[choice] + by_law[np.uint32(law[choice] - first)]
            better = value < least
            chosen, least = choice if better else chosen, value if better else least
        best[state], values[state] = np.int64(chosen), least


@compiled
def find_levels(amounts: Floats, level: Indices, levels: Floats) -> int:
    """Fill these so that amounts = levels[level], and return how many levels that took, or −1 if they ran out.

    The length of `levels` is a power of 2.
    """
    words, slots, count = amounts.view(np.uint64), np.full(4 * len(levels), -1, np.int32), 0
    mask = np.uint64(len(slots) - 1)
    for i in range(len(amounts)):
        slot = ((words[i] ^ (words[i] >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) & mask
        while slots[slot] >= 0 and levels[slots[slot]] != amounts[i]:
            slot = (slot + _ONE) & mask
        if slots[slot] < 0:
            if count == len(levels):
                return -1
            slots[slot], levels[count], count = count, amounts[i], count + 1
        level[i] = slots[slot]
    return count
