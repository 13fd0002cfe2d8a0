from typing import TYPE_CHECKING, Annotated, cast

import typer

import riskmdp as rm
from riskmdp.cli.answers import Out, Report, TimeLimit, deliver
from riskmdp.cli.options import AsJson, Seed, takes_problem

if TYPE_CHECKING:
    from riskmdp.solvers.bracket import PolicyKind


@takes_problem
def command(
    problem: "rm.Problem",
    context: typer.Context,
    as_json: AsJson = False,
    out: Out = None,
    report: Report = None,
    policy: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="markov (a look-up table), deterministic (no coins) or history (memory)."),
    ] = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="The algorithm.")] = "auto",
    tolerance: Annotated[float | None, typer.Option(help="The relative gap to reach.")] = None,
    time_limit: TimeLimit = None,
    seed: Seed = 0,
) -> None:
    """Find a policy, with a proved bound. Exits 0 with a policy, 1 without, and 2 on bad input."""
    kind = cast("PolicyKind | None", policy)
    solution = rm.solve(
        problem, policy=kind, method=method, tolerance=tolerance, time_limit=time_limit, seed=seed, progress=True
    )
    deliver(solution, context, as_json, out, report)
