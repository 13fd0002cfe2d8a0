"""One step back in time on a grid of weights, for a function that is concave and homogeneous in them.

A weight vector is (1, r_1, …, r_d), and the grid is a product of knots along each r. A node holds a lower
bound on the least weighted regret, and the regrets of one real policy. Nothing here is negative.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled

if TYPE_CHECKING:
    from riskmdp.model.process import Stage

_CAP = 1e150


class GridAxes(NamedTuple):
    knots: Floats  # (d, ·), rising along each row
    counts: Offsets  # (d,)
    digits: Indices  # (nodes, d): each node's knots


class GridStep(NamedTuple):
    regret: Floats  # (choices, 1 + d)
    factor: Floats  # (outcomes, 1 + d): what an outcome multiplies the weights by
    ratio: Floats  # (outcomes, d): and so each r


class GridDecisions(NamedTuple):
    values: Floats  # (states, nodes, 2 + d): the bound, then the policy's regrets
    chosen: Offsets  # (states, nodes)
    successors: Indices  # (states, nodes, the most outcomes of a choice): nodes of the next stage's grid


@compiled
def back_up_grid(
    now: "Stage", step: GridStep, grid: GridAxes, next_grid: GridAxes, following: Floats, found: GridDecisions,
    low: int, high: int,
) -> None:  # fmt: skip
    """Fill in `found` for the states from low to high, from the next stage's values. Each choice has its own law.

    The bound at a new weight vector is read from the corners of its simplex in Kuhn's triangulation, with
    coefficients that reproduce the vector. Past the last knot it is clamped down, and short of the first
    the whole vector is scaled down. The policy goes on from the corner whose regrets are least there.
    """
    choices, start, target, probability = now.choice_start, now.law_start, now.next_state, now.probability
    (regret, factor, ratio), (values, chosen, successors) = step, found
    knots, digits, next_knots, next_counts = grid.knots, grid.digits, next_grid.knots, next_grid.counts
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
            for node in range(nodes):
                sums[node, 0] = sums[node, 1] = regret[choice, 0]
                for axis in range(axes):
                    sums[node, 0] += knots[axis, digits[node, axis]] * regret[choice, axis + 1]
                    sums[node, axis + 2] = regret[choice, axis + 1]
            for outcome in range(start[choice], start[choice + 1]):
                there = following[target[outcome]]
                for axis in range(axes):
                    cell, last = 0, next_counts[axis] - 1
                    for knot in range(digits[nodes - 1, axis] + 1):
                        weight = knots[axis, knot] * ratio[outcome, axis]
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
                        q_value = there[corner, 1]
                        for axis in range(axes):
                            q_value += weights[axis] * there[corner, axis + 2]
                        if q_value < lowest:
                            best, lowest = corner, q_value
                        above, corner = shares[slot], corner + strides[slot]
                    sums[node, 0] += probability[outcome] * factor[outcome, 0] * scale * bound
                    for channel in range(axes + 1):
                        sums[node, channel + 1] += (
                            probability[outcome] * factor[outcome, channel] * there[best, channel + 1]
                        )
                    links[node, outcome - start[choice]] = best
            first = choice == choices[state]
            for node in range(nodes):
                q_value = sums[node, 1]
                for axis in range(axes):
                    q_value += knots[axis, digits[node, axis]] * sums[node, axis + 2]
                values[state, node, 0] = min(sums[node, 0], _CAP if first else values[state, node, 0])
                if first or q_value < least[node]:
                    least[node], chosen[state, node] = q_value, choice
                    for channel in range(1, axes + 2):
                        values[state, node, channel] = min(sums[node, channel], _CAP)
                    for slot in range(start[choice + 1] - start[choice]):
                        successors[state, node, slot] = links[node, slot]
