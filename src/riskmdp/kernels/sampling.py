"""Random draws, and runs along a chain.

A draw is a function of a key and a counter (SplitMix64), and there is no hidden state. Each run has its
own key and each stage its own counters, so a run is the same whichever thread or machine makes it, and
two policies meet the same luck at the same stage.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import borrowing, compiled

PLAIN, INDICATOR, SQUARE = range(3)  # what a term makes of base + slope × time
DRAWS = 8  # counters set aside for each step

_SCANNED = 16
_ABREAST = 16  # runs that step in turn, so that their waits for memory overlap
_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@compiled
def bits(key: np.uint64, counter: int) -> np.uint64:
    mixed = key + np.uint64(counter) * _STRIDE
    mixed = (mixed ^ (mixed >> np.uint64(30))) * _FIRST
    mixed = (mixed ^ (mixed >> np.uint64(27))) * _SECOND
    return mixed ^ (mixed >> np.uint64(31))


@compiled
def uniform(key: np.uint64, counter: int) -> float:
    """Strictly between 0 and 1."""
    return (float(bits(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def holding_time(mean: float, shape: float, key: np.uint64) -> float:
    """Gamma with this mean, or fixed at an infinite shape.

    Marsaglia and Tsang, "A Simple Method for Generating Gamma Variables".
    """
    if shape == math.inf:
        return mean
    counter: Any = np.int64(1)  # a literal would compile `uniform` again
    if shape == 1:
        return -mean * math.log(uniform(key, counter))
    boost: float = uniform(key, counter) ** (1 / shape) if shape < 1 else 1.0
    centre = (shape + 1 if shape < 1 else shape) - 1 / 3
    while True:
        radius = math.sqrt(-2 * math.log(uniform(key, counter + 1)))
        normal = radius * math.cos(2 * math.pi * uniform(key, counter + 2))
        cube = (1 + normal / math.sqrt(9 * centre)) ** 3
        draw = uniform(key, counter + 3)
        sure = draw < 1 - 0.0331 * normal**4
        if cube > 0 and (sure or math.log(draw) < normal**2 / 2 + centre * (1 - cube + math.log(cube))):
            return mean / shape * centre * cube * boost
        counter += 3


@compiled
def cumulate(start: Offsets, probability: Floats) -> Floats:
    """The running sums of `probability`, begun afresh in each range of `start`."""
    sums = probability.copy()
    for group in range(len(start) - 1):
        for member in range(start[group] + 1, start[group + 1]):
            sums[member] += sums[member - 1]
    return sums


@compiled
def pick(sums: Floats, low: int, high: int, draw: float) -> int:
    """The first place from `low` whose running sum passes `draw`; the last one takes any rounding."""
    high -= 1
    while high - low > _SCANNED:
        middle = (low + high) >> 1
        if sums[middle] > draw:
            high = middle
        else:
            low = middle + 1
    place = low
    for member in range(low, high):  # counting has no branch to mispredict
        place += sums[member] <= draw
    return place


class Earnings(NamedTuple):
    """What a step adds to each term's total: its visits for a visit, its logarithms for a product, and else C."""

    clock: Floats  # (outcomes, 2): the holding time's mean and shape; no rows if every step takes 1
    amounts: Floats  # (outcomes, terms, 2): a base, and a slope in the holding time
    sure: Floats  # (choices, terms): added to a base that has no slope; no rows unless laws are shared
    form: Offsets  # (terms,)
    discount: Floats  # (terms,)
    terminal: Floats  # (states, terms)
    rate: float  # of discount, per unit of time


@borrowing
def step_value(earnings: Earnings, choice: int, outcome: int | np.uint64, term: int, time: float) -> float:
    """What one step adds to a term. With no slope, its base is that already."""
    base: float = earnings.amounts[outcome, term, 0]
    slope: float = earnings.amounts[outcome, term, 1]
    if len(earnings.sure):
        base += earnings.sure[choice, term]
    if slope == 0:
        return base
    value = base + slope * time
    if earnings.form[term] == PLAIN:
        return value
    if value <= 0:
        return 0.0
    return 1.0 if earnings.form[term] == INDICATOR else value * value


class Paths(NamedTuple):
    """A layer of a chain, prepared for drawing."""

    start: Offsets  # (nodes + 1,) into the edges
    sums: Floats  # (edges,) from `cumulate`
    choice: Offsets  # (edges,); empty unless laws are shared
    outcome: Offsets  # (edges,)
    target: Indices  # (edges,)
    state: Indices  # (nodes,)
    sink: int


class Walkers(NamedTuple):
    """Where the runs are, and what they have earned."""

    key: NDArray[np.uint64]  # (runs,)
    until: Offsets  # (runs,)
    stage: Offsets  # (runs,), updated
    node: Indices  # (runs,), updated
    totals: Floats  # (runs, terms + 1), updated; the last is the time
    sizes: Floats  # (runs or 0, terms), updated: those of all the sums so far, added up, which bound their rounding
    trail: Floats  # (runs, stages, 2), filled with each edge and its time; no stages to keep none


@compiled
def walk(paths: Paths, earnings: Earnings, walkers: Walkers) -> None:
    """Take each run on to its stage `until`, or to the sink: totals += discount^stage × the step's value.

    With a `rate`, the value is also discounted by the time so far, and what accrues is discounted through the step.
    """
    start, sums, choice, outcome, target, state, sink = paths
    clock, discount, rate = earnings.clock, earnings.discount, earnings.rate
    key, until, stage, node, totals, sizes, trail = walkers
    terms, began = len(discount), stage.copy()
    weight, edges = np.empty((_ABREAST, terms)), np.empty(_ABREAST, np.int64)
    for first in range(0, len(key), _ABREAST):
        lanes = min(_ABREAST, len(key) - first)
        for lane in range(lanes):
            alike = lane > 0 and stage[first + lane] == stage[first + lane - 1]  # a power costs more than a step
            for term in range(terms):
                weight[lane, term] = weight[lane - 1, term] if alike else discount[term] ** float(stage[first + lane])
        going = True
        while going:
            going = False
            for lane in range(lanes):
                run, here = np.uint64(first + lane), np.uint32(node[first + lane])  # unsigned: no wrap check
                edges[lane] = -1
                if stage[run] < until[run] and state[here] != sink:
                    edge = pick(sums, start[here], start[here + 1], uniform(key[run], DRAWS * stage[run]))
                    edges[lane], node[run], going = edge, target[edge], True
            for lane in range(lanes):
                run, edge = np.uint64(first + lane), edges[lane]
                if edge < 0:
                    continue
                chosen, taken, time = choice[edge] if len(choice) else 0, np.uint64(outcome[edge]), 1.0
                if len(clock):
                    time = holding_time(clock[taken, 0], clock[taken, 1], bits(key[run], DRAWS * stage[run] + 1))
                faded, span = 1.0, time
                if rate:
                    faded, span = math.exp(-rate * totals[run, terms]), -math.expm1(-rate * time) / rate
                for term in range(terms):
                    value = step_value(earnings, chosen, taken, term, span) * (faded * weight[lane, term])
                    totals[run, term] += value
                    if len(sizes):
                        sizes[run, term] += abs(value) + abs(totals[run, term])
                    weight[lane, term] *= discount[term] if weight[lane, term] > 1e-290 else 0.0  # no slow denormals
                totals[run, terms] += time
                if trail.shape[1]:
                    trail[run, stage[run] - began[run], 0], trail[run, stage[run] - began[run], 1] = edge, time
                stage[run] += 1
