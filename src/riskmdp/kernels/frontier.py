"""One stage of the recursion on convex frontiers.

A stage's frontiers are `start` (states + 1,) into `points` (vertices, 4). A state's vertices run from the
least Y to the least X. Vertex v is the best at the prices from EDGE of v − 1 up to its own EDGE.

The Minkowski sum over outcomes and the hull over actions are never built whole. At one price, the best
point of a sum is the sum of the best points, and the best point of a hull is the best of its parts. So a
frontier is probed, at the prices where it is least known, until it is known well enough.
"""

from math import exp, inf, isnan, log1p, nan
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.backup import certainty_equivalent, tilt, untilt
from riskmdp.kernels.compiling import ONE, borrowing, compiled, in_place
from riskmdp.kernels.geometry import PricedPoint, beats, corner
from riskmdp.numerics.tolerances import PIVOT_ROOM

if TYPE_CHECKING:
    from riskmdp.model.process import Stage

Y, X, EDGE, PRICE = range(4)  # PRICE is where the vertex was found, which settles its successors
_MOST_PROBES = 1 << 17  # of one state
_DEEPEST = 256
_STEEPEST = 1e290  # a price at which points compare truly, even where an `exponent` is cut short
_MOST_REPEATS = 16  # probes that find the last vertex again: rounding hides where its edge ends, so go on to the next
_LARGEST = 8e307


class FrontierStep(NamedTuple):
    ky: float
    kx: float
    y: Floats  # (outcomes,): what each adds
    x: Floats
    shift: Floats  # and to the price
    start: Offsets  # the next stage's frontiers
    points: Floats
    tilted: Floats  # and their `tilted_points`
    pivots: Floats


class Accuracy(NamedTuple):
    log_errors: Floats  # one below the span, one for each equal bin of it, and one above
    span: Floats  # (2,) of prices
    log_exchange: float  # see `next_probe`


def tilted_points(points: Floats, ky: float, kx: float) -> tuple[Floats, Floats]:
    """The points with Y and X exponentiated once, and (2, 2): the pivot and the range of each."""
    tilted, column, pivots = points.copy(), np.empty(len(points)), np.empty((2, 2))
    for axis, aversion in ((Y, ky), (X, kx)):
        pivots[axis] = tilt(points[:, axis].copy(), aversion, column)
        tilted[:, axis] = column
    return tilted, pivots


@borrowing
def vertex_at(start: Offsets, points: Floats, state: int, price: float) -> int:
    """A binary search with no branch on its comparison, so that the searches of several outcomes overlap."""
    low = np.uint64(start[np.uint64(state)])
    count = np.uint64(start[np.uint64(state + 1)]) - low
    while count > ONE:
        half = count >> ONE
        low, count = low + half * np.uint64(price >= points[low + half - ONE, EDGE]), count - half
    return int(low)


@compiled
def vertices_at(start: Offsets, points: Floats, state: Indices, price: Floats) -> Offsets:
    found = np.empty(len(state), np.int64)
    for i in range(len(state)):
        found[i] = vertex_at(start, points, state[i], price[i])
    return found


@in_place
def next_probe(a: PricedPoint, b: PricedPoint, ky: float, kx: float, log_error: float, log_exchange: float) -> float:
    """The price at which to look between a and b, or NaN if the triangle there is thin enough.

    Thin means within the error in y, or within as much of x at the exchange rate.
    """
    _, _, chord, height, noise = corner(a, b, ky, kx)
    if noise == inf:
        chord = min(max(chord, -_STEEPEST), _STEEPEST)
        return chord if a.price < chord < b.price else nan
    of_y, of_x = min(ky * a.y, ky * b.y), chord + min(kx * a.x, kx * b.x) - log_exchange
    if height == -inf or b.price - a.price <= 12 * noise:
        return nan
    if height + noise <= log_error + max(of_y, of_x) + log1p(exp(-abs(of_y - of_x))):
        return nan
    return min(max(chord, a.price + 4 * noise), b.price - 4 * noise)


@compiled
def back_up_frontiers(
    now: "Stage", step: FrontierStep, accuracy: Accuracy, outer: bool, low: int, high: int
) -> tuple[Offsets, Floats, Offsets, int]:
    """The frontiers of the states from low to high: vertex counts, points, choices, and the rows visited.

    An inner frontier joins the points found, each of which is a policy. An `outer` one joins the corners of
    their supporting lines, so nothing lies below it. Either holds however the probes are placed.
    """
    ky, kx, widest = step.ky, step.kx, 1
    for choice in range(now.choice_start[low], now.choice_start[high]):
        widest = max(widest, now.law_start[choice + 1] - now.law_start[choice])
    values, reached = np.empty(widest), np.empty(widest, np.int64)
    points, chosen = np.empty((_DEEPEST, 4)), np.empty(_DEEPEST, np.int64)
    stack, stacked = np.empty((_DEEPEST, 3)), np.empty(_DEEPEST, np.int64)
    counts, size, work = np.empty(high - low, np.int64), 0, 0
    for state in range(low, high):
        first, depth, price, a, choice_a = size, 0, -inf, PricedPoint(0.0, 0.0, 0.0), 0
        probes = repeats = 0
        while not isnan(price):
            y, x, best, visited = _probe(now, step, state, price, values, reached)
            work += visited
            if price == -inf:
                a, choice_a, price = PricedPoint(price, y, x), best, inf
                continue
            stack[depth, 0], stack[depth, 1], stack[depth, 2], stacked[depth] = price, y, x, best
            depth, probes, price = depth + 1, probes + 1, nan
            repeats += y == a.y and x == a.x

            while depth:  # settle intervals from the left, until one needs another probe
                b = PricedPoint(stack[depth - 1, 0], stack[depth - 1, 1], stack[depth - 1, 2])
                if depth < _DEEPEST and probes < _MOST_PROBES and repeats < _MOST_REPEATS:
                    price = next_probe(a, b, ky, kx, _error_between(a.price, b.price, accuracy), accuracy.log_exchange)
                    if not isnan(price):
                        break
                if size + 2 > len(chosen):
                    points, chosen = _doubled(points, chosen)
                y, x, chord, _, _ = corner(a, b, ky, kx)
                vertex = PricedPoint(a.price, y, x) if outer else a
                size = _append(points, chosen, first, size, vertex, b.price if outer else chord, now.first + choice_a)
                depth, repeats = depth - 1, repeats if b.y == a.y and b.x == a.x else 0
                a, choice_a = b, stacked[depth]
        if not outer:
            size = _append(points, chosen, first, size, a, inf, now.first + choice_a)
        counts[state - low] = size - first
    return counts, points[:size], chosen[:size], work


@borrowing
def _probe(
    now: "Stage", step: FrontierStep, state: int, price: float, values: Floats, reached: Offsets
) -> tuple[float, float, int, int]:
    """The state's best y and x at this price, the choice that earns them, and the rows visited."""
    choices, start, target, probability = now.choice_start, now.law_start, now.next_state, now.probability
    ky, kx, step_y, step_x, shift, next_start, following, tilted, pivots = step
    y_best, x_best, best, work = inf, inf, choices[state], 0
    for choice in range(choices[state], choices[state + 1]):
        begin, count = start[choice], start[choice + 1] - start[choice]
        sum_y, sum_x, same_y, same_x = 0.0, 0.0, True, True
        for i in range(np.uint64(count)):
            outcome = np.uint64(begin) + np.uint64(i)
            reached[i] = vertex_at(next_start, tilted, target[outcome], price + shift[outcome])
            sum_y += probability[outcome] * tilted[np.uint64(reached[i]), Y]
            sum_x += probability[outcome] * tilted[np.uint64(reached[i]), X]
            same_y, same_x = same_y & (step_y[outcome] == step_y[begin]), same_x & (step_x[outcome] == step_x[begin])
        y = step_y[begin] + untilt(sum_y, pivots[Y, 0], pivots[Y, 1], ky, PIVOT_ROOM) if same_y else nan
        x = step_x[begin] + untilt(sum_x, pivots[X, 0], pivots[X, 1], kx, PIVOT_ROOM) if same_x else nan
        if isnan(y):
            for i in range(count):
                values[i] = _held(step_y[begin + i] + following[reached[i], Y])
            y, work = certainty_equivalent(values, probability[begin : begin + count], ky), work + count
        if isnan(x):
            for i in range(count):
                values[i] = _held(step_x[begin + i] + following[reached[i], X])
            x, work = certainty_equivalent(values, probability[begin : begin + count], kx), work + count
        y, x = _held(y), _held(x)
        if beats(price, y, x, y_best, x_best, ky, kx):
            y_best, x_best, best = y, x, choice
        work += count
    return y_best, x_best, best, work


@compiled
def join_pairs(y_a: Floats, x_a: Floats, y_b: Floats, x_b: Floats, ky: float, kx: float) -> Floats:
    """(2 × states, 4): the frontiers that hold two given points each, of which a has no greater y."""
    points = np.empty((2 * len(y_a), 4))
    for i in range(len(y_a)):
        a, b = 2 * i, 2 * i + 1
        chord = corner(PricedPoint(-inf, y_a[i], x_a[i]), PricedPoint(inf, y_b[i], x_b[i]), ky, kx)[2]
        points[a, Y], points[a, X], points[a, EDGE], points[a, PRICE] = y_a[i], x_a[i], chord, 0.0
        points[b, Y], points[b, X], points[b, EDGE], points[b, PRICE] = y_b[i], x_b[i], inf, 0.0
    return points


@borrowing
def _held(value: float) -> float:
    """A total of penalties may pass the largest double. Differences of these do not."""
    return min(max(value, -_LARGEST), _LARGEST)


@borrowing
def _error_between(price_a: float, price_b: float, accuracy: Accuracy) -> float:
    """The least error of the bins that these prices touch. The first and last bins reach to infinity."""
    errors, span, _ = accuracy
    scale, last, error = (len(errors) - 2) / (span[1] - span[0]), len(errors) - 1.0, inf
    first = int(min(max((price_a - span[0]) * scale + 1, 0.0), last))
    for place in range(first, int(min(max((price_b - span[0]) * scale + 1, 0.0), last)) + 1):
        error = min(error, errors[place])
    return error


@borrowing
def _append(
    points: Floats, chosen: Offsets, first: int, size: int, vertex: PricedPoint, edge: float, choice: int
) -> int:
    """Add a vertex, or extend the last one's range of prices if it is the same point."""
    price, y, x = vertex
    if size == first or points[size - 1, Y] != y or points[size - 1, X] != x:
        points[size, Y], points[size, X], points[size, PRICE], chosen[size] = y, x, price, choice
        size += 1
    points[size - 1, EDGE] = edge
    return size


@compiled
def _doubled(points: Floats, chosen: Offsets) -> tuple[Floats, Offsets]:
    more_points, more_chosen = np.empty((2 * len(chosen), 4)), np.empty(2 * len(chosen), np.int64)
    for vertex in range(len(chosen)):  # a loop compiles far faster than a slice assignment
        more_chosen[vertex] = chosen[vertex]
        for column in range(4):
            more_points[vertex, column] = points[vertex, column]
    return more_points, more_chosen
