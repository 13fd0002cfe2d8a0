"""Tiny problems, with the score of every table without coins. Nothing here shares code with the solvers."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

import riskmdp as rm

STATES, ACTIONS, OUTCOMES, STAGES = 3, 2, 2, 3
TABLES = np.array([*itertools.product(range(ACTIONS), repeat=STATES * STAGES)]).reshape(-1, STAGES, STATES)
KINDS = "mean", "cautious", "steep", "seeking", "product", "visit", "elsewhere"


@dataclass
class Scored:
    """A criterion with its value under each table. Under an `aversion`, lotteries average the exponentials."""

    criterion: rm.Criterion
    values: np.ndarray
    aversion: float = 0.0

    def linear(self, values):
        return np.expm1(self.aversion * (values - self.values.min())) / self.aversion if self.aversion else values

    def value(self, linear):
        return self.values.min() + np.log1p(self.aversion * linear) / self.aversion if self.aversion else linear


@dataclass
class Enumerated:
    problem: rm.Problem
    without_coins: float  # the best table's value, or ∞ if none meets the limits
    lottery: float  # that of the best lottery over tables


def enumerated(seed, kinds, penalty=None, discount=1.0):
    """The first kind is the objective's. With a `penalty`, a third action is free in all signals but one."""
    random, shape = np.random.default_rng(seed), (STATES, ACTIONS, OUTCOMES)
    target, chance = random.integers(STATES, size=shape), random.dirichlet(np.ones(OUTCOMES), shape[:2])
    signals = {f"signal{index}": random.uniform(0, 2, shape) for index in range(len(kinds))}
    state, action, _ = np.indices(shape)
    columns = {"state": state, "action": action, "next_state": target, "probability": chance} | signals
    columns = {name: column.ravel() for name, column in columns.items()}
    if penalty:
        extra = dict.fromkeys(signals, np.zeros(STATES)) | {f"signal{seed % len(kinds)}": np.full(STATES, penalty)}
        extra |= {"state": range(STATES), "action": [ACTIONS] * STATES, "next_state": range(STATES)}
        columns = {name: np.append(column, extra.get(name, np.ones(STATES))) for name, column in columns.items()}

    def expected(add, factor, last, first=0):
        value, states = np.tile(last, (len(TABLES), 1)), np.arange(STATES)
        for stage in reversed(range(STAGES)):
            taken = states, TABLES[:, stage]
            following = value[np.arange(len(TABLES))[:, None, None], target[taken]]
            value = (chance[taken] * (add(stage)[taken] + factor(stage)[taken] * following)).sum(axis=2)
        return value[:, first]

    def scored(kind, name):
        signal, zeros, ones = signals[name], lambda stage: np.zeros(shape), lambda stage: np.ones(shape)
        if kind in ("mean", "elsewhere"):
            first = int(kind == "elsewhere")
            means = expected(lambda stage: discount**stage * signal, ones, np.zeros(STATES), first)
            return Scored(rm.Cost(name, initial=first).mean(), means)
        if kind == "product":
            return Scored(rm.Product(name), expected(zeros, lambda stage: signal, np.ones(STATES)))
        if kind == "visit":
            return Scored(rm.Visit([2]), 1 - expected(zeros, lambda stage: 1.0 * (target != 2), np.ones(STATES)))
        aversion = {"cautious": 0.8, "steep": 3.0, "seeking": -1.0}[kind]
        moment = expected(zeros, lambda stage: np.exp(aversion * discount**stage * signal), np.ones(STATES))
        return Scored(rm.Cost(name).entropic(aversion=aversion), np.log(moment) / aversion, aversion)

    objective, *limited = map(scored, kinds, signals)
    limits = [0.4 * each.values.min() + 0.6 * each.values[objective.values.argmin()] + 1e-6 for each in limited]
    problem = rm.Problem(
        rm.Model.from_table(columns),
        minimize=objective.criterion,
        subject_to=[each.criterion <= limit for each, limit in zip(limited, limits, strict=True)],
        horizon=STAGES,
        discount=discount,
        initial=0,
    )
    meets = np.all([each.values <= limit for each, limit in zip(limited, limits, strict=True)], axis=0)
    excess = [each.linear(each.values) - each.linear(limit) for each, limit in zip(limited, limits, strict=True)]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    cost = objective.linear(objective.values)
    lottery = linprog(cost, excess, np.zeros(len(excess)), [np.ones(len(cost))], [1], options=tight).fun
    best = objective.values[meets].min(initial=np.inf)
    return Enumerated(problem, best, np.inf if lottery is None else objective.value(lottery))
