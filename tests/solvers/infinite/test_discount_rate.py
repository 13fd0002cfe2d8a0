"""Discounting by time, against integration, enumeration and a linear program."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import riskmdp as rm

STATES, RATE, TERMINAL = ["a", "b", "c"], 0.2, 7.0
COST = rm.Cost("cost", per_time="upkeep", terminal={"end": TERMINAL})
WEAR = rm.Cost("wear")


def rows_of(seed, instant=False):
    """Gamma, exponential, fixed and zero holding times. With `instant`, one action never takes any."""
    random, rows = np.random.default_rng(seed), []
    for state, action in itertools.product(STATES, "xy"):
        for target, chance in zip([*STATES, "end"], random.dirichlet([3, 3, 3, 1]), strict=True):
            duration = random.uniform(0.2, 3) * (target != "a") * (not instant or (state, action) != ("b", "x"))
            where = {"state": state, "action": action, "next_state": target, "probability": chance}
            time = {"duration": duration, "duration_shape": random.choice([np.nan, 1, 2.5])}
            rows.append(where | time | dict(zip(("cost", "upkeep", "wear"), random.uniform(-1, 4, 3), strict=True)))
    return pd.DataFrame(rows)


def arrays(rows):
    """By state and action: discounted moves, the cost and the wear."""
    moves, cost, wear = np.zeros((3, 2, 3)), np.zeros((3, 2)), np.zeros((3, 2))
    for row in rows.itertuples():
        left, place = math.exp(-RATE * row.duration), (STATES.index(row.state), "xy".index(row.action))
        if row.duration and row.duration_shape > 0:
            quantiles = stats.gamma.ppf(NODES, row.duration_shape, scale=row.duration / row.duration_shape)
            left = WEIGHTS @ np.exp(-RATE * quantiles)
        ends = row.next_state == "end"
        cost[place] += row.probability * (row.cost + row.upkeep * (1 - left) / RATE + ends * left * TERMINAL)
        wear[place] += row.probability * row.wear
        if not ends:
            moves[(*place, STATES.index(row.next_state))] += row.probability * left
    return moves, cost, wear


_POINTS = np.linspace(-3, 3, 201)  # tanh-sinh quadrature on (0, 1)
NODES = np.minimum((1 + np.tanh(np.pi / 2 * np.sinh(_POINTS))) / 2, 1 - 1e-16)
WEIGHTS = 0.03 * np.pi / 4 * np.cosh(_POINTS) / np.cosh(np.pi / 2 * np.sinh(_POINTS)) ** 2


def values_of(moves, step, actions):
    return np.linalg.solve(np.eye(3) - moves[range(3), actions], step[range(3), actions])


def posed(rows, **question):
    question = {"minimize": COST.mean(), "initial": "a", "absorbing": "end"} | question
    return rm.Problem(rm.Model.from_table(rows), horizon="infinite", discount_rate=RATE, **question)


@pytest.mark.parametrize("instant", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_values_of_every_policy_and_state(seed, instant):
    rows = rows_of(seed, instant)
    (moves, cost, _), problem = arrays(rows), posed(rows)
    every = {actions: values_of(moves, cost, actions) for actions in itertools.product(range(2), repeat=3)}
    for actions, values in every.items():
        assert rm.evaluate(problem, dict(zip(STATES, ("xy"[x] for x in actions), strict=True))).value == pytest.approx(
            values[0], rel=1e-9
        )
    solution, best = rm.solve(problem), np.min(list(every.values()), axis=0)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(best[0], rel=1e-9))
    assert [solution.details.values.value(state) for state in [*STATES, "end"]] == pytest.approx([*best, TERMINAL])
    assert list(solution.details.values.action_values("b").values()) == pytest.approx(cost[1] + moves[1] @ best)


@pytest.mark.parametrize("instant", [False, True])
def test_a_limit_against_a_linear_program(instant):
    rows = rows_of(3, instant).assign(wear=lambda rows: -rows.cost - rows.upkeep * rows.duration)
    moves, cost, wear = arrays(rows)
    balance = {"A_eq": np.repeat(np.eye(3), 2, axis=1) - moves.reshape(6, 3).T, "b_eq": [1, 0, 0]}
    limit = (
        wear.ravel() @ (optimize.linprog(cost.ravel(), **balance).x + optimize.linprog(wear.ravel(), **balance).x) / 2
    )
    truth = optimize.linprog(cost.ravel(), [wear.ravel()], [limit], **balance)
    problem = posed(rows, subject_to=WEAR.mean() <= limit)
    solution = rm.solve(problem)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(truth.fun, rel=1e-7))
    assert solution.constraints[0].price == pytest.approx(truth.ineqlin.marginals[0], rel=1e-5)
    assert solution.constraints[0].price < 0


def test_a_policy_that_remembers_its_start():
    rows = rows_of(3)
    moves, cost, wear = arrays(rows)
    other = rm.Cost("wear", initial="b").mean()
    solution = rm.solve(posed(rows, minimize=COST.mean() + other), policy="history")
    every = list(itertools.product(range(2), repeat=3))
    best = sum(min(values_of(moves, step, x)[state] for x in every) for state, step in enumerate((cost, wear)))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(best))


def test_continuous_time_and_a_downside():
    rows = {"state": ["up", "down"], "action": ["go"] * 2, "next_state": ["down", "up"], "rate": [0.5, 2.0]}
    model = rm.Model.from_table(rows | {"hourly": [0, 10], "fee": [3, 1]})
    problem = rm.Problem(
        model, minimize=rm.Cost(per_time="hourly").mean(), horizon="infinite", discount_rate=0.1, initial="up"
    )
    assert rm.solve(problem).value == pytest.approx(10 * 0.5 / (0.1 * 2.6))
    lap = 0.5 / 0.6 * 2 / 2.1
    assert rm.solve(replace(problem, minimize=rm.Cost("fee").semivariance(target=1))).value == pytest.approx(
        4 / (1 - lap)
    )
    with pytest.raises(rm.UnsupportedError, match="takes a lump sum"):
        replace(problem, minimize=rm.Cost(per_time="hourly").downside(target=1))
    with pytest.raises(rm.UnsupportedError, match="only means"):
        rm.evaluate(problem, {}).distribution()


@pytest.mark.parametrize("rate", [1e-10, 1e-3, 50, 1e4])
def test_any_size_of_rate_keeps_its_digits(rate):
    rows = {"state": ["a", "b"], "action": ["go"] * 2, "next_state": ["b", "a"], "probability": [1, 1]}
    model = rm.Model.from_table(rows | {"duration": [1, 3], "cost": [2, 0]})
    problem = rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon="infinite", discount_rate=rate, initial="a")
    assert rm.solve(problem).value == pytest.approx(2 / -math.expm1(-4 * rate), rel=1e-9)


def test_rows_by_stage():
    rows = {"stage": [0, None], "state": ["a"] * 2, "action": ["go"] * 2, "next_state": ["a"] * 2}
    model = rm.Model.from_table(rows | {"probability": [1, 1], "duration": [5, 1], "cost": [2, 1]})
    problem = rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon="infinite", discount_rate=RATE)
    assert rm.solve(problem).value == pytest.approx(2 + math.exp(-1) / (1 - math.exp(-RATE)))


def test_simulation_agrees():
    problem = posed(rows_of(0), minimize=COST.mean() + 3 * WEAR.downside(target=2))
    solution = rm.solve(problem)
    assert rm.simulate(problem, solution.policy, runs=40_000).objective.value == pytest.approx(solution.value, rel=0.02)


def test_a_model_too_large_to_factorise_at_once():
    random, size = np.random.default_rng(0), 700
    moves, (cost, time) = random.dirichlet(np.full(size, 0.01), 2 * size), 0.5 + random.random((2, 2 * size))
    model = rm.Model.from_pairs(*np.divmod(np.arange(2 * size), 2), moves, cost=cost, duration=time)
    solution = rm.solve(
        rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon="infinite", discount_rate=0.01, initial=0)
    )
    taken, moves = 2 * np.arange(size) + solution.policy.to_frame()["action"], np.exp(-0.01 * time)[:, None] * moves
    values = np.linalg.solve(np.eye(size) - moves[taken], cost[taken])
    assert (solution.status, solution.value) == ("optimal", pytest.approx(values[0], rel=1e-9))
    assert (cost + moves @ values).reshape(size, 2).min(axis=1) == pytest.approx(values, rel=1e-6)
