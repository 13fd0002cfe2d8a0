"""Arguments that several commands share."""

import functools
import inspect
import json
import sys
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from riskmdp.errors import ProblemError
from riskmdp.text import quote

if TYPE_CHECKING:
    from riskmdp.problem import Problem
    from riskmdp.problem_file import Statement

ProblemFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A problem file (TOML), or a model's own file.", show_default=False)
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the summary.")]
Rescale = Annotated[bool, typer.Option("--rescale", help="Rescale probabilities that do not sum to 1.")]
AllowCode = Annotated[bool, typer.Option("--allow-code", help="Run the Python file that is named as the model.")]
Seed = Annotated[int, typer.Option(help="Settles every random choice.")]
Kind = Annotated[
    str | None,
    typer.Option(metavar="KIND", help="markov (a look-up table), deterministic (no coins) or history (memory)."),
]
Method = Annotated[str, typer.Option(metavar="NAME", help="The algorithm.")]
Tolerance = Annotated[float | None, typer.Option(help="The relative gap to reach.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Workers = Annotated[int | None, typer.Option(min=1, metavar="N", help="Run in this many local processes.")]

ReadStatement: TypeAlias = "Callable[..., Statement]"  # takes the number of faults to list, 1 by default
_Command: TypeAlias = Callable[..., None]


def _flag(kind: Any, metavar: str, text: str) -> Any:
    return Annotated[kind | None, typer.Option(metavar=metavar, help=text, show_default=False)]


_GOAL_FLAGS = {
    "minimize": _flag(str, "SIGNAL", "Minimise this column, as a cost."),
    "maximize": _flag(str, "SIGNAL", "Maximise this column, as a reward."),
    "measure": _flag(
        str, "NAME", "Of the objective: mean (the default), entropic, cvar, var, evar, chance, variance, ..."
    ),
    "aversion": _flag(float, "NUMBER", "For entropic. Above 0 is cautious."),
    "tail": _flag(float, "NUMBER", "For cvar, var and evar: the share of worst outcomes, such as 0.05."),
    "coefficient": _flag(float, "NUMBER", "For exponential."),
    "target": _flag(float, "NUMBER", "For downside and semivariance."),
    "worse_than": _flag(float, "NUMBER", "For chance: the total that a run must pass to count."),
    "utility": _flag(str, "X:U,X:U,...", "The measure utility, with these points: totals and their utilities."),
    "horizon": _flag(str, "N|infinite|average", "The number of decisions."),
    "discount": _flag(float, "NUMBER", "For each stage; 1 by default."),
    "discount_rate": _flag(float, "NUMBER", "For each unit of time, in a model with durations or rates."),
}
_MODEL_FLAGS = {
    "initial": _flag(list[str], "STATE", "The start. For a distribution, repeat it as STATE=PROBABILITY."),
    "absorbing": _flag(list[str], "STATE", "A state, or a named set, where the process ends. Repeat it for more."),
    "sheet": _flag(str, "NAME", "The sheet of a workbook that holds the model."),
    "decimal": _flag(str, ".|,", "The model's decimal mark, where its numbers leave that open."),
    "encoding": _flag(str, "NAME", "The model's encoding, such as cp1250, if it is not Unicode."),
    "rescale": Rescale,
    "allow_code": AllowCode,
}


def takes_problem(command: _Command) -> _Command:
    """The command's first parameter is a `Problem`. Its user gives FILE, and flags that override the file."""
    return _with_flags(command, _GOAL_FLAGS | _MODEL_FLAGS, _problem)


def takes_model_flags(command: _Command) -> _Command:
    """The command's first parameter is a function that reads the `Statement` of FILE and the flags about its model."""
    return _with_flags(command, _MODEL_FLAGS, lambda file, flags: functools.partial(_statement, file, flags))


def print_json(document: dict[str, Any]) -> None:
    from riskmdp.solution import strict_json

    print(json.dumps(strict_json(document), indent=2, allow_nan=False))


def print_noted(answer: object, notes: Iterable[str]) -> None:
    print(answer, *(f"Note        {note}" for note in notes), sep="\n")


def _with_flags(command: _Command, flags: dict[str, Any], read: Callable[[Path, dict[str, Any]], Any]) -> _Command:
    def run(file: Path, **arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in flags}
        command(read(file, {name: x for name, x in given.items() if x is not None and x is not False}), **arguments)

    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [
        inspect.Parameter("file", keyword, annotation=ProblemFile),
        *(own.replace(kind=keyword) for own in list(inspect.signature(command).parameters.values())[1:]),
        *(
            inspect.Parameter(name, keyword, default=False if flag in (Rescale, AllowCode) else None, annotation=flag)
            for name, flag in flags.items()
        ),
    ]
    run.__doc__, run.__annotations__ = command.__doc__, {each.name: each.annotation for each in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]  # Typer reads the options here
    return run


def printing_aside() -> AbstractContextManager[object]:
    """What a model's code prints must not mix with the answer."""
    return redirect_stdout(sys.stderr)


def _problem(file: Path, flags: dict[str, Any]) -> "Problem":
    with printing_aside():
        return _statement(file, flags).problem()


def _statement(file: Path, flags: dict[str, Any], most_faults: int = 1) -> "Statement":
    from riskmdp.problem_file import Statement

    if flags.get("horizon", "").isdecimal() and len(flags["horizon"]) < 100:
        flags = flags | {"horizon": int(flags["horizon"])}
    if "initial" in flags:
        flags = flags | {"initial": _start(flags["initial"])}
    if "utility" in flags:
        flags = {"measure": "utility", "points": _points(flags["utility"])} | flags
        del flags["utility"]
    return Statement.read(file, flags, most_faults)


def _points(given: str) -> list[list[float]]:
    try:
        return [[float(total), float(utility)] for total, utility in (pair.split(":") for pair in given.split(","))]
    except ValueError:
        raise ProblemError(f"--utility takes points as in 0:0,10:8,20:10, not {quote(given)}.") from None


def _start(given: list[str]) -> str | dict[str, float]:
    """One value is a state, whatever it holds. Several are STATE=PROBABILITY each."""
    from riskmdp.formats.numerals import number

    if len(given) == 1:
        return given[0]
    start: dict[str, float] = {}
    for entry in given:
        state, _, chance = entry.rpartition("=")
        if not state or state in start or (value := number(chance, ".")) is None:
            raise ProblemError(f"Each of several --initial is a new STATE=PROBABILITY, which {quote(entry)} is not.")
        start[state] = value
    return start
