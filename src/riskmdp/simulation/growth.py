"""The long-run entropic rate of the chain that sampled steps make up, each as likely as the others from its node.

The rate g and the values v solve, in every node, mean(exp(aversion × (cost − g × time) + v[next] − v[node])) = 1.
Each mean is over single steps, so it has no heavy tail, as a mean over whole runs or cycles would.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp.arrays import Flags, Floats, Integers
from riskmdp.numerics.linear_systems import LinearSystem, Strategy
from riskmdp.numerics.tolerances import AGREEMENT, LEAK

_MOST_ITERATIONS = 50


class SampledGrowth(NamedTuple):
    rate: float
    by_run: Floats  # (runs,): the first-order effect of each run's steps on the rate
    weights: Floats  # how much the rate rests on each step


def growth(steps: pd.DataFrame, side: int, aversion: float, runs: int) -> SampledGrowth | None:
    """By Newton's method, from the columns run, node, next, total and time. None if they show no rate."""
    kept = _in_largest_component(steps["node"].to_numpy(), steps["next"].to_numpy())
    run, node, target, total, time = (steps[x].to_numpy()[kept] for x in ("run", "node", "next", "total", "time"))
    if not time.any():
        return None
    visits = np.bincount(node)
    position, visits = np.cumsum(visits > 0) - 1, visits[visits > 0]
    node, target, cost, size = position[node], position[target], side * total, len(visits)
    moves, strategy = node != target, Strategy()
    rate, values, mass = float(cost.sum() / time.sum()), np.zeros(size), visits / len(node)
    close = AGREEMENT * abs(aversion) * float(np.abs(cost).max())
    for _ in range(_MOST_ITERATIONS):
        exponent = aversion * (cost - rate * time) + values[target] - values[node]
        error = _log_mean_exp(exponent, node, visits)
        surplus = np.expm1(exponent - error[node])
        chance, pivot = (1 + surplus) / visits[node], np.arange(size) == mass.argmax()
        jumps = sparse.csr_array((chance[moves], (node[moves], target[moves])), shape=(size, size))
        system = LinearSystem(jumps, pivot + LEAK, strategy)
        mass = np.maximum(system.solve_transposed(pivot.astype(float)), 0)  # stationary, under these chances
        mass /= mass.sum()
        pace = aversion * np.bincount(node, chance * time)
        if not abs(slope := float(mass @ pace)) > 0:
            return None
        change = float(mass @ error) / slope
        rate += change
        if np.abs(error).max() <= close:
            return SampledGrowth(
                rate, np.bincount(run, (mass / visits)[node] * surplus, runs) / slope, mass[node] * chance
            )
        values += system.solve(error - change * pace)
    return None


def _in_largest_component(node: Integers, target: Integers) -> Flags:
    """The steps within the strongly connected set that has the most of them."""
    size = int(max(node.max(), target.max())) + 1
    arrows = sparse.csr_array((np.ones(len(node), bool), (node, target)), shape=(size, size))
    component = csgraph.connected_components(arrows, connection="strong")[1]
    inside = component[node] == component[target]
    return np.asarray(inside & (component[node] == np.bincount(component[node], inside).argmax()))


def _log_mean_exp(exponent: Floats, node: Integers, visits: Integers) -> Floats:
    top = np.full(len(visits), -np.inf)
    np.maximum.at(top, node, exponent)
    return np.asarray(top + np.log1p(np.bincount(node, np.expm1(exponent - top[node])) / visits))
