import math
from pathlib import Path
from typing import Annotated, Any

import typer

import riskmdp as rm
from riskmdp.cli import options
from riskmdp.errors import ProblemError
from riskmdp.text import printable, quote

_INTERRUPTED = 130


def command(
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=VALUES",
            help="Such as aversion=0.1,0.5 or limit=1:3:5, which is 5 values from 1 to 3. Repeat it for a grid.",
        ),
    ],
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A problem file (TOML).")] = None,
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="In place of a file: a bundled example, with its parameters.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep each solution here, resume from it, and write sweep.csv.")
    ] = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    policy: options.Kind = None,
    method: options.Method = "auto",
    tolerance: options.Tolerance = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="For each point.")] = None,
    seed: options.Seed = 0,
    as_json: options.AsJson = False,
    rescale: options.Rescale = False,
    allow_code: options.AllowCode = False,
) -> None:
    """Solve over a grid, and print one table. Exits 1 if a point failed."""
    from riskmdp.formats.table_files import save_table
    from riskmdp.simulation.executors import executor_for

    grid = _grid(vary)
    settings: dict[str, Any] = {"policy": policy, "method": method, "tolerance": tolerance, "time_limit": time_limit}
    with options.printing_aside():
        source = _source(file, example, rescale=rescale, allow_code=allow_code)
    try:
        with executor_for(scheduler, workers) as executor, options.printing_aside():
            table = rm.sweep(source, grid, store=out, executor=executor, seed=seed, progress=True, **settings)
    except KeyboardInterrupt:
        advice = "The same command goes on from here." if out else "With --out, a sweep can be resumed."
        typer.echo(f"Interrupted. {advice}", err=True)
        raise typer.Exit(_INTERRUPTED) from None
    cells = table.astype(object).where(table.notna(), None)
    if out is not None:
        save_table(table, out / "sweep.csv")
    if as_json:
        options.print_json({"points": cells.to_dict("records")})
    else:
        shown = cells.drop(columns=["exact", "message", "folder"], errors="ignore")
        print(shown.map(_shown).to_string(index=False))
    raise typer.Exit(int((table["status"] == "error").any()))


def _source(file: Path | None, example: str | None, **reading: bool) -> Any:
    if file is not None and example is None:
        return rm.read_problem(file, **reading)
    if file is not None or example is None:
        raise ProblemError("Give a problem file or --example, and not both.")
    rm.examples.load(example)  # refuses an unknown name
    return getattr(rm.examples, example.replace("-", "_"))


def _grid(given: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for option in given:
        name, _, values = (part.strip() for part in option.partition("="))
        name = name.replace("-", "_")
        cells = [cell.strip() for cell in values.split(",")]
        if not all(cells) or name in grid:
            raise ProblemError(
                f"--vary takes each name once, with its values, as in aversion=0.1,0.5; not {quote(option)}."
            )
        grid[name] = cells if name in ("model", "initial") else [value for cell in cells for value in _values(cell)]
    return grid


def _values(cell: str) -> list[Any]:
    """A number, a word, or FIRST:LAST:COUNT."""
    from riskmdp.studies.sweep_points import MOST_POINTS

    if ":" not in cell:
        return [_number(cell)]
    try:
        first, last, count = map(_number, cell.split(":"))
        if 2 <= count <= MOST_POINTS and math.isfinite(last - first):
            return [_number(f"{first + (last - first) * place / (count - 1):.15g}") for place in range(count)]
    except (TypeError, ValueError, OverflowError):
        pass
    raise ProblemError(f"{quote(cell)} is not a range. Write FIRST:LAST:COUNT, with a count from 2 to {MOST_POINTS:,}.")


def _number(cell: str) -> Any:
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            pass
    return {"true": True, "false": False}.get(cell, cell)


def _shown(cell: object) -> str:
    return "" if cell is None else f"{cell:.7g}" if isinstance(cell, float) else printable(cell)
