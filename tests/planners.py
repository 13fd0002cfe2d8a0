"""Small models given as dynamics, and their tables by plain loops, which is what those dynamics mean."""

import inspect
from itertools import product

import numpy as np
import pandas as pd

import riskmdp as rm


def shop(room=5):
    """Laws are shared between orders. The cost has a sure part and a drawn one, the fee only a sure one."""
    chances = np.array([0.2, 0.5, 0.0, 0.3])
    return {
        "states": {"stock": range(room + 1)},
        "actions": {"order": range(room + 1)},
        "noise": {"demand": range(4)},
        "allowed": lambda stock, order: stock + order <= room,
        "decide": lambda stock, order: {
            "stock": stock + order,
            "cost": 3 * (order > 0) + 0.5 * order,
            "fee": order > 0,
            "keep": 0.5 - 0.05 * order,
        },
        "probability": lambda demand: chances[demand],
        "step": lambda stock, demand: {
            "stock": np.maximum(stock - demand, 0),
            "cost": np.maximum(stock - demand, 0) + 4 * np.maximum(demand - stock, 0),
            "lost": np.maximum(demand - stock, 0),
            "keep": 0.5 - 0.1 * demand,
        },
    }


def seasons():
    """Two state variables, one of them text. Only the chances change with the stage, and at one some are 0."""
    rain = np.array([[0.5, 0.3, 0.2], [0.1, 0.6, 0.3], [0.4, 0.6, 0.0], [0.2, 0.2, 0.6]])
    return {
        "states": {"stock": range(4), "sky": ["wet", "dry"]},
        "actions": {"use": [0, 1, 2]},
        "noise": {"inflow": range(3), "turns": [False, True]},
        "stages": 4,
        "allowed": lambda stock, use: use <= stock,
        "decide": lambda stock, use: {"stock": stock - use, "cost": (2 - use) ** 2, "fee": use > 1},
        "probability": lambda stage, sky, inflow, turns: (
            rain[stage, inflow] * np.where(turns == (sky == "wet"), 0.25, 0.75)
        ),
        "step": lambda stock, sky, inflow, turns: {
            "stock": np.minimum(stock + inflow * (sky == "wet"), 3),
            "sky": np.where(turns == (sky == "wet"), "dry", "wet"),
            "cost": 0.25 * inflow,
            "lost": np.maximum(stock + inflow - 3, 0) + (sky == "dry") * (stock == 0),
            "keep": 1 - 0.1 * inflow,
        },
    }


def prices():
    """The chances and the step name one of two actions, and the step changes with the stage."""
    return {
        "states": {"stock": [0, 0.5, 1, 1.5]},
        "actions": {"price": [1, 2], "refill": [0, 1]},
        "noise": {"sold": [0, 1]},
        "stages": 4,
        "decide": lambda stock, refill: {"stock": np.where(refill, 1.5, stock), "cost": 2 * refill, "fee": refill},
        "probability": lambda price, sold: np.where(sold, 0.8 / price, 1 - 0.8 / price),
        "step": lambda stage, stock, price, sold: {
            "stock": np.maximum(stock - sold / 2, 0),
            "cost": 3 - sold * (stock > 0) * price * (1 + stage / 4),
            "lost": sold * (stock == 0),
            "keep": 1 - 0.2 * sold,
        },
    }


def table(*, states, actions, noise, probability, step, allowed=None, decide=None, stages=None):
    def cases(variables):
        return [dict(zip(variables, values, strict=True)) for values in product(*variables.values())]

    def call(function, known):
        return function(**{name: np.array(known[name]) for name in inspect.signature(function).parameters})

    def label(known, variables):
        values = tuple(next(x for x in variables[name] if x == known[name]) for name in variables)
        return values if len(values) > 1 else values[0]

    rows = []
    for stage, state, action, draw in product(range(stages or 1), cases(states), cases(actions), cases(noise)):
        known, signals = {"stage": stage} | state | action | draw, {}
        if allowed and not call(allowed, known):
            continue
        for function in filter(None, (decide, step)):
            chance = float(call(probability, known))
            for name, value in call(function, known).items():
                if name in states:
                    known[name] = value
                else:
                    signals[name] = signals.get(name, 0) + float(value)
        row = {"state": label(state, states), "action": label(action, actions), "next_state": label(known, states)}
        rows += [({"stage": stage} if stages else {}) | row | {"probability": chance} | signals] * (chance > 0)
    return pd.DataFrame(rows)


def both(dynamics):
    """The model from its dynamics, and from its table."""
    return rm.Model.from_dynamics(**dynamics), rm.Model.from_table(table(**dynamics))
