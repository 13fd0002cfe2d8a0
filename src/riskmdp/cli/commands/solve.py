from typing import Any

import typer

import riskmdp as rm
from riskmdp.cli.answers import Out, Report, TimeLimit, deliver
from riskmdp.cli.options import AsJson, Kind, Method, Seed, Tolerance, takes_problem


@takes_problem
def command(
    problem: "rm.Problem",
    context: typer.Context,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = None,
    policy: Kind = None,
    method: Method = "auto",
    tolerance: Tolerance = None,
    time_limit: TimeLimit = None,
    seed: Seed = 0,
) -> None:
    """Find a policy, with a proved bound. Exits 0 with a policy, 1 without, and 2 on bad input."""
    settings: dict[str, Any] = {"policy": policy, "method": method, "tolerance": tolerance, "time_limit": time_limit}
    solution = rm.solve(problem, seed=seed, progress=True, **settings)
    deliver(solution, context, as_json, out, report)
