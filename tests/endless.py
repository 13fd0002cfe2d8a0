"""What tiny models are worth over a run without end, by brute force. Nothing here shares code with the solvers."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog
from scipy.special import logsumexp
from tiny import choices

END = "end"


def looping_rows(seed, low, states=4, signals=("cost",)):
    """Sparse rows with many zeros, so that free loops, traps and dead ends are all common."""
    random = np.random.default_rng(seed)
    names = [*(f"s{state}" for state in range(states)), END]
    rows = []
    for state, action in itertools.product(names[:-1], range(2)):
        for chance in random.dirichlet(np.full(random.integers(1, 3), 3.0)):
            where = {"state": state, "action": f"a{action}", "next_state": names[random.integers(len(names))]}
            draws = {name: float(random.uniform(low, 2) * (random.random() < 0.6)) for name in signals}
            rows.append(where | {"probability": float(chance)} | draws)
    unreached = {"state": "far", "action": "a0", "next_state": END, "probability": 1.0}
    return [*rows, unreached | dict.fromkeys(signals, 0.0)]


def states_of(rows):
    return sorted({row["state"] for row in rows})


def stationary_policies(rows):
    states = states_of(rows)
    for actions in itertools.product(*(choices(rows, state, 0) for state in states)):
        yield dict(zip(states, actions, strict=True))


def limit(rows, policy, aversion=0.0, start="s0"):
    """The undiscounted value of a stationary policy, from its totals over 2^19 and 2^20 stages."""
    index = {state: position for position, state in enumerate([*states_of(rows), END])}
    matrix, step = np.zeros((len(index), len(index))), np.zeros(len(index))
    matrix[-1, -1] = 1
    for row in rows:
        if policy[row["state"]] == row["action"]:
            matrix[index[row["state"]], index[row["next_state"]]] += row["probability"] * math.exp(
                aversion * row["cost"]
            )
            step[index[row["state"]]] += row["probability"] * row["cost"]
    with np.errstate(divide="ignore"):
        logs, totals = np.log(matrix), []
    for _ in range(20):
        if aversion:
            logs = logsumexp(logs[:, :, None] + logs[None], axis=1)
        else:
            matrix, step = matrix @ matrix, step + matrix @ step
        totals.append(logsumexp(logs[index[start]]) / aversion if aversion else step[index[start]])
    growth = totals[-1] - totals[-2]
    return totals[-1] if abs(growth) < 1e-6 else math.copysign(math.inf, growth)


def discounted(rows, discount, aversion, chances=None, stages=130):
    """By state, the best entropic value over many stages, or that of chances(state, stage)."""
    values, outcomes = dict.fromkeys([*states_of(rows), END], 0.0), {x: choices(rows, x, 0) for x in states_of(rows)}
    for stage in reversed(range(stages)):

        def utility(outcomes, weight=discount**stage, values=values):
            totals = [(row["probability"], weight * row["cost"] + values[row["next_state"]]) for row in outcomes]
            return sum(p * (math.expm1(aversion * z) / aversion if aversion else z) for p, z in totals)

        utilities = {
            state: sum(chance * utility(actions[action]) for action, chance in chances(state, stage).items())
            if chances
            else min(map(utility, actions.values()))
            for state, actions in outcomes.items()
        }
        values = {END: 0.0} | {x: math.log1p(aversion * u) / aversion if aversion else u for x, u in utilities.items()}
    return values


def occupation_optimum(rows, discount, limits, start="s0"):
    """The least mean cost with each other signal at most its limit, over policies that end; None if infeasible."""
    states = states_of(rows)
    pairs = [(state, outcomes) for state in states for outcomes in choices(rows, state, 0).values()]
    flow = [
        [
            (x == state) - discount * sum(row["probability"] for row in out if row["next_state"] == x)
            for state, out in pairs
        ]
        for x in states
    ]
    cost, *usage = (
        [sum(row["probability"] * row[name] for row in out) for _, out in pairs] for name in ("cost", *limits)
    )
    result = linprog(cost, usage, list(limits.values()), flow, [x == start for x in states])
    assert result.status in (0, 2), result.message
    return result.fun if result.status == 0 else None
