"""Three entropic criteria with irrational costs, by horizon; and any problem files named as arguments."""

import sys
from pathlib import Path

import numpy as np
from harness import isolated, timed

import riskmdp as rm

AVERSIONS = {"cost": 0.3, "wear": 0.4, "fuel": 0.2}


def three_risks(horizon, discount=1.0, seed=0, states=6, actions=3, outcomes=3):
    """Each limit is what the policy that minimises the sum of the three means would earn."""
    generator, pairs = np.random.default_rng(seed), states * actions
    state, action = np.divmod(np.repeat(np.arange(pairs), outcomes), actions)
    table = {
        "state": state,
        "action": action,
        "next_state": generator.integers(states, size=len(state)),
        "probability": generator.dirichlet(np.ones(outcomes), pairs).ravel(),
    }
    table |= {name: generator.uniform(0, 4, len(state)) for name in AVERSIONS}
    model, setting = rm.Model.from_table(table), {"horizon": horizon, "discount": discount, "initial": 0}
    cost, wear, fuel = (rm.Cost(name).mean() for name in AVERSIONS)
    balanced = rm.solve(rm.Problem(model, minimize=cost + wear + fuel, **setting)).policy
    objective, *limited = (rm.Cost(name).entropic(aversion=aversion) for name, aversion in AVERSIONS.items())
    limits = [each <= rm.evaluate(rm.Problem(model, minimize=each, **setting), balanced).value for each in limited]
    return rm.Problem(model, minimize=objective, subject_to=limits, **setting)


def measure(build, *arguments):
    rm.solve(three_risks(12), policy="history", tolerance=1e-3)  # compile first
    problem = build(*arguments)
    seconds, solution = timed(lambda: rm.solve(problem, policy="history"), repeats=1)
    return f"{solution.status:9} {solution.value:12.7g}  gap {solution.gap:.1e}  {seconds:5.1f} s"


def main(files=()):
    cases = {f"three risks, {horizon} stages": (three_risks, horizon) for horizon in (5, 20, 100)}
    cases["three risks, 100 stages, discount 0.9"] = (three_risks, 100, 0.9)
    cases |= {Path(file).stem: (rm.read_problem, file) for file in files}
    for name, case in cases.items():
        result, memory = isolated(measure, *case)
        print(f"{name:40} {result}  {memory:5.0f} MB", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
