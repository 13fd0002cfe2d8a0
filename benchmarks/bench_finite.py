"""Whole solves under one constraint, and how the recursions scale. Arguments are further problem files."""

import sys
from pathlib import Path

from harness import isolated, model_of, random_arrays, timed

import riskmdp as rm

EXAMPLES = {
    "inventory-shortage": ("inventory_shortage", {}),
    "inventory-shortage, aversion 5": ("inventory_shortage", {"aversion": 5, "shortage_aversion": 0.5}),
    "inventory-shortage, aversion 15": ("inventory_shortage", {"aversion": 15, "shortage_aversion": 1.5}),
    "inventory-orders": ("inventory_orders", {}),
    "queue": ("queue", {}),
}


def solve(source, policy):
    problem = rm.read_problem(source) if isinstance(source, str) else getattr(rm.examples, source[0])(**source[1])
    seconds, solution = timed(lambda: rm.solve(problem, policy=policy), 2)
    return seconds, solution.status, solution.value, solution.gap


def scaling(states, horizon):
    """Seconds for backward induction, one sweep of the search, and one pass of the frontier recursion."""
    from riskmdp.reductions.truncation import whole_horizon
    from riskmdp.solvers.bracket import Bracket
    from riskmdp.solvers.markov.descent import Descent
    from riskmdp.solvers.oracles.frontier.envelope import Plane, Resolution

    model, setting = model_of(random_arrays(states)), {"horizon": horizon, "initial": 0}
    reward, cost = rm.Reward("reward").entropic(aversion=1), rm.Cost("cost").entropic(aversion=1)
    unsettled = rm.Problem(model, maximize=reward, discount=0.9999, **setting)  # so that no stage is skipped
    induction = timed(lambda: rm.solve(unsettled))[0]
    program = rm.Problem(model, maximize=reward, subject_to=[cost <= 0.4 * horizon], **setting).program
    ending = whole_horizon(program)
    descent = Descent(program, ending, Bracket("markov", 1e-4))
    descent.load([[0.25] * 4 * states] * horizon)
    descent.descend([1.0] * 4)
    plane = Plane(program.process, *program.channels, ending)
    ends = timed(lambda: plane.envelope(Resolution(), outer=False, give_up=lambda *_: False))[0]
    return induction, timed(lambda: descent.descend([1.0]))[0], ends


if __name__ == "__main__":
    print("| Problem | Policy | Seconds | Peak MB | Status | Value | Gap |\n|---|---|---|---|---|---|---|")
    solve(EXAMPLES["queue"], "markov")  # compile, so that no peak below includes the compiler
    for name, source in ({Path(file).stem: file for file in sys.argv[1:]} or EXAMPLES).items():
        for policy in ("markov", "history"):
            (seconds, status, value, gap), peak = isolated(solve, source, policy)
            figures = "| |" if value is None else f"{value:.7g} | {gap:.2g} |"
            print(f"| {name} | {policy} | {seconds:.2f} | {peak:.0f} | {status} | {figures}", flush=True)
    print("\n| Ten times the | Backward induction | A sweep | A frontier pass |\n|---|---|---|---|")
    base = scaling(1000, 100)
    for name, larger in (("stages", scaling(1000, 1000)), ("rows", scaling(10_000, 100))):
        print(f"| {name} |", " | ".join(f"{big / small:.1f} ×" for big, small in zip(larger, base, strict=True)), "|")
