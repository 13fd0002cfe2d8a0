"""Infinite horizons: the discounted mean on the two large models, and the other criteria beside it.

Problem files given as arguments are timed too.
"""

import sys
from dataclasses import replace

import numpy as np
from harness import grid_arrays, isolated, model_of, random_arrays, timed
from scipy import sparse

import riskmdp as rm

REWARD, COST = rm.Reward("reward"), rm.Cost("cost")


def discounted(model, criterion=None, discount=0.99, **settings):
    criterion = criterion or REWARD.mean()
    return rm.Problem(model, maximize=criterion, horizon="infinite", discount=discount, initial=0, **settings)


def ring(states=1_000_000):
    state = np.arange(states)
    moves = sparse.csr_array((np.ones(states), (state, (state + 1) % states)))
    return rm.Model.from_pairs(state, np.zeros(states, int), moves, reward=np.ones(states))


def until_absorbed(side=100):
    """The expected time to cross the grid."""
    state, action, moves, _ = grid_arrays(side)
    model = rm.Model.from_pairs(state, action, moves, cost=np.ones(len(state)))
    return rm.Problem(model, minimize=COST.mean(), horizon="infinite", initial=0, absorbing=side * side - 1)


def by_time():
    state, action, moves, signals = random_arrays()
    duration = 0.5 + np.random.default_rng(1).random(len(state))
    model = rm.Model.from_pairs(state, action, moves, duration=duration, **signals)
    return rm.Problem(model, maximize=REWARD.mean(), horizon="infinite", discount_rate=0.01, initial=0)


def fleet():
    problem = rm.examples.fleet()
    return replace(problem, minimize=COST.entropic(aversion=0.01), horizon="infinite", discount=0.98)


CASES = {
    "mean at 0.99, random": lambda: discounted(model_of(random_arrays())),
    "mean at 0.99, grid": lambda: discounted(model_of(grid_arrays())),
    "mean at 0.9, ring of a million": lambda: discounted(ring(), discount=0.9),
    "mean at 0.99 under a limit, random": lambda: discounted(model_of(random_arrays()), subject_to=COST.mean() <= 35),
    "entropic at 0.9, random": lambda: discounted(model_of(random_arrays()), REWARD.entropic(aversion=1), 0.9),
    "mean until absorbed, grid of 10,000": until_absorbed,
    "mean at the rate 0.01, random": by_time,
    "entropic at 0.98, fleet": fleet,
}


def measure(name):
    problem = CASES[name]() if name in CASES else rm.read_problem(name)
    seconds, solution = timed(lambda: rm.solve(problem))
    return seconds, solution.status, solution.value, solution.gap


def main():
    for name in [*CASES, *sys.argv[1:]]:
        (seconds, status, value, gap), peak = isolated(measure, name)
        print(f"{name:40} {seconds:7.3f} s {peak:6.0f} MB  {status} {value:.9g}, gap {gap:.1e}", flush=True)


if __name__ == "__main__":
    main()
