"""riskmdp beside its peers, in one run. Arguments pick sections: means, limited, ipopt."""

import math
import sys
import warnings
from dataclasses import replace

import peers
from harness import grid_arrays, isolated, model_of, random_arrays, timed

ARRAYS = {"random": random_arrays, "grid": grid_arrays}
SETTINGS = {
    "stages": {"horizon": 100},
    "discounted": {"horizon": "infinite", "discount": 0.99},
    "average": {"horizon": "average"},
}
RIVALS = {
    "stages": ["quantecon", "storm"],
    "discounted": ["quantecon", "storm", "mdpsolver"],
    "average": ["storm", "mdpsolver"],
}
PATIENCE = 45  # seconds for a peer, its model included


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def ours(arrays, name, task, limit=None, aversion=0, **settings):
    import riskmdp as rm

    model, reward = model_of(arrays), rm.Reward("reward").entropic(aversion=aversion)
    limits = [] if limit is None else [rm.Cost("cost").mean() <= limit]
    settings = SETTINGS[task] | settings

    def solve():
        solution = rm.solve(rm.Problem(model, maximize=reward, subject_to=limits, initial=0, **settings))
        assert solution.status == "optimal", solution
        return solution.value

    return solve


def measure(solver, name, task, options):
    """Seconds to build the model, seconds to solve once compiled, and the value."""
    warnings.simplefilter("ignore")
    build = ours if solver == "riskmdp" else getattr(peers, solver)
    build(ARRAYS[name](20), name, task)()  # imports and compiles
    arrays = ARRAYS[name]()
    building, solve = timed(lambda: build(arrays, name, task, **options), 1)
    seconds, value = timed(solve, 1)
    if seconds < 5 and not hasattr(solve, "once"):
        seconds = min(seconds, timed(solve, 9 if seconds < 0.5 else 3)[0])
    return building, seconds, float(value)


def compare(title, name, task, rivals, target, options=None, own=None):
    """One row for each solver. With `own` options, riskmdp solves another problem, and the values may differ."""
    options = options or {}
    (building, seconds, value), peak = isolated(measure, "riskmdp", name, task, options | (own or {}))
    single = isolated(measure, "riskmdp", name, task, options | (own or {}), threads=1)[0][1]
    cells, fastest = [], math.inf
    for rival in rivals:
        result = isolated(measure, rival, name, task, options, timeout=PATIENCE * (3 if options else 1))
        if result is None:
            cells.append(f"{rival}: no answer in {PATIENCE * (3 if options else 1)} s")
            continue
        (their_building, their_seconds, their_value), their_peak = result
        assert own or math.isclose(value, their_value, rel_tol=2e-4), (title, name, rival, value, their_value)
        cells.append(f"{rival} {their_seconds:.2f} s (model {their_building:.2f} s, {their_peak:.0f} MB)")
        fastest = min(fastest, their_seconds)
    ratios = f"**{seconds / fastest:.2f}** ({single / fastest:.2f})" if fastest < math.inf else "no peer finished"
    row(
        title, name, f"{seconds:.2f} ({single:.2f})", f"{building:.2f}", f"{peak:.0f}", "; ".join(cells), ratios, target
    )


def means():
    for task, title, target in [
        ("stages", "Mean, 100 stages", 0.8),
        ("discounted", "Mean, discount 0.99", 1.0),
        ("average", "Long-run mean", 0.5),
    ]:
        for name in ARRAYS:
            compare(title, name, task, RIVALS[task], target)
    compare("Entropic, 100 stages, beside the mean", "random", "stages", ["quantecon"], 1.3, own={"aversion": 1})
    # Undiscounted values settle early on random, and the remaining stages are skipped. A discount prevents that.
    compare("Mean, no stage skipped", "random", "stages", ["quantecon"], 0.8, own={"discount": 0.9999})
    unsettled = {"aversion": 1, "discount": 0.9999}
    compare("Entropic, no stage skipped", "random", "stages", ["quantecon"], 1.3, own=unsettled)


def halfway_limit():
    import riskmdp as rm

    cost = rm.Problem(model_of(random_arrays()), minimize=rm.Cost("cost").mean(), horizon="average", initial=0)
    free = rm.solve(replace(cost, minimize=None, maximize=rm.Reward("reward").mean()))
    return (rm.solve(cost).value + rm.evaluate(cost, free.policy).value) / 2


def limited():
    compare("Long-run mean under a limit", "random", "average", ["storm"], 0.25, {"limit": isolated(halfway_limit)[0]})


def ipopt():
    import riskmdp as rm

    heading("Aversion", "Ipopt", "riskmdp", "Seconds to match Ipopt", "Ratio", "`grc` in 100 × our solve")
    rm.solve(rm.examples.queue())
    rm.solve(rm.examples.queue(), method=rm.methods.GRC(iterations=5))
    for aversion in (0.5, 5, 15):
        problem = rm.examples.inventory_shortage(horizon=99, aversion=aversion, shortage_aversion=aversion / 10)
        seconds, table = timed(peers.ipopt(problem), 1)
        scored = rm.evaluate(problem, table)
        theirs = scored.value if scored.constraints[0].value <= 0.6 * (1 + 1e-6) else math.inf
        solution = min((rm.solve(problem) for _ in range(2)), key=lambda solution: solution.seconds)
        trace = solution.details.trace
        matched = trace["seconds"][trace["value"] <= theirs * (1 + 1e-6)].min()
        grc = rm.solve(
            problem,
            method=rm.methods.GRC(iterations=10**9),
            time_limit=100 * solution.seconds,
        )
        found = f"{theirs:.6f} in {seconds:.2f} s"
        ours_found = f"{solution.value:.6f} in {solution.seconds:.2f} s"
        row(aversion, found, ours_found, f"{matched:.3f}", f"**{matched / seconds:.3f}**", f"{grc.value:.6f}")


if __name__ == "__main__":
    heading("Work", "Model", "Seconds", "Building", "Peak MB", "Peers", "Ratio", "Target")
    for section in sys.argv[1:] or ["means", "limited", "ipopt"]:
        {"means": means, "limited": limited, "ipopt": ipopt}[section]()
