"""Long-run rates on *random* and *grid*: the mean, the entropic rate, and the mean under a limit.

Usage: python benchmarks/bench_long_run.py [PROBLEM.toml ...]
"""

import sys
from dataclasses import replace

from harness import grid_arrays, isolated, model_of, random_arrays, timed

import riskmdp as rm

REWARD, COST = rm.Reward("reward"), rm.Cost("cost")


def average(arrays, **goal):
    return rm.Problem(model_of(arrays), horizon="average", initial=0, **goal)


def limited():
    """The limit is halfway between the least cost and that of the unconstrained optimum."""
    arrays = random_arrays()
    thrift = average(arrays, minimize=COST.mean())
    spent = rm.evaluate(thrift, rm.solve(average(arrays, maximize=REWARD.mean())).policy).value
    return average(arrays, maximize=REWARD.mean(), subject_to=COST.mean() <= (rm.solve(thrift).value + spent) / 2)


CASES = {
    "mean, random": lambda: average(random_arrays(), maximize=REWARD.mean()),
    "mean, grid": lambda: average(grid_arrays(), maximize=REWARD.mean()),
    "entropic, random": lambda: average(random_arrays(), maximize=REWARD.entropic(aversion=1)),
    "mean under a limit, random": limited,
    "mean under a limit, fleet": lambda: replace(
        rm.examples.fleet(),
        discount=1,
        minimize=COST.mean(),
        subject_to=rm.Cost("down").mean() <= 0.005,
        horizon="average",
    ),
}


def measure(name):
    problem = CASES[name]() if name in CASES else rm.read_problem(name)
    seconds, solution = timed(lambda: rm.solve(problem), repeats=2)
    return f"{seconds:7.2f} s  {solution.status:<9} value {solution.value}, gap {solution.gap}"


if __name__ == "__main__":
    for name in (*CASES, *sys.argv[1:]):
        line, peak = isolated(measure, name)
        print(f"{name:<28}{peak:6.0f} MB{line}", flush=True)
