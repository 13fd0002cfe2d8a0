"""Long-run rates by dense algebra and enumeration. Nothing here shares code with the solvers."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog
from tiny import choices, random_rows


def timed_rows(seed, clock, states=4, outcomes=2, **options):
    """Random rows, often with several classes. `clock` is "plain", "fixed", "gamma" or "instant"."""
    random = np.random.default_rng(seed)
    rows = random_rows(seed, states, outcomes=outcomes, low=-2.0, **options)
    for row in rows:
        if seed % 2 and random.random() < 0.7:  # mostly onward, which leaves transient states and closed classes
            row["next_state"] = f"s{min(int(row['state'][1:]) + random.integers(3), states - 1)}"
        if clock != "plain":
            onward = row["next_state"] > row["state"]
            row["duration"] = 0.0 if clock == "instant" and onward else random.uniform(0.3, 3)
        if clock == "gamma":
            row["duration_shape"] = random.choice([1.0, 2.5, math.nan])
    return rows


def irreducible(seed, clock):
    rows = timed_rows(2 * seed, clock, outcomes=4)
    for place, row in enumerate(rows):
        row["next_state"] = f"s{place % 4}"
    return rows


def states_of(rows):
    return sorted({row["state"] for row in rows})


def policies(rows):
    states = states_of(rows)
    for actions in itertools.product(*(choices(rows, state, 0) for state in states)):
        yield {state: {action: 1.0} for state, action in zip(states, actions, strict=True)}


def table_of(policy, rows):
    return {state: policy.probabilities(state) for state in states_of(rows)}


def matrix(rows, policy, entry):
    states = states_of(rows)
    dense = np.zeros((len(states), len(states)))
    for row in rows:
        if chance := policy[row["state"]].get(row["action"], 0) * row["probability"]:
            dense[states.index(row["state"]), states.index(row["next_state"])] += chance * entry(row)
    return dense


def limit(moves):
    power = (np.eye(len(moves)) + moves) / 2
    for _ in range(70):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power


def mean_gains(rows, policy, column="cost"):
    """From each state."""
    ending = limit(matrix(rows, policy, lambda row: 1))
    earned = ending @ matrix(rows, policy, lambda row: row[column]).sum(axis=1)
    spent = ending @ matrix(rows, policy, lambda row: row.get("duration", 1)).sum(axis=1)
    return ending @ (earned / spent)


def entropic_gain(rows, policy, k):
    """From the first state, of "cost" with "wear" per unit of time: the edge of where the radius is at most 1."""
    links = matrix(rows, policy, lambda row: 1) + np.eye(len(policy)) > 0
    reach = np.linalg.matrix_power(links, len(policy))
    classes = {tuple(np.flatnonzero(reach[state] & reach[:, state])) for state in np.flatnonzero(reach[0])}
    seen = [row for row in rows if reach[0, states_of(rows).index(row["state"])]]

    def weight(row, gain):
        tilt, shape = k * (row["wear"] - gain) * row.get("duration", 1), row.get("duration_shape", math.nan)
        if math.isnan(shape):
            return math.exp(min(k * row["cost"] + tilt, 300))
        return math.exp(k * row["cost"]) * (1 - tilt / shape) ** -shape if tilt < shape else math.inf

    def bounded(gain):
        dense = matrix(rows, policy, lambda row: weight(row, gain) if row in seen else 0)
        return np.isfinite(dense).all() and all(
            np.abs(np.linalg.eigvals(dense[np.ix_(each, each)])).max() <= 1 for each in classes
        )

    good, bad = math.copysign(1e4, k), -math.copysign(1e4, k)
    for _ in range(52):
        good, bad = (middle, bad) if bounded(middle := (good + bad) / 2) else (good, middle)
    return good


def constrained_optimum(rows, limit):
    """The least "cost" from the first state with "wear" at most `limit`, over mixtures of policies."""
    costs, wears = np.array(
        [[mean_gains(rows, each, name)[0] for name in ("cost", "wear")] for each in policies(rows)]
    ).T
    return linprog(costs, [wears], [limit], [np.ones(len(costs))], [1]).fun
