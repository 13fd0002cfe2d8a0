"""One step forward in time along rows of whole-number totals."""

from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.kernels.compiling import compiled


class TallyRows(NamedTuple):
    """Row r has the totals from first[r] on, in the places from start[r] up to start[r + 1]."""

    first: Offsets  # (rows,)
    start: Offsets  # (rows + 1,)
    moments: Floats  # (1 or 3, places): the mass, then the mass times an error and times its square


class Moves(NamedTuple):
    """Move m takes the totals from low[m] to high[m] of one row to another row, and adds shift[m] to them."""

    source: Offsets
    low: Offsets
    high: Offsets
    target: Offsets
    shift: Offsets


@compiled
def scatter(
    rows: TallyRows, moves: Moves, taken: Offsets, weight: Floats, error: Floats, width: float, out: TallyRows
) -> float:
    """Fill the rows of `out` with weight[m] × the mass of each move that is taken, its error raised by error[m].

    The moves into one row must follow one another in `taken`.

    A total that lands outside its row is clipped to it, and its error grows by `width` for each unit lost.
    Returns the sum of the mass clipped times the square of the units that it lost.
    """
    clipped, wide, target = 0.0, len(rows.moments) > 1, -1
    for move in taken:
        for power in range(len(out.moments) * (moves.target[move] != target)):
            for i in range(np.uint64(out.start[moves.target[move]]), np.uint64(out.start[moves.target[move] + 1])):
                out.moments[power, i] = 0.0
        source, target, share, more = moves.source[move], moves.target[move], weight[move], error[move]
        begin, count = rows.start[source] + moves.low[move] - rows.first[source], moves.high[move] - moves.low[move] + 1
        lands, room = moves.low[move] + moves.shift[move] - out.first[target], out.start[target + 1] - out.start[target]
        enters, leaves = min(max(-lands, 0), count), min(max(room - lands, 0), count)
        here, there = np.uint64(begin + enters), np.uint64(out.start[target] + max(lands, 0))  # unsigned: no wrap check
        old, new = rows.moments, out.moments
        for i in range(np.uint64(leaves - enters)):
            new[0, there + i] += share * old[0, here + i]
        for i in range(np.uint64((leaves - enters) * wide)):
            new[1, there + i] += share * (old[1, here + i] + more * old[0, here + i])
        for i in range(np.uint64((leaves - enters) * wide)):
            new[2, there + i] += share * (old[2, here + i] + more * (2 * old[1, here + i] + more * old[0, here + i]))
        for outside in range(count - (leaves - enters)):
            j = outside if outside < enters else outside + leaves - enters
            edge = min(max(lands + j, 0), room - 1)
            place, lost, mass = out.start[target] + edge, float(lands + j - edge), share * rows.moments[0, begin + j]
            out.moments[0, place] += mass
            clipped += mass * lost * lost
            if wide:
                once, off = share * rows.moments[1, begin + j], more + width * lost
                out.moments[1, place] += once + off * mass
                out.moments[2, place] += share * rows.moments[2, begin + j] + off * (2 * once + off * mass)
    return clipped


@compiled
def likely_ends(rows: TallyRows, negligible: float) -> tuple[Offsets, Offsets]:
    """By row, the narrowest range of totals such that clipping to it moves no more than this, as `scatter` counts."""
    low, high = rows.first.copy(), rows.first.copy()
    for row in range(len(low)):
        mass = rows.moments[0, rows.start[row] : rows.start[row + 1]]
        left = _negligible_run(mass, negligible)
        low[row] += left
        high[row] += len(mass) - 1 - _negligible_run(mass[left:][::-1].copy(), negligible)
    return low, high


@compiled
def _negligible_run(mass: Floats, negligible: float) -> int:
    behind = once = twice = 0.0  # Σ mass × distance⁰, ¹ and ², to the place after
    for place in range(len(mass) - 1):
        behind += mass[place]
        once, twice = once + behind, twice + 2 * once + behind
        if twice > negligible:
            return place
    return max(len(mass) - 1, 0)
