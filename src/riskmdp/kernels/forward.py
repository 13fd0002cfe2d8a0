"""One step forward in time."""

from math import exp, inf, log

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled
from riskmdp.numerics.tolerances import AS_A_MEAN, NO_MASS


@compiled
def push(law: Offsets, start: Offsets, target: Indices, probability: Floats, mass: Floats) -> Floats:
    """The distribution over next states, when each state draws from its one law."""
    following = np.zeros(len(mass))
    for state in range(len(mass)):
        if mass[state] > 0:
            weight = mass[state]
            for outcome in range(np.uint64(start[law[state]]), np.uint64(start[law[state] + 1])):
                following[np.uint32(target[outcome])] += weight * probability[outcome]
    return following


@compiled
def push_twisted(
    mass: Floats, choice: Indices, amount: Floats, aversion: float,
    law: Indices, law_start: Offsets, next_state: Indices, probability: Floats,
) -> tuple[float, Floats, int]:  # fmt: skip
    """The CE of amount[choice[x]] under `mass`; the next stage's mass; and the number of outcomes visited.

    Each state's mass is first weighted by exp(aversion × its amount), and scaled to sum to 1. If `amount` is each
    choice's CE and `probability` is twisted likewise within each law, the CEs of the stages add up to the total's.
    """
    least, most, mean = inf, -inf, 0.0
    for state in range(len(mass)):
        if mass[state] > NO_MASS:
            own = amount[choice[state]]
            least, most, mean = min(least, own), max(most, own), mean + mass[state] * own
    twisted = aversion != 0 and abs(aversion) * (most - least) > AS_A_MEAN
    pivot, total, drawn = most if aversion > 0 else least, 0.0, np.zeros(len(law_start) - 1)
    for state in range(len(mass)):
        if mass[state] > NO_MASS:
            weight = mass[state] * exp(aversion * (amount[choice[state]] - pivot)) if twisted else mass[state]
            drawn[law[choice[state]]] += weight
            total += weight
    following, visited = np.zeros(len(mass)), 0
    for state in range(len(mass)):
        each = law[choice[state]]
        if mass[state] > NO_MASS and drawn[each] > 0:
            weight, drawn[each] = drawn[each] / total, 0.0
            for outcome in range(np.uint64(law_start[each]), np.uint64(law_start[each + 1])):
                following[np.uint32(next_state[outcome])] += weight * probability[outcome]
            visited += law_start[each + 1] - law_start[each]
    return pivot + log(total) / aversion if twisted else mean, following, visited
