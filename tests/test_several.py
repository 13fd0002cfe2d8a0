"""Any criteria and any number of limits, over policies with memory, against the tree of histories."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
import tiny

import riskmdp as rm
from riskmdp.solvers.several import RunningWeights

EXACT, GRID = RunningWeights(), RunningWeights(edges=0, work=3e6)
BOTH = pytest.mark.parametrize("method", [EXACT, GRID], ids=["exact", "grid"])
SIGNALS = ("cost", "wear", "fuel")
START = {"s0": 0.6, "s1": 0.4}
EXPECTATIONS = ["mean", "exponential", "downside", "semivariance", "product", "visit"]


@dataclass
class Wish:
    """A criterion beside its definition: payoffs to average over paths, then `tiny.certain` at `aversion`."""

    criterion: Any
    payoffs: list
    aversion: float = 0.0

    def __add__(self, other):
        return Wish(self.criterion + other.criterion, self.payoffs + other.payoffs)

    def of(self, rows, horizon, chances, absorbing):
        paths = ((payoff, tiny.paths(rows, start, horizon, chances, absorbing)) for start, payoff in self.payoffs)
        return tiny.certain(sum(p * payoff(*path) for payoff, some in paths for p, *path in some), self.aversion)

    def payoff(self, sign):
        """As the tree takes it: one start, with each term weighted by the chance of its own."""

        def total(taken, last):
            first = taken[0]["state"] if taken else last
            return sign * sum(3 * start.get(first, 0) * payoff(taken, last) for start, payoff in self.payoffs)

        return dict.fromkeys(["s0", "s1", "s2"], 1 / 3), total


def random_model(seed, whole=False, **shape):
    rows, random = tiny.random_rows(seed, signals=SIGNALS, whole=whole, low=-1, **shape), np.random.default_rng(seed)
    return [row | {"factor": float(random.choice([0, 0.5, 0.9, 1, 1.3]))} for row in rows]


def random_wish(random, measure, discount):
    column, side = str(random.choice(SIGNALS)), int(random.choice([1, -1]))
    own = {"initial": {str(random.choice(["s0", "s1", "s2"])): 1.0}} if random.random() < 0.3 else {}
    start, weight = own.get("initial", START), float(random.choice([1, 2.5, -0.7]))
    if measure == "product":
        criterion, payoff = rm.Product("factor", **own), lambda taken, last: math.prod(row["factor"] for row in taken)
    elif measure == "visit":
        state = str(random.choice(["s1", "s2"]))
        criterion = rm.Visit([state], **own)
        payoff = lambda taken, last: state in [*(row["state"] for row in taken), last]  # noqa: E731
    else:
        if random.random() < 0.3:
            discount = own["discount"] = 0.6
        if measure not in ("downside", "semivariance") and random.random() < 0.3:
            own["terminal"] = {"s1": 1.5, "s2": -1}
        signal, k = (rm.Cost if side > 0 else rm.Reward)(column, **own), float(random.choice([0.5, -0.3, 0.1]))

        def total(taken, last):
            return tiny.total(taken, last, column, discount, own.get("terminal"))

        def shortfall(power):
            excess = lambda row: max(side * (row[column] - 1), 0)  # noqa: E731
            return lambda taken, _: sum(
                discount**t * excess(row) ** power for t, row in enumerate(taken) if excess(row)
            )

        if measure == "entropic":
            utility = start, lambda *path: tiny.utility(total(*path), side * k)
            return Wish(signal.entropic(aversion=k), [utility], side * k)
        criterion, payoff = {
            "mean": lambda: (signal.mean(), total),
            "exponential": lambda: (signal.exponential(coefficient=k), lambda *path: math.exp(k * total(*path))),
            "downside": lambda: (signal.downside(target=1), shortfall(0)),
            "semivariance": lambda: (signal.semivariance(target=1), shortfall(2)),
        }[measure]()
    return Wish(weight * criterion, [(start, lambda *path: weight * payoff(*path))])


def evenly(rows):
    return lambda *at: dict.fromkeys(tiny.choices(rows, *at), 1 / len(tiny.choices(rows, *at)))


def against_the_tree(rows, wishes, signs, limits, method, horizon=3, absorbing=(), **setting):
    """The solution, once its value, its bound and its status agree with the tree's optimum."""
    bounded = list(zip(wishes[1:], signs[1:], limits, strict=True))
    problem = rm.Problem(
        tiny.model_of(rows),
        **{"minimize" if signs[0] > 0 else "maximize": wishes[0].criterion},
        subject_to=[wish.criterion <= limit if sign > 0 else wish.criterion >= limit for wish, sign, limit in bounded],
        **{"horizon": horizon, "initial": START, "absorbing": absorbing, **setting},
    )
    solution = rm.solve(problem, policy="history", method=method, tolerance=1e-7 if method is EXACT else 1e-4)
    payoffs = [wish.payoff(sign) for wish, sign in zip(wishes, signs, strict=True)]
    levels = [sign * tiny.utility(limit, wish.aversion) for wish, sign, limit in bounded]
    best = tiny.tree_optimum(rows, horizon, payoffs, levels, absorbing)
    if best is None:
        assert solution.status == "infeasible"
        return solution
    best = tiny.certain(signs[0] * best, wishes[0].aversion)
    assert solution.status == "optimal" or method is GRID  # whose work is too little to close many axes
    assert solution.value == pytest.approx(best, rel=2e-3, abs=1e-6)
    assert signs[0] * (solution.bound - best) <= 1e-8
    assert signs[0] * (solution.value - best) >= -1e-8
    return solution


def random_case(seed, method):
    random, rows = np.random.default_rng(seed), random_model(seed, whole=seed % 2, actions=3)
    discount, absorbing = float(random.choice([1, 0.8])), ["s2"] * (seed % 3 == 0)

    def goal():
        if random.random() < 0.35:
            return random_wish(random, "entropic", discount)
        first, *others = (
            random_wish(random, each, discount) for each in random.choice(EXPECTATIONS, random.integers(1, 4))
        )
        return sum(others, first)

    wishes = [goal() for _ in range(random.integers(1, 5))]
    signs = random.choice([1, -1], len(wishes)).tolist()
    limits = [
        wish.of(rows, 3, evenly(rows), absorbing) + sign * float(random.choice([0.002, 0.05, -0.1]))
        for wish, sign in zip(wishes[1:], signs[1:], strict=True)
    ]
    return against_the_tree(rows, wishes, signs, limits, method, absorbing=absorbing, discount=discount)


@BOTH
def test_any_sums_and_limits_agree_with_the_tree(method):
    assert {random_case(seed, method).status for seed in range(40)} == {"optimal", "infeasible"}


@pytest.mark.parametrize("measure", EXPECTATIONS)
def test_each_expectation_is_its_average_over_paths(measure):
    for seed in range(12):
        rows, absorbing, random = (
            random_model(seed, whole=seed % 2),
            ["s2"] * (seed % 3 == 0),
            np.random.default_rng(seed),
        )
        wish = random_wish(random, measure, 0.8) + random_wish(random, EXPECTATIONS[seed % 6], 0.8)
        setting = {"horizon": 3, "discount": 0.8, "initial": START, "absorbing": absorbing}
        problem = rm.Problem(tiny.model_of(rows), minimize=wish.criterion, **setting)
        policy = {state: evenly(rows)(state, 0) for state in ("s0", "s1", "s2")}
        assert rm.evaluate(problem, policy).value == pytest.approx(wish.of(rows, 3, evenly(rows), absorbing), abs=1e-12)


def three_risks(rows, aversions, horizon, discount=1.0):
    """Wishes, and limits a little below what choosing at random earns."""

    def wish(column, k):
        utility = START, lambda *path: tiny.utility(tiny.total(*path, column, discount), k)
        return Wish(rm.Cost(column).entropic(aversion=k), [utility], k)

    wishes, policy = list(map(wish, SIGNALS, aversions)), {row["state"]: evenly(rows)(row["state"], 0) for row in rows}
    setting = {"horizon": horizon, "discount": discount, "initial": START}
    problems = (rm.Problem(tiny.model_of(rows), minimize=wish.criterion, **setting) for wish in wishes[1:])
    return wishes, [rm.evaluate(problem, policy).value - 0.01 for problem in problems]


def risky_problem(seed, aversions, horizon, discount=1.0, shift=0.0):
    rows = random_model(seed, actions=3)
    (objective, *others), limits = three_risks(rows, aversions, horizon, discount)
    constraints = [wish.criterion <= limit + shift for wish, limit in zip(others, limits, strict=True)]
    setting = {"horizon": horizon, "discount": discount, "initial": START}
    return rm.Problem(tiny.model_of(rows), minimize=objective.criterion, subject_to=constraints, **setting)


@BOTH
@pytest.mark.parametrize("aversions", [(0.3, 0.4, 0.2), (-0.4, 0.7, -0.2), (1e-11, 1e-11, -1e-11), (1e-6, 0, 0.8)])
def test_three_entropic_criteria_with_irrational_costs_agree_with_the_tree(method, aversions):
    for seed in range(3):
        rows = random_model(seed, actions=3)
        wishes, limits = three_risks(rows, aversions, 4)
        solution = against_the_tree(rows, wishes, [1, 1, 1], limits, method, horizon=4)
        assert solution.status == "infeasible" or solution.gap < 1e-3


def witnessed(seed, aversions, horizon, discount=1.0, **shape):
    """Limits just above what one policy earns, that of the least total mean; and that policy's objective."""
    names = [f"cost{index}" for index in range(len(aversions))]
    model = tiny.model_of(tiny.random_rows(seed, signals=names, **{"states": 4, "actions": 4} | shape))
    setting = {"horizon": horizon, "discount": discount, "initial": START}
    first, *others = (rm.Cost(name).mean() for name in names)
    witness = rm.solve(rm.Problem(model, minimize=sum(others, 0.01 * first), **setting)).policy
    objective, *limited = criteria = [
        rm.Cost(name).entropic(aversion=k) for name, k in zip(names, aversions, strict=True)
    ]
    value, *levels = (rm.evaluate(rm.Problem(model, minimize=each, **setting), witness).value for each in criteria)
    constraints = [each <= level + 1e-3 for each, level in zip(limited, levels, strict=True)]
    return rm.Problem(model, minimize=objective, subject_to=constraints, **setting), value
