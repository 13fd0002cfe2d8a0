"""Tiny models, and what they are worth by brute force. Nothing here shares code with the solvers."""

import copy
import math
from collections import defaultdict

import numpy as np
from scipy.optimize import linprog

import riskmdp as rm


def random_rows(seed, states=3, actions=2, outcomes=2, signals=("cost", "wear"), whole=False, low=0.0):
    """Rows as dicts. States have different numbers of actions, and outcomes may share a next state."""
    random = np.random.default_rng(seed)
    rows = []
    for state in range(states):
        for action in range(actions if state == 0 else random.integers(1, actions + 1)):
            for chance in random.dirichlet(np.ones(outcomes)):
                draws = random.uniform(low, 4, len(signals))
                values = dict(zip(signals, (np.floor(draws) if whole else draws).tolist(), strict=True))
                where = {"state": f"s{state}", "action": f"a{action}", "next_state": f"s{random.integers(states)}"}
                rows.append(where | {"probability": float(chance)} | values)
    return rows


def model_of(rows):
    return rm.Model.from_table({name: [row.get(name) for row in rows] for name in rows[0]})


def table(text):
    """A model from lines of comma-separated cells, the first of which is the header."""
    header, *lines = ([cell.strip() for cell in line.split(",")] for line in text.strip().splitlines())
    return model_of([dict(zip(header, line, strict=True)) for line in lines])


def choices(rows, state, stage):
    """The outcomes of each action."""
    found = defaultdict(list)
    for row in rows:
        if row["state"] == state and row.get("stage", stage) == stage:
            found[row["action"]].append(row)
    return found


def paths(rows, start, horizon, chances, absorbing=()):
    """Every (probability, rows taken, last state) of a Markov policy, given as chances(state, stage)."""
    found = [(chance, (), state) for state, chance in start.items()]
    for stage in range(horizon):
        found = [path for path in found if path[2] in absorbing] + [
            (mass * chance * row["probability"], (*taken, row), row["next_state"])
            for mass, taken, state in found
            if state not in absorbing
            for action, chance in chances(state, stage).items()
            for row in choices(rows, state, stage)[action]
        ]
    return found


def total(taken, last, column, discount=1.0, terminal=None):
    steps = sum(discount**stage * row[column] for stage, row in enumerate(taken))
    return steps + discount ** len(taken) * (terminal or {}).get(last, 0)


def entropic(lottery, aversion):
    """Of (probability, total) pairs, in 60-digit arithmetic."""
    from decimal import MAX_EMAX, MIN_EMIN, Decimal, localcontext

    with localcontext(prec=60, Emax=MAX_EMAX, Emin=MIN_EMIN):
        pairs, k = [(Decimal(float(p)), Decimal(float(z))) for p, z in lottery], Decimal(float(aversion))
        mass = sum(p for p, _ in pairs)
        if not aversion:
            return float(sum(p * z for p, z in pairs) / mass)
        return float((sum(p * (k * z).exp() for p, z in pairs) / mass).ln() / k)


def tree_optimum(rows, horizon, payoffs, limits=(), absorbing=()):
    """The least of the first payoff over all policies, with each other at most its limit; None if infeasible.

    A payoff is (start, function of the rows taken and the last state), and is averaged over paths. The
    variables are a policy's realisation weights on the tree of histories.
    """
    columns, flows = [], []

    def grow(first, state, taken, chance, parent):
        if len(taken) == horizon or state in absorbing:
            columns[parent] += [start.get(first, 0) * chance * payoff(taken, state) for start, payoff in payoffs]
            return
        children = []
        for outcomes in choices(rows, state, len(taken)).values():
            children.append(len(columns))
            columns.append(np.zeros(len(payoffs)))
            for row in outcomes:
                grow(first, row["next_state"], (*taken, row), chance * row["probability"], children[-1])
        flows.append((parent, children))

    columns.append(np.zeros(len(payoffs)))
    for first in sorted({state for start, _ in payoffs for state in start}):
        grow(first, first, (), 1.0, 0)
    balance = np.zeros((len(flows) + 1, len(columns)))
    balance[-1, 0] = 1
    for row, (parent, children) in enumerate(flows):
        balance[row, parent], balance[row, children] = -1, 1
    worth, tight = np.array(columns).T, {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    below = {"A_ub": worth[1:], "b_ub": limits} if len(limits) else {}
    result = linprog(worth[0], A_eq=balance, b_eq=np.eye(len(balance))[-1], options=tight, **below)
    assert result.status in (0, 2), result.message
    return result.fun if result.status == 0 else None


def utility(value, aversion):
    """Linear in a mixture of policies, and rising in the entropic value."""
    return math.expm1(aversion * value) / aversion if aversion else value


def certain(utility, aversion):
    """The inverse of `utility`."""
    return math.log1p(aversion * utility) / aversion if aversion else utility


def run(policy, rows, state, horizon, random, absorbing=()):
    """One sampled path, through the policy's public interface: the rows taken and the last state."""
    agent, taken = policy.start(state, seed=int(random.integers(2**31))), []
    while len(taken) < horizon and state not in absorbing:
        outcomes = choices(rows, state, len(taken))[agent.act()]
        taken.append(outcomes[random.choice(len(outcomes), p=[row["probability"] for row in outcomes])])
        state = taken[-1]["next_state"]
        agent.observe(state, taken[-1])
    return taken, state


class _Loaded(np.random.Generator):
    """Dice that fall on one face, and show the chances that they were thrown with."""

    face, chances = 0, (1.0,)

    def choice(self, faces, p):
        self.chances = p
        return self.face


def agents(policy, state):
    """Each (probability, agent) that a policy can start with, if it tosses a coin at the start only."""
    dice = _Loaded(np.random.PCG64(0))
    while dice.face < len(dice.chances):
        agent = policy.start(state, seed=dice)
        if chance := float(dice.chances[dice.face]):
            yield chance, agent
        dice.face += 1


def after(agent, row):
    """A copy of the agent that has seen this outcome of its action."""
    agent = copy.copy(agent)
    agent.observe(row["next_state"], row)
    return agent


def walks(policy, rows, start, horizon, absorbing=()):
    """As `paths`, for any policy, through its public interface."""
    if hasattr(policy, "probabilities"):
        return paths(rows, start, horizon, policy.probabilities, absorbing)
    found = [(chance * p, (), agent) for state, chance in start.items() for p, agent in agents(policy, state)]
    for stage in range(horizon):
        found = [path for path in found if path[2].state in absorbing] + [
            (mass * row["probability"], (*taken, row), after(agent, row))
            for mass, taken, agent in found
            if agent.state not in absorbing
            for row in choices(rows, agent.state, stage)[agent.act()]
        ]
    return [(mass, taken, agent.state) for mass, taken, agent in found]
