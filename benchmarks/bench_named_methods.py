"""The papers' methods beside "auto", on the examples and on any problem files named as arguments."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from harness import timed

import riskmdp as rm

RUNS = [
    ("auto", "markov"),
    ("primal-lp", "markov"),
    ("dual-lp", "markov"),
    ("grc", "markov"),
    ("bilinear", "markov"),
    ("auto", "history"),
    ("augmented-lp", "history"),
]


def main(files=()):
    inventory = rm.examples.inventory_shortage(horizon=99)
    problems = {"queue": rm.examples.queue(), "inventory": inventory, "no limit": replace(inventory, subject_to=[])}
    for method, policy in RUNS:  # compile first
        rm.solve(
            problems["no limit"] if method in ("primal-lp", "dual-lp") else rm.examples.queue(horizon=2),
            method=method,
            policy=policy,
        )
    for name, problem in (problems | {Path(file).stem: rm.read_problem(file) for file in files}).items():
        for method, policy in RUNS:
            try:
                seconds, found = timed(partial(rm.solve, problem, method=method, policy=policy, time_limit=20), 1)
            except rm.UnsupportedError:
                continue
            value = "none" if found.value is None else f"{found.value:.7g}"
            print(f"{name:28} {method:13} {policy:8} {found.status:10} {value:>12} {seconds:6.2f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
