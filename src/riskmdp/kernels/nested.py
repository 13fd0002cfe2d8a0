"""One step back in time under CVaR."""

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.kernels.compiling import compiled
from riskmdp.numerics.tolerances import SUM_ROUNDING


@compiled
def tail_means(start: Offsets, values: Floats, probability: Floats, tail: float) -> Floats:
    """For each range from start[i] to start[i + 1], the mean of the greatest `tail` share of its values.

    Each range is put in falling order by Shell's sort, which is an insertion sort for a short one. What rounding
    leaves of the tail is not taken from the next value, which may be vast.
    """
    means, values, probability = np.empty(len(start) - 1), values.copy(), probability.copy()
    for group in range(len(means)):
        first, last = start[group], start[group + 1]
        gap = last - first
        while gap > 1:
            gap = max(gap // 3, 1)
            for unsorted in range(first + gap, last):
                i = unsorted
                while i - gap >= first and values[i - gap] < values[i]:
                    values[i - gap], values[i] = values[i], values[i - gap]
                    probability[i - gap], probability[i] = probability[i], probability[i - gap]
                    i -= gap
        edge, left, mean = first, tail, 0.0
        while edge < last - 1 and probability[edge] < left - SUM_ROUNDING * tail:
            edge, left, mean = edge + 1, left - probability[edge], mean + probability[edge] * values[edge]
        means[group] = values[first] if values[first] == values[edge] else (mean + left * values[edge]) / tail
    return means


def tail_mean(values: Floats, weights: Floats, tail: float) -> float:
    """The same for one distribution, which may have zeros."""
    possible = weights > 0
    return float(tail_means(np.array([0, possible.sum()]), values[possible], weights[possible], tail)[0])
