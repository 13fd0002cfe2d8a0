"""Large models, and the time to start. Arguments pick sections: constrained, million, start."""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

from harness import isolated, model_of, random_arrays, timed

import riskmdp as rm


def entropic(states, policy=None):
    """*random* over 100 stages. With a kind of policy, under a limit halfway to the least that can be reached."""
    model, cost = model_of(random_arrays(states)), rm.Cost("cost").entropic(aversion=1)
    problem = rm.Problem(model, maximize=rm.Reward("reward").entropic(aversion=1), horizon=100, initial=0)
    if policy is not None:
        spending = replace(problem, maximize=None, minimize=cost)
        limit = (rm.solve(spending).value + rm.evaluate(spending, rm.solve(problem).policy).value) / 2
        problem = replace(problem, subject_to=[cost <= limit])
    solution = rm.solve(problem, policy=policy)
    return f"{solution.seconds:.1f} s, {solution.status}, value {solution.value:.6g}, gap {solution.gap:.2%}"


def constrained():
    rm.solve(rm.examples.queue())
    for states, policy in product((2_000, 10_000), ("markov", "history")):
        outcome, peak = isolated(entropic, states, policy)
        print(f"Entropic under an entropic limit, {states:,} states, {policy}: {outcome}, {peak:.0f} MB")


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
    for section in sys.argv[1:] or ["constrained", "million", "start"]:
        {"constrained": constrained, "million": million, "start": start}[section]()
