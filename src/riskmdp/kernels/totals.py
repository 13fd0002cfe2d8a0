"""One step back in time along a grid of totals.

A *curve* is a function of the total so far, measured in cells. It is straight between whole numbers, has a value
at each one of its window, and goes on straight beyond that, at two slopes that all curves share. Every curve made
here lies at or below the exact result of its operation on any functions that lie above the curves given, within its
`reach`. So a curve that starts below a value function stays below it.

The same holds for a curve's two *floors*: lines at those slopes, which pass through every operation without error.
Interpolation digs small dips, and the least over choices would seek them out and deepen them. The floors fill them.

Positions are floats that hold whole numbers, since a penalty can move a curve further than an integer goes.
"""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import borrowing, compiled

if TYPE_CHECKING:
    from riskmdp.model.process import Stage

PAD = 2  # nodes of the straight parts that are stored on each side of a window


class Curves(NamedTuple):
    """Curve r has length[r] nodes from first[r] on. They are stored from begin[r] on, with PAD more on each side."""

    first: Floats
    begin: Offsets
    length: Offsets
    floors: Floats  # (curves, 2) at z = 0, for the left slope and the right; −∞ if there is none
    values: Floats
    bends: Floats  # at node j, the greatest of 0 and the second differences at j and j + 1; empty if unused


class Shape(NamedTuple):
    left: float  # the slope before every window
    right: float  # and after it
    slack: float  # by how much a curve may be lowered, to narrow its window
    room: float  # the most nodes that one call may make
    bent: bool  # whether any shift is a fraction


class ChoiceSteps(NamedTuple):
    """By choice of a stage, but for `favourite`, which is by state and wins ties."""

    shift: Floats
    cost: Floats
    favourite: Offsets


@compiled
def expect(now: Stage, shift: Floats, following: Curves, reach: Floats, shape: Shape, low: int, high: int) -> Curves:
    """For the laws from low to high, z ↦ Σ probability × following[next state](z + shift[outcome]).

    reach is (laws, 2): the least and the greatest z that matter. The result has no curves if it passes the room.
    """
    first, length = np.zeros(high - low), np.ones(high - low, np.int64)
    for law in range(low, high):
        if reach[law, 0] <= reach[law, 1]:
            least, most = _spans(now, shift, following, law)
            first[law - low], length[law - low] = _window(least, most, reach[law, 0], reach[law, 1], shape.room)
    out = _blank(first, length, shape)
    for row in range(len(out.begin)):
        if reach[low + row, 0] <= reach[low + row, 1]:
            _mean(now, shift, following, low + row, shape, out, row)
        _fill(out, row, shape)
        _narrow(out, row, shape)
        _finish(out, row, shape)
    return out


@compiled
def choose(
    now: Stage, steps: ChoiceSteps, laws: Curves, first_law: int, reach: Floats, shape: Shape, states: Offsets
) -> tuple[Curves, Indices]:
    """For these states, z ↦ the least over choices of cost + laws[law − first_law](z + shift).

    Also the choice at each node, stored as the values are, with −1 for the favourite. reach is (states, 2).
    """
    first, length, rays = np.zeros(len(states)), np.ones(len(states), np.int64), np.empty((len(states), 2))
    floors, edges, widest = np.zeros((len(states), 2)), np.empty(2), 1
    for row, state in enumerate(states):
        if reach[state, 0] <= reach[state, 1]:
            for end in range(2):
                edges[end], rays[row, end], floors[row, end] = _edge(now, steps, laws, first_law, shape, state, end)
            least, most = min(edges[0], edges[1]), max(edges[0], edges[1])
            first[row], length[row] = _window(least, most, reach[state, 0], reach[state, 1], shape.room)
            rays[row, 0] = inf if first[row] > least else rays[row, 0]  # what lies beyond the reach is of no use
            rays[row, 1] = inf if first[row] + length[row] - 1 < most else rays[row, 1]
            widest = max(widest, length[row])
    out = _blank(first, length, shape)
    best, trial = np.empty(len(out.values), np.int32), np.zeros(widest if len(out.begin) else 0)
    for row in range(len(out.begin)):
        left, right, state = out.begin[row], out.begin[row] + length[row] - 1, states[row]
        best[left] = -1
        if reach[state, 0] <= reach[state, 1]:
            _least(now, steps, laws, first_law, state, shape, out, row, (best, trial))
            out.values[left] = min(out.values[left], rays[row, 0] + shape.left * first[row])
            out.values[right] = min(out.values[right], rays[row, 1] + shape.right * (first[row] + right - left))
            out.floors[row, 0], out.floors[row, 1] = floors[row, 0], floors[row, 1]
        _fill(out, row, shape)
        _finish(out, row, shape)
    return out, best


@compiled
def spread_reach(start: Offsets, target: Indices, shift: Floats, reach: Floats, size: int) -> Floats:
    """(size, 2): the least and greatest totals that these arrows bring, with a margin where a shift is a fraction."""
    out = np.empty((size, 2))
    for row in range(size):
        out[row, 0], out[row, 1] = inf, -inf
    for row in range(len(reach)):
        for arrow in range(start[row], start[row + 1] * (reach[row, 0] <= reach[row, 1])):
            whole, margin = np.floor(shift[arrow]), shift[arrow] > np.floor(shift[arrow])
            out[target[arrow], 0] = min(out[target[arrow], 0], reach[row, 0] + whole - margin)
            out[target[arrow], 1] = max(out[target[arrow], 1], reach[row, 1] + whole + 2 * margin)
    return out


def curves_of(first: Floats, table: Floats, floors: Floats, shape: Shape) -> Curves:
    """From (curves, nodes) values."""
    out = _blank(first.copy(), np.full(len(first), table.shape[1]), shape._replace(room=inf))
    out.values.reshape(len(first), -1)[:, PAD:-PAD], out.floors[:] = table, floors
    _finish_all(out, shape)
    return out


@compiled
def _finish_all(curves: Curves, shape: Shape) -> None:
    for row in range(len(curves.begin)):
        _narrow(curves, row, shape)
        _finish(curves, row, shape)


@borrowing
def _mean(now: Stage, shift: Floats, following: Curves, law: int, shape: Shape, out: Curves, row: int) -> None:
    chance, end = 0.0, now.law_start[law + 1]
    for outcome in range(now.law_start[law], end):
        chance, state, step = chance + now.probability[outcome], now.next_state[outcome], shift[outcome]
        if outcome + 1 == end or now.next_state[outcome + 1] != state or shift[outcome + 1] != step:
            _add(following, state, out.first[row], step, chance, shape, out.values, out.begin[row], out.length[row])
            out.floors[row, 0] += chance * (following.floors[state, 0] + shape.left * step)
            out.floors[row, 1] += chance * (following.floors[state, 1] + shape.right * step)
            chance = 0.0


@borrowing
def _least(
    now: Stage, steps: ChoiceSteps, laws: Curves, first_law: int, state: int, shape: Shape, out: Curves, row: int,
    work: tuple[Indices, Floats],
) -> None:  # fmt: skip
    """`work` has the best choices so far, and room for a trial, which is all 0 before and after."""
    values, begin, size, favourite = out.values, np.uint64(out.begin[row]), out.length[row], steps.favourite[state]
    best, trial = work
    for i in range(np.uint64(size)):
        values[begin + i], best[begin + i] = inf, -1
    for turn in range(now.choice_start[state], now.choice_start[state + 1]):
        choice = favourite if turn == now.choice_start[state] else turn - (turn <= favourite)
        mark = np.int32(-1 if choice == favourite else choice)  # marks rise, so the latest is the greatest
        cost, law, margin = steps.cost[choice], now.law[choice] - first_law, shape.slack / 16
        _add(laws, law, out.first[row], steps.shift[choice], 1.0, shape, trial, size - size, size)
        for i in range(np.uint64(size)):  # every store is unconditional, since masked ones are slow
            value, known, trial[i] = cost + trial[i], values[begin + i], 0.0
            best[begin + i] = max(best[begin + i], mark if value < known - margin else np.int32(-1))
            values[begin + i] = min(known, value)


@borrowing
def _spans(now: Stage, shift: Floats, following: Curves, law: int) -> tuple[float, float]:
    least, most = inf, -inf
    for outcome in range(now.law_start[law], now.law_start[law + 1]):
        state = now.next_state[outcome]
        first, last = _span(following.first[state], following.length[state], shift[outcome])
        least, most = min(least, first), max(most, last)
    return least, most


@borrowing
def _span(first: float, length: int, shift: float) -> tuple[float, float]:
    """The nodes of z ↦ curve(z + shift) beyond which it is straight, from the curve's own."""
    whole = np.floor(shift)
    return first - whole - 2 * (shift > whole), first - whole + length - 1 + (shift > whole)


@borrowing
def _window(least: float, most: float, low: float, high: float, room: float) -> tuple[float, int]:
    """The first node and the count of the part of a span that is within reach. If none is, one node between the two."""
    if low > high:
        return 0.0, 1
    if most < low or high < least:
        return (min(max(0.0, most), low) if most < low else min(max(0.0, high), least)), 1
    return max(least, low), int(min(min(most, high) - max(least, low), room)) + 1


@compiled
def _blank(first: Floats, count: Offsets, shape: Shape) -> Curves:
    begin, size = np.empty(len(count), np.int64), 0
    for row in range(len(count)):
        begin[row], size = size + PAD, size + count[row] + 2 * PAD
    if size > shape.room:
        begin, size = begin[:0], 0
    return Curves(first, begin, count, np.zeros((len(count), 2)), np.zeros(size), np.empty(size * shape.bent))


@borrowing
def _add(
    curves: Curves, row: int, first: float, shift: float, scale: float, shape: Shape, out: Floats, to: int, size: int
) -> None:
    """out[to + i] += scale × a value at or below curve(first + i + shift), such that the chords lie below it too.

    Shifted by a fraction f, the curve has one kink in each cell. The chord passes above a convex one by
    f (1 − f) times the second difference there, so both ends of the cell are lowered by that.
    """
    values, bends, length, begin = curves.values, curves.bends, curves.length[row], curves.begin[row]
    place, fraction = first + np.floor(shift) - curves.first[row], shift - np.floor(shift)
    enters = int(min(max(-1 - place, 0.0), size))
    leaves = int(min(max(length - place, enters), size))
    there, line, slope = np.uint64(to), scale * (values[begin] + shape.left * (place + fraction)), scale * shape.left
    for i in range(np.uint64(enters)):  # unsigned indices need no check for wrapping round
        out[there + i] += line + slope * np.int32(i)
    there, slope = np.uint64(to + leaves), scale * shape.right
    line = scale * (values[begin + length - 1] + shape.right * (place + leaves - length + 1 + fraction))
    for i in range(np.uint64(size - leaves)):
        out[there + i] += line + slope * np.int32(i)
    there, here = np.uint64(to + enters), np.uint64(begin + int(min(max(place + enters, -1.0), length)))
    if fraction == 0:
        for i in range(np.uint64(leaves - enters)):
            out[there + i] += scale * values[here + i]
    else:
        lower, upper, ahead = scale * (1 - fraction), scale * fraction, here + np.uint64(1)
        for i in range(np.uint64(leaves - enters)):
            out[there + i] += lower * (values[here + i] - fraction * bends[here + i]) + upper * values[ahead + i]


@borrowing
def _fill(curves: Curves, row: int, shape: Shape) -> None:
    """Raise to a floor each node that is below it, unless a neighbour is above.

    So in every cell the new chord is at or below the old one, or else at or below the floor. At the end that has the
    other slope, the straight part counts as a neighbour above. A node that is barely above is first lowered.
    """
    values, count, barely = curves.values, curves.length[row], shape.slack / 64
    for end in range(2 * shape.bent):
        slope, inward, edge = shape.right if end else shape.left, 1 - 2 * end, end * (count - 1)
        line, begin = curves.floors[row, end] + slope * (curves.first[row] + edge), curves.begin[row] + edge
        behind, here = False, values[begin] > line + barely
        for i in range(count if line > -inf else 0):
            floor, place = line + slope * (inward * i), begin + inward * i
            ahead = i + 1 == count or values[place + inward] > line + slope * (inward * (i + 1)) + barely
            if not here:
                values[place] = min(values[place], floor) if behind or ahead else floor
            elif values[place] - floor > shape.right - shape.left:  # no dip is as deep as a whole cell's bend
                break
            behind, here = here, ahead


@borrowing
def _narrow(curves: Curves, row: int, shape: Shape) -> None:
    """Drop the nodes at each end that lie within the slack of one straight line, and put that line below them."""
    for side in (-1, 1):
        begin, count = curves.begin[row], curves.length[row]
        edge, slope = (begin, shape.left) if side < 0 else (begin + count - 1, shape.right)
        least = most = curves.values[edge]
        dropped = 0
        while dropped + 1 < count:
            level = curves.values[edge - side * (dropped + 1)] + side * slope * (dropped + 1)
            if not max(most, level) - min(least, level) <= shape.slack:
                break
            least, most, dropped = min(least, level), max(most, level), dropped + 1
        curves.values[edge - side * dropped] = least - side * slope * dropped
        curves.length[row] -= dropped
        if side < 0:
            curves.first[row] += dropped
            curves.begin[row] += dropped


@borrowing
def _finish(curves: Curves, row: int, shape: Shape) -> None:
    """Fill in the padding and the bends."""
    values, bends, begin, last = (
        curves.values,
        curves.bends,
        curves.begin[row],
        curves.begin[row] + curves.length[row] - 1,
    )
    for step in range(1, PAD + 1):
        values[begin - step], values[last + step] = values[begin] - step * shape.left, values[last] + step * shape.right
    if shape.bent:
        one = np.uint64(1)
        for j in range(np.uint64(begin - 1), np.uint64(last + 1)):
            a, b, c, d = values[j - one], values[j], values[j + one], values[j + one + one]
            here, there = (a - b) + (c - b), (b - c) + (d - c)
            bend = here if here > there else there
            bends[j] = bend if bend > 0 else 0.0


@borrowing
def _edge(
    now: Stage, steps: ChoiceSteps, laws: Curves, first_law: int, shape: Shape, state: int, end: int
) -> tuple[float, float, float]:
    """Where a state's window has its left `end` (0) or right (1); a line that no choice gets below beyond; its floor.

    Far out, one choice is best. The window ends with that one's, or where another last beats it by the slack.
    Both lines have that side's slope, and are given by their values at z = 0.
    """
    slope, side, far, favourite = shape.right if end else shape.left, 2 * end - 1, inf, steps.favourite[state]
    edge = 0.0
    for turn in range(now.choice_start[state], now.choice_start[state + 1]):
        choice = favourite if turn == now.choice_start[state] else turn - (turn <= favourite)
        law, shift = now.law[choice] - first_law, steps.shift[choice]
        node = end * (laws.length[law] - 1)
        line = steps.cost[choice] + laws.values[laws.begin[law] + node] + slope * (shift - laws.first[law] - node)
        if line < far - shape.slack / 16:
            edge = _span(laws.first[law], laws.length[law], shift)[end]
        far = min(far, line)
    line, floor = far, inf
    for choice in range(now.choice_start[state], now.choice_start[state + 1]):
        law, shift, cost = now.law[choice] - first_law, steps.shift[choice], steps.cost[choice]
        lowest = cost + laws.floors[law, end] + slope * shift
        floor = min(floor, lowest)
        if lowest >= far - shape.slack:
            line = min(line, lowest)
            continue
        span = _span(laws.first[law], laws.length[law], shift)
        z, inner = span[end], span[1 - end]
        for _ in range(laws.length[law] + 5):  # inward along its nodes, and then straight to the edge
            if side * (z - edge) < 0:
                break
            z = z if side * (z - inner) >= 0 else edge
            level = cost + _at(laws, law, z, shift, shape) - slope * z
            if level < far - shape.slack:
                edge = z + side if side * (z - inner) >= 0 else inner
                break
            line, z = min(line, level), z - side
    return edge, line, floor


@borrowing
def _at(curves: Curves, row: int, z: float, shift: float, shape: Shape) -> float:
    """One node of `_add`."""
    place, fraction = z + np.floor(shift) - curves.first[row], shift - np.floor(shift)
    length, begin = curves.length[row], curves.begin[row]
    if place < -1:
        return float(curves.values[begin] + shape.left * (place + fraction))
    if place >= length:
        return float(curves.values[begin + length - 1] + shape.right * (place - length + 1 + fraction))
    j = begin + int(place)
    if fraction == 0:
        return float(curves.values[j])
    return float((1 - fraction) * (curves.values[j] - fraction * curves.bends[j]) + fraction * curves.values[j + 1])
