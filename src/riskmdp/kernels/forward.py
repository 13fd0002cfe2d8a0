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
            for outcome in range(start[law[state]], start[law[state] + 1]):
                following[target[outcome]] += mass[state] * probability[outcome]
    return following
