"""EVaR and CVaR at tail 0.1: time, proved gap and peak memory.

    python benchmarks/bench_tail.py [PROBLEM.toml ...]

The files are solved with each measure in place of their own objective's. Without any, a bundled model is.
"""

import sys
from dataclasses import replace
from pathlib import Path

from harness import isolated, timed

import riskmdp as rm


def problem_of(path, measure):
    problem = rm.read_problem(path) if path else replace(rm.examples.inventory_orders(), horizon=100)
    objective = rm.Criterion((replace(problem.terms[0], measure=measure, tail=0.1, aversion=0.0),))
    return replace(problem, subject_to=(), **{"minimize" if problem.sign > 0 else "maximize": objective})


def solved(path, measure):
    problem = problem_of(path, measure)
    rm.solve(replace(problem, horizon=2), tolerance=0.1)  # loads the compiled kernels
    seconds, solution = timed(lambda: rm.solve(problem), repeats=3 if measure == "evar" else 1)
    return f"{solution.value:12.7g} {solution.bound:12.7g} {solution.gap:9.2e} {seconds:8.2f}"


def main(paths=()):
    print(f"{'problem':26} {'measure':8} {'value':>12} {'bound':>12} {'gap':>9} {'seconds':>8} {'MB':>6}")
    for path in paths or [None]:
        for measure in ("evar", "cvar"):
            figures, megabytes = isolated(solved, path, measure)
            print(f"{Path(path or 'inventory').stem:26} {measure:8} {figures} {megabytes:6.0f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
