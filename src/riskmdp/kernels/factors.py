"""The forward and backward factors of one policy, on a graph whose edges all lead to later nodes.

Node n has the moves from move_start[n] to move_start[n + 1], and move m has its edges likewise. The nodes
past the end of move_start are the last stage's.
"""

from math import exp, inf, log, log1p
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.kernels.backup import certainty_equivalent
from riskmdp.kernels.compiling import compiled, in_place


class Arcs(NamedTuple):
    move_start: Offsets  # (inner nodes + 1,)
    edge_start: Offsets  # (moves + 1,)
    target: Offsets  # (edges,)
    probability: Floats  # (edges,)


@compiled
def carry_backward(
    arcs: Arcs, step: Floats, chance: Floats, aversion: float, widest: int, values: Floats, q_values: Floats
) -> None:
    """q_values[m] = CE of step + values[target] over m's edges; values[n] = CE of q_values under `chance`.

    `values` holds the last stage's on entry. A node whose chances are all 0 gets NaN.
    """
    move_start, edge_start, target, probability = arcs
    points = np.empty(widest)
    for node in range(len(move_start) - 2, -1, -1):
        low, high = move_start[node], move_start[node + 1]
        for move in range(low, high):
            first, end = edge_start[move], edge_start[move + 1]
            for i in range(end - first):
                points[i] = step[first + i] + values[target[first + i]]
            q_values[move] = certainty_equivalent(points, probability[first:end], aversion)
        values[node] = certainty_equivalent(q_values[low:high], chance[low:high], aversion)


@in_place
def carry_forward(
    move_start: Offsets, edge_start: Offsets, target: Offsets, log_weight: Floats, chance: Floats, logs: Floats
) -> None:
    """exp(logs[n]) = Σ exp(logs[source]) · chance · exp(log_weight), over the edges that lead to n.

    On entry `logs` holds the first stage's, and −∞ elsewhere.
    """
    for node in range(len(move_start) - 1):
        for move in range(move_start[node], move_start[node + 1]):
            if chance[move] > 0 and logs[node] > -inf:
                taken = logs[node] + log(chance[move])
                for edge in range(edge_start[move], edge_start[move + 1]):
                    new, old = taken + log_weight[edge], logs[target[edge]]
                    logs[target[edge]] = max(new, old) + log1p(exp(-abs(new - old)))
