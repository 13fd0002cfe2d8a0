"""This tree beside an earlier commit, in one run: nothing may be more than 10% slower.

    python benchmarks/bench_release.py [WORDS ...] [--commit ec146c5] [--rounds 2] [--hau FOLDER]

The words pick the rows whose names hold one of them. Each side runs in a process of its own, and they take turns.
The least time of each counts. The first run of the earlier commit compiles its kernels into build/.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import bench_finite
import bench_infinite
import bench_long_run
import bench_named_methods
import bench_reading
import bench_scale
import bench_several
import bench_simulation
import bench_tail
from bench_peers import heading, row
from harness import grid_arrays, model_of, random_arrays

import riskmdp as rm

ROOT = Path(__file__).parent.parent
ALLOWED = 1.1
ENOUGH = 2.0  # seconds of repeats, in each round


def solving(build, **settings):
    return lambda: partial(rm.solve, build(), **settings)


def staged(arrays, aversion=0, **settings):
    objective = rm.Reward("reward").entropic(aversion=aversion)
    return rm.Problem(model_of(arrays()), maximize=objective, horizon=100, initial=0, **settings)


def reporting(policy):
    return partial(rm.write_report, rm.solve(rm.examples.inventory_shortage(), policy=policy), "report.html")


def reading():
    bench_reading.write(100_000, "random.csv")
    return partial(rm.read_model, "random.csv")


def sampling(name, learns):
    problem, steps = bench_simulation.CASES[name](), bench_simulation.STEPS // 4
    if learns:
        return partial(rm.learn, problem, steps=steps)
    policy = rm.learn(problem, steps=1000).policy
    return partial(rm.simulate, problem, policy, runs=steps // (problem.stages or 20_000))


def command(*arguments, compiles=False):
    def run(*arguments):
        with tempfile.TemporaryDirectory() as empty:
            caches = {"PYTHONDONTWRITEBYTECODE": ""} | ({"NUMBA_CACHE_DIR": empty} if compiles else {})
            call = [Path(sys.executable).with_name("riskmdp"), *arguments]
            subprocess.run(call, check=True, capture_output=True, env=os.environ | caches)

    run("example", "queue")
    return partial(run, *arguments)


def cases(hau):
    """By name, a function that sets the work up and returns it. All of it is in the released interface."""
    found = {}
    for policy in ("markov", "history"):
        for name, (example, settings) in bench_finite.EXAMPLES.items():
            found[f"{name}, {policy}"] = solving(partial(getattr(rm.examples, example), **settings), policy=policy)
        for states in (2_000, 10_000):
            build = partial(bench_scale.entropic_problem, states, limited=True)
            found[f"entropic under a limit, {states:,} states, {policy}"] = solving(build, policy=policy)
        found[f"frontier, {policy}"] = partial(partial, rm.frontier, rm.examples.inventory_shortage(), policy=policy)
        found[f"report, {policy}"] = partial(reporting, policy)
    for size in ((5,), (20,), (100,), (100, 0.9)):
        found[f"three risks, {size}"] = solving(partial(bench_several.three_risks, *size), policy="history")
    for name, arrays in (("random", random_arrays), ("grid", grid_arrays)):
        found[f"building {name}"] = lambda arrays=arrays: partial(model_of, arrays())
        found[f"100 stages, mean, {name}"] = solving(partial(staged, arrays))
    found["100 stages, entropic"] = solving(partial(staged, random_arrays, 1))
    for aversion in (0, 1):
        found[f"100 stages, none skipped, aversion {aversion}"] = solving(
            partial(staged, random_arrays, aversion, discount=0.9999)
        )
    found["a million states"] = solving(partial(bench_scale.entropic_problem, 1_000_000))
    for kind, module in (("infinite", bench_infinite), ("long run", bench_long_run)):
        old = (name for name in module.CASES if "fleet" not in name and "the rate" not in name)
        found |= {f"{kind}, {name}": solving(module.CASES[name]) for name in old}
    inventory = rm.examples.inventory_shortage(horizon=99)
    for method, policy in bench_named_methods.RUNS:
        limited = {"queue": rm.examples.queue()} | ({"inventory": inventory} if method in ("auto", "grc") else {})
        problems = {"no limit": replace(inventory, subject_to=[])} if method in ("primal-lp", "dual-lp") else limited
        for name, problem in problems.items():
            work = partial(rm.solve, problem, method=method, policy=policy)
            found[f"method {method}, {policy}, {name}"] = lambda work=work: work
    for name in bench_tail.PUBLIC if hau else ["inventory"]:
        for measure in ("evar", "cvar"):
            found[f"{measure}, {name}"] = solving(partial(bench_tail.tail_problem, hau, name, measure))
    for name in bench_simulation.CASES:
        found |= {f"{x}, {name}": partial(sampling, name, x == "learning") for x in ("simulating", "learning")}
    return found | {
        "reading 4 million rows": reading,
        "command, help": partial(command, "--help"),
        "command, small solve": partial(command, "solve", "queue.toml"),
        "command, first solve": partial(command, "solve", "queue.toml", compiles=True),
    }


def measure(set_up):
    """The least seconds, and the gap if the work has one."""
    work, times = set_up(), []
    while sum(times) < ENOUGH or (len(times) < 2 and sum(times) < 4 * ENOUGH):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), getattr(result, "gap", None)


def source_of(commit):
    folder = ROOT / "build" / commit
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit, "src"], cwd=ROOT, check=True, capture_output=True).stdout
        folder.mkdir(parents=True)
        subprocess.run(["tar", "x"], cwd=folder, input=archive, check=True)
    return folder / "src"


def measured_with(source, name, hau):
    call = [sys.executable, Path(__file__).resolve(), "--only", name, *(["--hau", hau.resolve()] if hau else [])]
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PYTHONPATH": str(source)}
        return json.loads(subprocess.run(call, cwd=folder, env=settings, check=True, stdout=subprocess.PIPE).stdout)


def compare(options):
    """Whether every row is within what is allowed. One that is not gets as many rounds again."""
    sources, passed = (source_of(options.commit), ROOT.resolve() / "src"), True
    heading("Work", f"{options.commit}, s", "Gap", "Now, s", "Gap", "Ratio")
    for name in cases(options.hau):
        if options.words and not any(word in name for word in options.words):
            continue
        runs = [], []
        for _ in range(2):
            for _ in range(options.rounds):
                for own, source in zip(runs, sources, strict=True):
                    own.append(measured_with(source, name, options.hau))
            best = [min(own, key=lambda run: run[0]) for own in runs]
            if (ratio := best[1][0] / best[0][0]) <= ALLOWED:
                break
        cells = (cell for seconds, gap in best for cell in (f"{seconds:.3g}", "" if gap is None else f"{gap:.1g}"))
        row(name, *cells, f"{ratio:.2f}" if ratio <= ALLOWED else f"**{ratio:.2f}**")
        passed &= ratio <= ALLOWED
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--commit", default="ec146c5", help="the release, by default")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--hau", type=Path, metavar="FOLDER", help="as for bench_tail.py")
    parser.add_argument("--only", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only:
        warnings.simplefilter("ignore")
        print(json.dumps(measure(cases(options.hau)[options.only])))
    else:
        sys.exit(not compare(options))
