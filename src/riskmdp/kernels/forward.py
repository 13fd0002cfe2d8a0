"""One step forward in time."""

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled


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
