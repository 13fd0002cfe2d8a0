"""Planning models at working size, building included. Arguments pick sections: bank, scale, peers.

Any other argument picks questions from the bank, as 'warehouse-*' does.
"""

import math
import sys
from dataclasses import replace
from fnmatch import fnmatch

import peers
from bench_peers import heading, row
from harness import isolated, peak, timed

import riskmdp as rm

TOLERANCE, SECONDS = 1e-3, 60
PATIENCE = 150  # seconds, after which a process is given up


def bank():
    """By name: what each question changes in its example, and the kind of policy if that is not the default."""
    cost, lost, waste, wear, down = (rm.Cost(name) for name in ("cost", "lost", "waste", "wear", "down"))
    profit, revenue, gain = (rm.Reward(name) for name in ("profit", "revenue", "gain"))
    nearly_dry = rm.Visit([(level, wet) for level in range(20) for wet in range(3)])
    comfort = [(0, -400), (150, 0), (300, 150), (600, 225)]
    memory = {"policy": "history"}

    def low(criterion, *limits, **more):
        return {"minimize": criterion, "maximize": None, "subject_to": limits} | more

    def high(criterion, *limits, **more):
        return low(None, *limits, maximize=criterion, **more)

    by_model = {
        "warehouse": {
            "mean": low(cost.mean()),
            "entropic": low(cost.entropic(aversion=0.005)),
            "service": low(cost.entropic(aversion=0.005), lost.mean() <= 20, **memory),
            "cvar": low(cost.cvar(tail=0.05)),
            "mean-cvar": low(0.5 * cost.mean() + 0.5 * cost.cvar(tail=0.05)),
            "lost-chance": low(cost.mean(), lost.chance(worse_than=60) <= 0.05),
            "no-coins": low(cost.mean(), lost.mean() <= 20, policy="deterministic"),
        },
        "platelets": {
            "entropic": low(cost.entropic(aversion=0.02)),
            "two-limits": low(cost.mean(), lost.mean() <= 5.5, waste.mean() <= 2),
            "two-risks": low(cost.entropic(aversion=0.02), lost.entropic(aversion=0.3) <= 6.5, **memory),
            "cvar": low(cost.cvar(tail=0.1)),
        },
        "battery": {
            "entropic": high(profit.entropic(aversion=0.001)),
            "wear": high(profit.entropic(aversion=0.001), wear.mean() <= 250, **memory),
            "cvar": high(profit.cvar(tail=0.1)),
            "mean-variance": high(profit.mean() - 0.0005 * profit.variance()),
        },
        "reservoir": {
            "entropic": low(cost.entropic(aversion=0.005)),
            "never-dry": low(cost.mean(), nearly_dry <= 0.05, **memory),
            "evar": low(cost.evar(tail=0.1)),
        },
        "flight": {
            "entropic": high(revenue.entropic(aversion=0.001)),
            "target": low(revenue.chance(worse_than=38_000)),
            "cvar-floor": high(revenue.mean(), revenue.cvar(tail=0.05) >= 36_400),
        },
        "fleet": {
            "discounted": low(cost.entropic(aversion=0.01), horizon="infinite", discount=0.98),
            "long-run": low(cost.mean(), down.mean() <= 0.005, horizon="average", discount=1),
            "cvar": low(cost.cvar(tail=0.05), horizon=52, discount=1),
        },
        "pension": {
            "goal": low(gain.chance(worse_than=300)),
            "utility": high(gain.utility(points=comfort)),
            "two-floors": high(gain.mean(), gain.cvar(tail=0.05) >= 150, gain.cvar(tail=0.3) >= 230),
        },
    }
    return {f"{model}-{name}": each for model, questions in by_model.items() for name, each in questions.items()}


def answer(name):
    changes = bank()[name]
    policy, example = changes.pop("policy", None), getattr(rm.examples, name.split("-")[0])
    rm.solve(rm.examples.warehouse(room=30, sales=10))  # so that no time below is that of an import
    building, problem = timed(lambda: replace(example(), **changes), 1)
    solution = rm.solve(problem, policy=policy, tolerance=TOLERANCE, time_limit=SECONDS)
    return building, solution.seconds, solution.method, solution.status, solution.value, solution.gap


def questions(patterns=("*",)):
    heading("Question", "Building", "Seconds", "Peak MB", "Method", "Status", "Value", "Gap")
    for name in (name for name in bank() if any(fnmatch(name, pattern) for pattern in patterns)):
        if (result := isolated(answer, name, timeout=PATIENCE)) is None:
            row(name, "", f"no answer in {PATIENCE}", *[""] * 5)
            continue
        (building, seconds, method, status, value, gap), memory = result
        figures = ("" if x is None else format(x, form) for x, form in ((value, ".7g"), (gap, ".2g")))
        row(name, f"{building:.2f}", f"{seconds:.2f}", f"{memory:.0f}", method, status, *figures)


def grown(example, parameters):
    """The model's choices and the outcomes of its laws; seconds to build, and to solve; the memory that both add."""
    rm.solve(rm.examples.warehouse(room=30, sales=10))
    before = peak()
    building, problem = timed(lambda: getattr(rm.examples, example)(**parameters), 1)
    seconds, solution = timed(lambda: rm.solve(problem), 2)
    assert solution.status == "optimal", solution
    process = problem.model.process
    return len(process.action) + len(process.next_state), building, seconds, peak() - before


def scale():
    heading("Entropic risk on", "Pairs + outcomes of laws", "Building", "Seconds", "MB added", "Peak MB")
    for example, *sizes in [("warehouse", {"room": 1200}, {"room": 4000}), ("platelets", {"most": 9}, {"most": 15})]:
        results = [isolated(grown, example, parameters) for parameters in sizes]
        for parameters, ((size, building, seconds, added), memory) in zip(sizes, results, strict=True):
            name = ", ".join([example, *(f"{key} {value}" for key, value in parameters.items())])
            row(name, f"{size:,}", f"{building:.2f}", f"{seconds:.2f}", f"{added:.0f}", f"{memory:.0f}")
        row(
            "growth", *(f"**{big / small:.1f} ×**" for small, big in zip(results[0][0], results[1][0], strict=True)), ""
        )


def ours(room):
    problem = rm.examples.warehouse(room=room, aversion=0)
    return rm.solve(problem).value


def whole_job(solver, room):
    """Seconds to build the warehouse and find its least mean cost; that cost; and the memory that this adds."""
    work = ours if solver == "riskmdp" else getattr(peers, f"{solver}_warehouse")
    work(10)  # imports and compiles
    before = peak()
    return *timed(lambda: work(room), 2), peak() - before


def beside_peers():
    heading("Warehouse, 52 weeks", "Solver", "Seconds", "MB added", "Peak MB", "Our time", "Our added memory", "Target")
    for room in (400, 1000):
        (seconds, value, added), memory = isolated(whole_job, "riskmdp", room)
        row(f"{room + 1:,} levels", "riskmdp", f"{seconds:.3f}", f"{added:.0f}", f"{memory:.0f}", "", "", "")
        (theirs, their_value, their_added), their_memory = isolated(whole_job, "quantecon", room)
        assert math.isclose(value, their_value, rel_tol=1e-9), (room, value, their_value)
        ratios = f"**{seconds / theirs:.3f}**", f"**{added / their_added:.3f}**"
        row("", "quantecon", f"{theirs:.3f}", f"{their_added:.0f}", f"{their_memory:.0f}", *ratios, 0.1)


if __name__ == "__main__":
    sections = {"bank": questions, "scale": scale, "peers": beside_peers}
    for argument in sys.argv[1:] or sections:
        sections[argument]() if argument in sections else questions([argument])
