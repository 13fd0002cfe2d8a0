"""Look-up tables: the gap to all policies, the gap to the best table, and what the proof costs."""

from dataclasses import replace
from unittest import mock

from harness import isolated, timed

import riskmdp as rm
from riskmdp.solvers.markov import method


def warehouse(objective):
    return replace(rm.examples.warehouse(), minimize=objective, subject_to=[rm.Cost("lost").mean() <= 20])


PROBLEMS = {
    "queue": rm.examples.queue,
    "inventory-orders": rm.examples.inventory_orders,
    "inventory-shortage": rm.examples.inventory_shortage,
    "warehouse, mean": lambda: warehouse(rm.Cost("cost").mean()),
    "warehouse, entropic": lambda: warehouse(rm.Cost("cost").entropic(aversion=0.005)),
}
RUNS = [
    *((name, policy, {}) for name in list(PROBLEMS)[:3] for policy in ("markov", "deterministic")),
    ("inventory-shortage", "markov", {"tolerance": 2e-3, "time_limit": 60}),
    ("warehouse, mean", "deterministic", {"tolerance": 1e-3}),
    ("warehouse, entropic", "markov", {}),
]


def measure(name, policy, settings):
    """The seconds, the share of them that the proof took, the value, and the two gaps."""
    rm.solve(rm.examples.queue())  # compile
    problem, proofs, prove = PROBLEMS[name](), [], method._prove

    def watched(*arguments):
        seconds, done = timed(lambda: prove(*arguments), 1)
        proofs.append(seconds)
        return done

    with mock.patch.object(method, "_prove", watched):
        seconds, solution = timed(lambda: rm.solve(problem, policy=policy, **settings), 1)
    return seconds, sum(proofs) / seconds, solution.value, solution.gap, solution.details.among_tables.gap


if __name__ == "__main__":
    print("| Problem | Policy | Settings | Seconds | Of which proof | Peak MB | Value | Gap to all | Gap to tables |")
    print("|---|---|---|---|---|---|---|---|---|")
    for name, policy, settings in RUNS:
        (seconds, share, value, gap, own), peak = isolated(measure, name, policy, settings)
        asked = ", ".join(f"{key}={each:g}" for key, each in settings.items()) or "default"
        figures = f"{seconds:.2f} | {share:.0%} | {peak:.0f} | {value:.7g} | {gap:.3%} | {own:.3%}"
        print(f"| {name} | {policy} | {asked} | {figures} |", flush=True)
