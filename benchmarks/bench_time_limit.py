"""Every method at working size, under a time limit that is too short for it.

The answer is due within the limit plus 10% and a second, so the last column should be negative.

Usage: python benchmarks/bench_time_limit.py [--limit SECONDS] [--cpu] [PATTERN ...]
"""

import argparse
import time
from dataclasses import replace
from fnmatch import fnmatch
from functools import cache

import numpy as np
from harness import grid_arrays, model_of, random_arrays

import riskmdp as rm
from riskmdp import clock

REWARD, COST, LOST = rm.Reward("reward"), rm.Cost("cost"), rm.Cost("lost")
CAUTIOUS, WARY = REWARD.entropic(aversion=0.1), COST.entropic(aversion=0.1)


@cache
def model(kind, size):
    if kind == "random":
        return model_of(random_arrays(size))
    state, action, moves, signals = grid_arrays(size)
    cost, lost = np.random.default_rng(1).random((2, len(state)))
    return rm.Model.from_pairs(state, action, moves, cost=cost, lost=lost, **signals)


def random(states, objective, *limits, initial=0, **settings):
    return rm.Problem(model("random", states), maximize=objective, subject_to=limits, initial=initial, **settings)


def crossing(side, objective, *limits):
    """The grid, until its far corner."""
    settings = {"horizon": "infinite", "initial": 0, "absorbing": side * side - 1}
    return rm.Problem(model("grid", side), minimize=objective, subject_to=limits, **settings)


def circling(side):
    return rm.Problem(model("grid", side), maximize=REWARD.mean(), horizon="average", initial=0)


def planning(name, objective, *limits):
    return replace(getattr(rm.examples, name)(), minimize=objective, subject_to=limits)


def service():
    return planning("warehouse", COST.entropic(aversion=0.005), LOST.mean() <= 20)


def two_risks():
    return planning("platelets", COST.entropic(aversion=0.02), LOST.entropic(aversion=0.3) <= 6.5)


ENDLESS, AVERAGE = {"horizon": "infinite", "discount": 0.99}, {"horizon": "average"}

# By name, which starts with the method's: the kind of policy, and the problem.
CASES = {
    "backward-induction": ("markov", lambda: random(100_000, CAUTIOUS, horizon=500, discount=0.999)),
    "value-iteration discounted": ("markov", lambda: random(100_000, CAUTIOUS, **ENDLESS)),
    "value-iteration absorbed": ("markov", lambda: crossing(300, COST.entropic(aversion=0.01))),
    "column-generation finite": ("markov", lambda: random(100_000, REWARD.mean(), COST.mean() <= 35, horizon=100)),
    "column-generation discounted": ("markov", lambda: random(100_000, REWARD.mean(), COST.mean() <= 35, **ENDLESS)),
    "column-generation absorbed": ("markov", lambda: crossing(150, COST.mean(), LOST.mean() <= 220)),
    "policy-iteration grid": ("markov", lambda: circling(500)),
    "policy-iteration limited": ("markov", lambda: random(100_000, REWARD.mean(), COST.mean() <= 0.35, **AVERAGE)),
    "policy-iteration no coins": (
        "deterministic",
        lambda: random(20_000, REWARD.mean(), COST.mean() <= 0.35, **AVERAGE),
    ),
    "relative-value-iteration": ("markov", lambda: circling(300)),
    "frontier": ("history", lambda: random(500, CAUTIOUS, WARY <= 18, horizon=50)),
    "price-ladder": ("history", service),
    "price-ladder discounted": ("history", lambda: random(5_000, CAUTIOUS, WARY <= 35, **ENDLESS)),
    "running-weights": ("history", two_risks),
    "running-weights absorbed": ("history", lambda: crossing(30, COST.entropic(aversion=0.01), LOST.mean() <= 42)),
    "markov-search": ("markov", two_risks),
    "markov-search no coins": ("deterministic", lambda: planning("warehouse", COST.mean(), LOST.mean() <= 20)),
    "budget": ("history", lambda: planning("warehouse", COST.cvar(tail=0.05))),
    "budget spelled out": ("history", lambda: planning("warehouse", COST.cvar(tail=0.05)).spelled_out),
    "budget table": ("markov", lambda: planning("platelets", COST.cvar(tail=0.1))),
    "aversion-search": ("markov", lambda: random(20_000, REWARD.evar(tail=0.1), horizon=100)),
    "aversion-search limited": ("markov", lambda: planning("warehouse", COST.evar(tail=0.1), LOST.mean() <= 20)),
    "nested-recursion": ("markov", lambda: random(100_000, REWARD.nested_cvar(tail=0.2), **ENDLESS)),
    "primal-lp": ("markov", lambda: random(1_000, CAUTIOUS, horizon=50)),
    "dual-lp": ("markov", lambda: random(1_000, REWARD.mean(), COST.mean() <= 18, horizon=50)),
    "augmented-lp": (
        "history",
        lambda: random(200, CAUTIOUS, WARY <= 1.2, horizon=3, initial=dict.fromkeys(range(10), 0.1)),
    ),
    "grc": ("markov", lambda: random(1_000, CAUTIOUS, WARY <= 18, horizon=50)),
    "bilinear": ("markov", lambda: rm.examples.queue(horizon=40)),
}


def measure(name, limit):
    policy, build = CASES[name]
    problem, began = build(), clock.now()
    solution = rm.solve(problem, policy=policy, method=name.split()[0], time_limit=limit)
    seconds = clock.now() - began
    return f"{name:30} {solution.status:10} {seconds:6.2f} s {seconds - 1.1 * limit - 1:+7.2f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--limit", type=float, default=2.0)
    parser.add_argument("--cpu", action="store_true", help="count processor time: for one thread on a busy machine")
    options = parser.parse_args()
    if options.cpu:
        clock.now = time.process_time
    print("Time spent on compiling counts here, so run this twice.")
    for name in CASES:
        if any(fnmatch(name, pattern) for pattern in options.patterns):
            print(measure(name, options.limit), flush=True)


if __name__ == "__main__":
    main()
