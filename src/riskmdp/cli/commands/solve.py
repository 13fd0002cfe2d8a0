from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

import riskmdp as rm
from riskmdp.cli.options import AsJson, Seed, print_json, takes_problem
from riskmdp.errors import FileError
from riskmdp.text import quote

if TYPE_CHECKING:
    from riskmdp.solvers.bracket import PolicyKind


@takes_problem
def command(
    problem: "rm.Problem",
    context: typer.Context,
    as_json: AsJson = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write solution.json and the policy here.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write one page about the answer.")] = None,
    policy: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="markov (a look-up table), deterministic (no coins) or history (memory)."),
    ] = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="The algorithm.")] = "auto",
    tolerance: Annotated[float | None, typer.Option(help="The relative gap to reach.")] = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="Stop with the best so far.")] = None,
    seed: Seed = 0,
) -> None:
    """Find a policy, with a proved bound. Exits 0 with a policy, 1 without, and 2 on bad input."""
    if report is not None and report.suffix.lower() not in (".html", ".htm"):
        raise FileError(f"--report writes a web page, so its name must end in .html, which {quote(report)} does not.")
    kind = cast("PolicyKind | None", policy)
    solution = rm.solve(
        problem, policy=kind, method=method, tolerance=tolerance, time_limit=time_limit, seed=seed, progress=True
    )
    if out is not None:
        solution.save(out)
    if as_json:
        print_json(solution.to_dict())
    else:
        print(solution)
    if report is not None:
        rm.write_report(solution, report, title=Path(context.params["file"]).stem, progress=True)
    raise typer.Exit(0 if solution.policy else 1)
