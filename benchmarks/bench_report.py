"""What the report adds to the solve of the 999-stage inventory problem, and the cost of its frontier.

The targets are under 5 s and under 2 MB. Each report is the first of a fresh process, so it pays for its imports.
"""

import tempfile
from pathlib import Path

from harness import isolated, timed

import riskmdp as rm


def report(policy):
    solving, solution = timed(lambda: rm.solve(rm.examples.inventory_shortage(), policy=policy), 1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        added, _ = timed(lambda: rm.write_report(solution, path), 1)
        assert "Left out" not in path.read_text(encoding="utf-8")
        return solving, added, path.stat().st_size / 1e6


def main():
    isolated(report, "markov")  # compiles whatever is not yet on disk
    print("| Policy | Solve, s | The report adds, s | Size, MB |\n|---|---|---|---|")
    for policy in ("markov", "history"):
        (solving, added, size), _ = isolated(report, policy)
        print(f"| {policy} | {solving:.2f} | {added:.2f} | {size:.2f} |")
    print("\n| Frontier | Points | Widest gap | Seconds |\n|---|---|---|---|")
    for policy in ("history", "markov"):
        seconds, curve = timed(lambda policy=policy: rm.frontier(rm.examples.inventory_shortage(), policy=policy), 1)
        table = curve.to_frame()
        print(f"| {policy} | {len(table)} | {table['gap'].max():.1e} | {seconds:.2f} |")


if __name__ == "__main__":
    main()
