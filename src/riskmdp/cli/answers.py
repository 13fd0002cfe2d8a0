"""How the commands that find a policy hand it over."""

from pathlib import Path
from typing import Annotated, NoReturn

import typer

import riskmdp as rm
from riskmdp.cli.options import print_json
from riskmdp.errors import FileError
from riskmdp.text import quote


def _web_page(report: Path | None) -> Path | None:
    if report is not None and report.suffix.lower() not in (".html", ".htm"):
        raise FileError(f"--report writes a web page, so its name must end in .html, which {quote(report)} does not.")
    return report


Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Write solution.json and the policy here.")]
Report = Annotated[
    Path | None, typer.Option(metavar="FILE.html", help="Write one page about the answer.", callback=_web_page)
]
TimeLimit = Annotated[float | None, typer.Option(metavar="SECONDS", help="Stop with the best so far.")]


def deliver(
    solution: "rm.Solution", context: typer.Context, as_json: bool, out: Path | None, report: Path | None
) -> NoReturn:
    if out is not None:
        solution.save(out)
    if as_json:
        print_json(solution.to_dict())
    else:
        print(solution)
    if report is not None:
        rm.write_report(solution, report, title=Path(context.params["file"]).stem, progress=True)
    raise typer.Exit(0 if solution.policy else 1)
