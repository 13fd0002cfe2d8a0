"""Tail risk: how the gap falls with time, how time grows with the stages, and five public models.

    python benchmarks/bench_tail.py [gap] [stages] [models] [--hau FOLDER] [--small]

The models are those of Hau, Petrik and Ghavamzadeh, "Entropic Risk Optimization in Discounted MDPs". They are not
bundled: FOLDER holds their CSV files, from the repository MonkieDein/DRA-Q-LA. Without it, a bundled model is solved.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

from bench_peers import heading, row
from harness import isolated, timed

import riskmdp as rm

WEEKS = 52
PUBLIC = {  # the discount, the stages and the first state
    "machine": (0.8, 100, "0"),
    "ruin": (0.95, 200, "8"),
    "inventory1": (0.9, 100, "0"),
    "inventory2": (0.8, 100, "1"),
    "riverswim": (0.98, 100, "0"),
}


def warehouse_cvar(small, stages, tolerance, time_limit):
    """The solution, without the problem and the policy, which are too large to hand back."""
    example = rm.examples.warehouse(**{"room": 20, "sales": 3} if small else {})
    problem = replace(example, minimize=rm.Cost("cost").cvar(tail=0.05), horizon=WEEKS)
    rm.solve(problem, tolerance=0.5)  # loads the compiled kernels
    solution = rm.solve(replace(problem, horizon=stages), tolerance=tolerance, time_limit=time_limit)
    return replace(solution, problem=None, policy=None)


def gap(options):
    """One solve, with a row whenever its gap has fallen by a third, and one for its answer."""
    solution, memory = isolated(warehouse_cvar, options.small, WEEKS, 1e-4, 60)
    heading("warehouse-cvar, after seconds", "Value", "Bound", "Gap", "Status", "Peak MB")
    shown = math.inf
    for seconds, value, bound in solution.details.trace.ffill().dropna().itertuples(index=False):
        if 0 < (now := (value - bound) / max(abs(value), abs(bound))) < shown * 2 / 3:
            row(f"{seconds:.2f}", *figures(value, bound, now), "", "")
            shown = now
    row(f"{solution.seconds:.2f}", *standing(solution), f"{memory:.0f}")


def stages(options):
    heading("warehouse-cvar to 0.1%, stages", "Seconds", "Value", "Bound", "Gap", "Status", "Peak MB")
    results = {count: isolated(warehouse_cvar, options.small, count, 1e-3, 600) for count in (WEEKS, 10 * WEEKS)}
    for count, (solution, memory) in results.items():
        row(count, f"{solution.seconds:.2f}", *standing(solution), f"{memory:.0f}")
    (short, less), (long, more) = results.values()
    row("growth", f"**{long.seconds / short.seconds:.1f} ×**", *[""] * 4, f"**{more / less:.1f} ×**")


def tail_problem(folder, name, measure):
    if folder is None:
        example = rm.examples.inventory_orders()
        objective = getattr(rm.Cost(example.terms[0].column), measure)(tail=0.1)
        return replace(example, minimize=objective, maximize=None, subject_to=(), horizon=100)
    discount, horizon, initial = PUBLIC[name]
    model, objective = rm.read_model(folder / f"{name}.csv"), getattr(rm.Reward("reward"), measure)(tail=0.1)
    return rm.Problem(model, maximize=objective, horizon=horizon, discount=discount, initial=initial)


def at_tail(folder, name, measure):
    """The better of two times, since the first loads the compiled kernels; and how the solution stands."""
    problem = tail_problem(folder, name, measure)
    seconds, solution = timed(lambda: rm.solve(problem, tolerance=1e-4), 2)
    return f"{seconds:.2f}", *standing(solution)


def models(options):
    heading("Tail 0.1, to 1e-4", "Measure", "Seconds", "Value", "Bound", "Gap", "Status", "Peak MB")
    names = list(PUBLIC) if options.hau else ["bundled inventory"]
    for name in names[:1] if options.small else names:
        for measure in ("evar", "cvar"):
            cells, memory = isolated(at_tail, options.hau, name, measure)
            row(name, measure, *cells, f"{memory:.0f}")


def figures(value, bound, gap):
    return ["" if x is None else format(x, form) for x, form in ((value, ".7g"), (bound, ".7g"), (gap, ".2g"))]


def standing(solution):
    return *figures(solution.value, solution.bound, solution.gap), solution.status


if __name__ == "__main__":
    sections = {"gap": gap, "stages": stages, "models": models}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help="gap, stages or models; all, if none is named")
    parser.add_argument("--hau", type=Path, metavar="FOLDER", help="where the public models' CSV files are")
    parser.add_argument("--small", action="store_true", help="a small warehouse and one model, to try the script")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"there is no section {min(unknown)!r}")
    for section in options.sections or sections:
        sections[section](options)
