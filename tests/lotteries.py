"""Tail measures of a list of (probability, cost) pairs, straight from their definitions."""

import math

import numpy as np
import tiny
from scipy.optimize import minimize_scalar


def mean(lottery):
    return sum(p * z for p, z in lottery)


def var(lottery, tail):
    return min(b for _, b in lottery if sum(p for p, z in lottery if z > b + 1e-12) <= tail + 1e-10)


def cvar(lottery, tail):
    return min(b + sum(p * max(z - b, 0) for p, z in lottery) / tail for _, b in lottery)


def evar(lottery, tail):
    chances, costs = np.array(lottery).T

    def dual(log_aversion):
        aversion = math.exp(log_aversion)
        return (math.log(chances @ np.exp(aversion * (costs - costs.max()))) - math.log(tail)) / aversion

    return costs.max() + min(minimize_scalar(dual, bounds=(-10, 10), options={"xatol": 1e-8}).fun, 0)


MEASURES = {"var": var, "cvar": cvar, "evar": evar}


def of_every_policy(rows, state, horizon, discount=1.0, terminal=None, absorbing=(), stage=0):
    """The lottery of "cost" under each deterministic policy that may use the whole history."""
    if stage == horizon or state in absorbing:
        return [[(1.0, (terminal or {}).get(state, 0))]]
    found = []
    for outcomes in tiny.choices(rows, state, stage).values():
        partial = [[]]
        for row in outcomes:
            rests = of_every_policy(rows, row["next_state"], horizon, discount, terminal, absorbing, stage + 1)
            scaled = [[(row["probability"] * p, row["cost"] + discount * z) for p, z in rest] for rest in rests]
            partial = [first + rest for first in partial for rest in scaled]
        found += partial
    return found
