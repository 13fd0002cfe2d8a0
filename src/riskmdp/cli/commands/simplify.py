from typing import Annotated

import typer

import riskmdp as rm
from riskmdp.cli.answers import Out, Report, TimeLimit, deliver
from riskmdp.cli.options import AsJson, Seed, takes_problem


@takes_problem
def command(
    problem: "rm.Problem",
    context: typer.Context,
    leaves: Annotated[int, typer.Option(metavar="N", help="The most leaves, each of which names an action.")] = 8,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = None,
    time_limit: TimeLimit = None,
    seed: Seed = 0,
) -> None:
    """Find a short rule, and prove what its simplicity costs. Exits 0 with a rule, 1 without, and 2 on bad input."""
    solution = rm.simplify(problem, leaves=leaves, time_limit=time_limit, seed=seed, progress=True)
    deliver(solution, context, as_json, out, report)
