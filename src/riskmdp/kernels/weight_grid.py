"""One step back in time on a grid of weights, for a function that is concave and homogeneous in them.

A weight vector is (1, r_1, …, r_d), and the grid is a product of knots along each r. A node holds a lower
bound on the least weighted regret, and the regrets of one real policy. Nothing here is negative.
"""

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled

_CAP = 1e150


@compiled
def back_up_grid(
    choices: Offsets, start: Offsets, target: Indices, probability: Floats,
    regret: Floats, factor: Floats, ratio: Floats,
    knots: Floats, digits: Indices, next_knots: Floats, next_counts: Offsets, following: Floats,
    values: Floats, chosen: Offsets, successors: Indices, low: int, high: int,
) -> None:  # fmt: skip
    """For the states from low to high: each node's `values`, its `chosen` choice, and its `successors`.

    regret (choices, 1 + d) starts at choices[0], and factor (outcomes, 1 + d) and ratio (outcomes, d) at
    that choice's first outcome. An outcome multiplies the weights by `factor`, and so each r by `ratio`.
    knots (d, ·) rise along each row, and digits (nodes, d) index them. values (states, nodes, 2 + d) holds
    the bound and then the policy's regrets, as `following` does for the next stage. successors
    (states, nodes, widest) are nodes of the next stage's grid.

    The bound at a new weight vector is read from the corners of its simplex in Kuhn's triangulation, with
    coefficients that reproduce the vector. Past the last knot it is clamped down, and short of the first
    the whole vector is scaled down. The policy goes on from the corner whose regrets are least there.
    """
    nodes, axes = digits.shape
    stride = np.empty(axes, np.int64)
    size = 1
    for axis in range(axes - 1, -1, -1):
        stride[axis], size = size, size * next_counts[axis]
    place, share = np.empty(knots.shape, np.int64), np.empty(knots.shape)
    shrink, moved = np.empty(knots.shape), np.empty(knots.shape)
    sums, links = np.empty((nodes, axes + 2)), np.empty((nodes, successors.shape[2]), np.int32)
    shares, strides, weights = np.empty(axes + 1), np.empty(axes + 1, np.int64), np.empty(axes)
    least = np.empty(nodes)
    for state in range(low, high):
        for choice in range(choices[state], choices[state + 1]):
            own = choice - choices[0]
            for node in range(nodes):
                sums[node, 0] = sums[node, 1] = regret[own, 0]
                for axis in range(axes):
                    sums[node, 0] += knots[axis, digits[node, axis]] * regret[own, axis + 1]
                    sums[node, axis + 2] = regret[own, axis + 1]
            for outcome in range(start[choice], start[choice + 1]):
                row, there = outcome - start[choices[0]], following[target[outcome]]
                for axis in range(axes):
                    cell, last = 0, next_counts[axis] - 1
                    for knot in range(digits[nodes - 1, axis] + 1):
                        weight = knots[axis, knot] * ratio[row, axis]
                        while cell < last and next_knots[axis, cell + 1] <= weight:
                            cell += 1
                        below = next_knots[axis, cell]
                        inside = cell < last and weight > below
                        share[axis, knot] = (weight - below) / (next_knots[axis, cell + 1] - below) if inside else 0.0
                        shrink[axis, knot] = weight / below if weight < below else 1.0
                        place[axis, knot], moved[axis, knot] = cell * stride[axis], weight
                for node in range(nodes):
                    corner, count, scale = 0, 0, 1.0
                    for axis in range(axes):
                        knot = digits[node, axis]
                        corner += place[axis, knot]
                        scale, weights[axis] = min(scale, shrink[axis, knot]), moved[axis, knot]
                        if share[axis, knot] > 0:  # insert, so that the shares fall
                            slot = count
                            while slot > 0 and shares[slot - 1] < share[axis, knot]:
                                shares[slot], strides[slot] = shares[slot - 1], strides[slot - 1]
                                slot -= 1
                            shares[slot], strides[slot], count = share[axis, knot], stride[axis], count + 1
                    shares[count], strides[count] = 0.0, 0
                    bound, above, best, lowest = 0.0, 1.0, corner, np.inf
                    for slot in range(count + 1):
                        bound += (above - shares[slot]) * there[corner, 0]
                        worth = there[corner, 1]
                        for axis in range(axes):
                            worth += weights[axis] * there[corner, axis + 2]
                        if worth < lowest:
                            best, lowest = corner, worth
                        above, corner = shares[slot], corner + strides[slot]
                    sums[node, 0] += probability[outcome] * factor[row, 0] * scale * bound
                    for channel in range(axes + 1):
                        sums[node, channel + 1] += (
                            probability[outcome] * factor[row, channel] * there[best, channel + 1]
                        )
                    links[node, outcome - start[choice]] = best
            first = choice == choices[state]
            for node in range(nodes):
                worth = sums[node, 1]
                for axis in range(axes):
                    worth += knots[axis, digits[node, axis]] * sums[node, axis + 2]
                values[state, node, 0] = min(sums[node, 0], _CAP if first else values[state, node, 0])
                if first or worth < least[node]:
                    least[node], chosen[state, node] = worth, choice
                    for channel in range(1, axes + 2):
                        values[state, node, channel] = min(sums[node, channel], _CAP)
                    for slot in range(start[choice + 1] - start[choice]):
                        successors[state, node, slot] = links[node, slot]
