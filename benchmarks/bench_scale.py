"""Large models, and the time to start. Arguments pick sections: constrained, memory, million, start."""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

from harness import isolated, model_of, random_arrays, timed

import riskmdp as rm

DRY = rm.Visit([(level, wet) for level in range(20) for wet in range(3)])
LIMITS = {
    "warehouse, entropic under a mean": {"subject_to": [rm.Cost("lost").mean() <= 20]},
    "battery, entropic under a mean": {"subject_to": [rm.Cost("wear").mean() <= 250]},
    "platelets, entropic under entropic": {"subject_to": [rm.Cost("lost").entropic(aversion=0.3) <= 6.5]},
    "reservoir, a mean under a visit": {"minimize": rm.Cost("cost").mean(), "subject_to": [DRY <= 0.05]},
}


def entropic_problem(states, limited=False):
    """*random* over 100 stages. A limit is halfway to the least that can be reached."""
    model, cost = model_of(random_arrays(states)), rm.Cost("cost").entropic(aversion=1)
    problem = rm.Problem(model, maximize=rm.Reward("reward").entropic(aversion=1), horizon=100, initial=0)
    if not limited:
        return problem
    spending = replace(problem, maximize=None, minimize=cost)
    limit = (rm.solve(spending).value + rm.evaluate(spending, rm.solve(problem).policy).value) / 2
    return replace(problem, subject_to=[cost <= limit])


def entropic(states, policy=None):
    solution = rm.solve(entropic_problem(states, limited=policy is not None), policy=policy)
    return f"{solution.seconds:.1f} s, {solution.status}, value {solution.value:.6g}, gap {solution.gap:.2%}"


def constrained():
    rm.solve(rm.examples.queue())
    for states, policy in product((2_000, 10_000), ("markov", "history")):
        outcome, peak = isolated(entropic, states, policy)
        print(f"Entropic under an entropic limit, {states:,} states, {policy}: {outcome}, {peak:.0f} MB")


def memory():
    """The planning models under a limit, with memory, to 0.1%."""
    rm.solve(rm.examples.queue(), policy="history", method="price-ladder")
    for name in LIMITS:
        print("{}: {}, {:.0f} MB".format(name, *isolated(limited, name)))


def limited(name):
    problem, settings = getattr(rm.examples, name.partition(",")[0])(), LIMITS[name]
    solution = rm.solve(replace(problem, **settings), policy="history", tolerance=1e-3)
    return f"{solution.seconds:.1f} s, {solution.method}, {solution.status}, gap {solution.gap:.3%}"


def million():
    print("Entropic, a million states: {}, {:.0f} MB".format(*isolated(entropic, 1_000_000)))


def start():
    with tempfile.TemporaryDirectory() as folder:
        # Python's own bytecode is kept, as it is in an installed package.
        caches = {"NUMBA_CACHE_DIR": folder, "PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}

        def run(*arguments):
            command = [Path(sys.executable).with_name("riskmdp"), *arguments]
            subprocess.run(command, check=True, capture_output=True, cwd=folder, env=os.environ | caches)

        run("example", "queue")
        print(f"The very first solve, compiling: {timed(lambda: run('solve', 'queue.toml'), 1)[0]:.1f} s")
        print(f"A small solve, under a limit: {timed(lambda: run('solve', 'queue.toml'))[0]:.2f} s")
        print(f"riskmdp --help: {timed(lambda: run('--help'))[0]:.2f} s")


if __name__ == "__main__":
    for section in sys.argv[1:] or ["constrained", "memory", "million", "start"]:
        {"constrained": constrained, "memory": memory, "million": million, "start": start}[section]()
