from pathlib import Path
from typing import Annotated, Any

import typer

import riskmdp as rm
from riskmdp.cli.options import AsJson, Method, Seed, Tolerance, print_json, takes_problem
from riskmdp.errors import FileError, ProblemError
from riskmdp.text import quote

_PICTURES = (".png", ".svg", ".pdf")


@takes_problem
def command(
    problem: "rm.Problem",
    vary: Annotated[
        str | None, typer.Option(metavar="limit|aversion|tail|weight", help="The limit, if the problem has one.")
    ] = None,
    constraint: Annotated[int, typer.Option(metavar="N", help="Whose limit varies, counted from 0.")] = 0,
    values: Annotated[str | None, typer.Option(metavar="A,B,...", help="The points to solve at.")] = None,
    points: Annotated[int | None, typer.Option(metavar="N", help="Or how many, over the whole range.")] = None,
    policy: Annotated[
        str | None, typer.Option(metavar="KIND", help="As for solve, or both: markov and history.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it, as .png, .svg or .pdf.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write frontier.csv here.")] = None,
    at: Annotated[
        float | None, typer.Option(metavar="NUMBER", help="Show this point's solution too; --out saves its policy.")
    ] = None,
    method: Method = "auto",
    tolerance: Tolerance = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="For each whole curve.")] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Show what caution costs: the optimum as a limit or the attitude to risk varies. Exits 1 with no policy."""
    if plot is not None and plot.suffix.lower() not in _PICTURES:
        raise FileError(f"--plot writes {', '.join(_PICTURES)}, and {quote(plot)} is none of them.")
    if at is not None and policy == "both":
        raise ProblemError("--at picks one policy, so --policy must be markov, deterministic or history.")
    settings: dict[str, Any] = {"vary": vary, "constraint": constraint, "values": _numbers(values), "points": points}
    settings |= {"method": method, "tolerance": tolerance, "time_limit": time_limit, "seed": seed, "progress": True}
    curves = []
    for kind in ("markov", "history") if policy == "both" else (policy,):
        settings["policy"] = kind
        curves.append(rm.frontier(problem, **settings))
        if curves[-1].interrupted:
            break
    solution = None if at is None else curves[0].at(at)
    if out is not None:
        _write(curves, out / "frontier.csv")
        if solution is not None:
            solution.save(out)
    if plot is not None:
        _draw(curves, plot)
    if as_json:
        print_json({"curves": [curve.to_dict() for curve in curves], "solution": solution and solution.to_dict()})
    else:
        print(*curves, *filter(None, [solution]), sep="\n\n")
    found = solution.policy if solution else any(curve.to_frame()["value"].notna().any() for curve in curves)
    raise typer.Exit(0 if found else 1)


def _numbers(values: str | None) -> list[float] | None:
    try:
        return None if values is None else [float(cell) for cell in values.split(",")]
    except ValueError:
        raise ProblemError(f"--values takes numbers with commas between them, not {quote(values)}.") from None


def _write(curves: "list[rm.Frontier]", path: Path) -> None:
    import pandas as pd

    from riskmdp.formats.table_files import save_table

    save_table(pd.concat([curve.to_frame().assign(policy=curve.policy) for curve in curves]), path)


def _draw(curves: "list[rm.Frontier]", path: Path) -> None:
    from matplotlib.figure import Figure

    from riskmdp.formats.files import replacing

    figure = Figure(layout="constrained")
    rm.plots.frontier(*curves, ax=figure.subplots())
    with replacing(path) as (draft,):
        figure.savefig(draft, dpi=150)
