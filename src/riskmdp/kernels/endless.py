"""Loops for horizons without end."""

from math import exp, inf, isfinite, log, log1p

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Offsets
from riskmdp.kernels.backup import Laws, certainty_equivalent
from riskmdp.kernels.compiling import ONE, compiled, in_place


@in_place
def gather(laws: Laws, law: Offsets, rows: Offsets, into: Laws, low: int, high: int) -> None:
    """Copy the outcomes of law[i] to the places of law i of `into`, for each i in rows[low:high]."""
    (start, target, probability), (packed, targets, probabilities) = laws, into
    for row in rows[low:high]:
        first, place = np.uint64(start[law[row]]), np.uint64(packed[row])  # unsigned: no wrap check
        for i in range(np.uint64(packed[row + 1] - packed[row])):
            targets[place + i], probabilities[place + i] = target[first + i], probability[first + i]


@in_place
def sweep(
    laws: Laws, cost: Floats, discount: float, values: Floats, out: Floats, stride: int, low: int, high: int
) -> None:
    """out[x] = cost[x] + discount · Σ probability · values[target], for x in range(low, high, stride)."""
    start, target, probability = laws
    for position in range(low, high, stride):  # a helper for this loop costs a tenth of its speed
        node, total = np.uint64(position), 0.0
        for edge in range(np.uint64(start[node]), np.uint64(start[node + ONE])):
            total += probability[edge] * values[np.uint32(target[edge])]
        out[node] = cost[node] + discount * total


@in_place
def sweep_greedily(
    choices: Offsets, laws: Laws, cost: Floats, discount: float, values: Floats, backwards: bool
) -> None:
    """In place and state by state, values[x] = the least over x's choices of cost + discount · Σ p · values[target]."""
    start, target, probability = laws
    for position in range(len(values)):
        state, least = len(values) - 1 - position if backwards else position, inf
        for choice in range(np.uint64(choices[state]), np.uint64(choices[state + 1])):
            total = 0.0
            for edge in range(np.uint64(start[choice]), np.uint64(start[choice + ONE])):
                total += probability[edge] * values[np.uint32(target[edge])]
            least = min(least, cost[choice] + discount * total)
        values[state] = least


@in_place
def span(before: Floats, after: Floats, rounding: float) -> tuple[float, float]:
    """The least and the greatest of after − before, once each is forgiven `rounding` × its own state's value."""
    low, high = inf, -inf
    for state in range(len(after)):
        change, noise = after[state] - before[state], rounding * abs(after[state])
        low, high = min(low, change + noise), max(high, change - noise)
    return (low, high) if low < high else ((low + high) / 2, (low + high) / 2)


@compiled
def surplus(laws: Laws, step: Floats, values: Floats, base: Floats, aversion: float) -> tuple[Floats, Floats]:
    """For each law c, CE(step + values[target] − base[c]); and each edge's tilted probability.

    Values may be infinite. An infinity with the aversion's sign decides the result, and one with the other
    sign is a factor of 0. At no aversion either decides it, and the two together give NaN.
    """
    start, target, probability = laws
    result, tilted = np.zeros(len(start) - 1), np.zeros(len(target))
    amounts, weights = np.empty(len(target)), np.empty(len(target))
    for choice in range(len(result)):
        count, kept, lost, infinite = 0, 0.0, 0.0, 0.0
        for edge in range(start[choice], start[choice + 1]):
            value = values[target[edge]]
            if isfinite(value):
                amounts[count], weights[count] = step[edge] + (value - base[choice]), probability[edge]
                count, kept = count + 1, kept + probability[edge]
            elif aversion * value == -inf:
                lost += probability[edge]
            else:
                infinite += value
        if infinite != 0 or count == 0:
            result[choice] = infinite if infinite != 0 or lost == 0 else -inf * aversion
            continue
        for i in range(count):
            weights[i] /= kept
        value = certainty_equivalent(amounts, weights[:count], aversion)
        count = 0
        for edge in range(start[choice], start[choice + 1]):
            if isfinite(values[target[edge]]):
                tilted[edge] = weights[count] * (exp(min(aversion * (amounts[count] - value), 700)) if aversion else 1)
                count += 1
        result[choice] = value + ((log1p(-lost) if lost < 0.5 else log(kept)) / aversion if lost else 0.0)
    return result, tilted


@compiled
def cascade(start: Offsets, entering: Offsets, owner: Indices, left: Offsets, allowed: Flags) -> None:
    """Disallow every choice that may enter a state with none `left`, and count it off its owner, repeatedly.

    The choices that may enter state x are entering[start[x] : start[x + 1]].
    """
    waiting, count = np.empty(len(left), np.int64), 0
    for state in range(len(left)):
        if left[state] == 0:
            waiting[count], count = state, count + 1
    while count:
        count -= 1
        state = waiting[count]
        for place in range(start[state], start[state + 1]):
            choice = entering[place]
            if allowed[choice]:
                allowed[choice] = False
                left[owner[choice]] -= 1
                if left[owner[choice]] == 0:
                    waiting[count], count = owner[choice], count + 1
