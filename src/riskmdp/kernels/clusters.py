"""One step forward in time for the distribution of a total.

A *cluster* is a set of paths that are at one node. Its row holds their chance, and the mean, variance,
least and greatest of their totals so far. Merging clusters keeps all five exact. A sixth
figure bounds the rounding in those totals.
"""

import math
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled
from riskmdp.numerics.tolerances import EPSILON

CHANCE, MEAN, VARIANCE, LOW, HIGH, NOISE = range(6)
FINEST = 44  # the bits of a total that tell it from another; the rest may be rounding


class Edges(NamedTuple):
    start: Offsets  # (nodes + 1,)
    target: Indices
    probability: Floats
    step: Floats


class Binning(NamedTuple):
    """As `cell_of` takes them."""

    shapes: Floats  # (next nodes, 3): the centre, density and bend of each one's cells
    reach: float = math.inf
    dropped: int = 0


@compiled
def cell_of(total: float, centre: float, density: float, bend: float, reach: float, dropped: int) -> int:
    """Up to `reach`, cells are 1 / `density` wide at the `centre`, and four times that at 1 / `bend` from it.

    Past `reach` they grow with the total, keeping FINEST − `dropped` of its bits.
    """
    if abs(total) <= reach:
        return int(np.floor((total - centre) * density / (1 + abs(total - centre) * bend) + 0.5)) if density else 0
    fraction, exponent = math.frexp(abs(total)) if abs(total) < np.inf else (0.5, 1030)
    cell = (1 << 60) + ((((exponent + 1100) << FINEST) + int((2 * fraction - 1) * 2.0**FINEST + 0.5)) >> dropped)
    return cell if total > 0 else -cell


@compiled
def advance(node: Indices, rows: Floats, edges: Edges, binning: Binning, next_node: Indices, next_rows: Floats) -> int:
    """Send each cluster along its node's edges, and merge those whose means share a cell.

    Returns how many clusters there are now, or −1 if they do not fit in the two outputs.
    """
    (start, target, probability, step), (shapes, reach, dropped) = edges, binning
    slots = np.full(4 << int(math.log2(len(next_node) + 1)), -1, np.int32)  # a hash table, at most half full
    cells = np.empty(len(next_node), np.int64)
    count, mask = 0, len(slots) - 1
    for old in range(len(node)):
        for edge in range(start[node[old]], start[node[old] + 1]):
            chance, mean = max(rows[old, CHANCE] * probability[edge], 1e-290), rows[old, MEAN] + step[edge]
            low, high = rows[old, LOW] + step[edge], rows[old, HIGH] + step[edge]
            noise = rows[old, NOISE] + EPSILON * max(abs(mean), abs(step[edge])) * (step[edge] != 0)
            to = target[edge]
            cell = cell_of(mean, shapes[to, 0], shapes[to, 1], shapes[to, 2], reach, dropped)
            slot = ((cell * 6364136223846793005 + to * 1442695040888963407) >> 33) & mask
            while slots[slot] >= 0 and (cells[slots[slot]] != cell or next_node[slots[slot]] != to):
                slot = (slot + 1) & mask
            new = slots[slot]
            if new < 0:
                if count == len(cells):
                    return -1
                slots[slot], cells[count], next_node[count] = count, cell, to
                next_rows[count, CHANCE], next_rows[count, MEAN] = chance, mean
                next_rows[count, VARIANCE], next_rows[count, NOISE] = rows[old, VARIANCE], noise
                next_rows[count, LOW], next_rows[count, HIGH] = low, high
                count += 1
                continue
            both = next_rows[new, CHANCE] + chance
            kept, share = next_rows[new, CHANCE] / both, chance / both
            apart = mean - next_rows[new, MEAN] if mean != next_rows[new, MEAN] else 0.0  # both may be infinite
            next_rows[new, NOISE] = max(next_rows[new, NOISE], noise)
            next_rows[new, CHANCE] = both
            next_rows[new, MEAN] += share * apart
            next_rows[new, VARIANCE] = kept * next_rows[new, VARIANCE] + share * (rows[old, VARIANCE] + kept * apart**2)
            next_rows[new, LOW], next_rows[new, HIGH] = min(next_rows[new, LOW], low), max(next_rows[new, HIGH], high)
    return count
