"""`sweep`: solve at every point of a grid."""

import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from riskmdp.errors import Error, ProblemError, UnsupportedError
from riskmdp.formats.files import PathLike
from riskmdp.model import Model
from riskmdp.problem import Problem
from riskmdp.progress import status_line
from riskmdp.simulation.executors import completed
from riskmdp.solution import Solution
from riskmdp.solvers.bracket import PolicyKind
from riskmdp.solvers.catalog import choose
from riskmdp.solvers.details import Details
from riskmdp.solvers.method import Method
from riskmdp.solving import new_bracket, solve
from riskmdp.studies.sweep_points import SweepGrid
from riskmdp.studies.sweep_store import Store, without_model
from riskmdp.text import printable, quote

_NUMBERS = ("value", "bound", "gap")
_WORDS = ("exact", "method", "seconds", "message", "folder")


def sweep(
    problem: Problem | Callable[..., Problem],
    grid: Mapping[str, Iterable[Any]],
    *,
    store: PathLike | None = None,
    executor: Any = None,
    policy: PolicyKind | None = None,
    method: str | Method = "auto",
    tolerance: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    progress: bool = False,
) -> pd.DataFrame:
    """Solve for every combination of the grid's values, and return a table with a row for each.

    `problem` may be a function that builds one, and the grid may then name its parameters. So it may name the
    `[parameters]` of a problem file whose model is code. Other names are "horizon", "discount", "discount_rate",
    "initial", "model", "limit", a term's "weight" or its measure's parameter (such as "aversion", "tail" or
    "worse_than"), and where those are ambiguous, "constraint.1.limit" or "objective.0.weight".

    With `store`, a folder, each solution is saved as it finishes, and is reused by any later sweep that
    has exactly the same problem and settings. A point that fails has the status "error". `executor` is a
    ``concurrent.futures`` executor or a Dask client. The other settings are those of `solve`, for each point.

    `grid` maps each name to its values; `policy`, `method`, `tolerance`, `time_limit`, `seed` and `progress` go to each
    solve. Returns a data frame, with a column for each name and for each field of the solution.

    >>> table = rm.sweep(rm.examples.maintenance, {"penalty": [0, 10]})
    >>> table["status"].tolist()
    ['optimal', 'optimal']
    """
    points = SweepGrid(problem, grid)
    for name in points.values:
        if name in ("status", *_NUMBERS, *_WORDS):
            raise ProblemError(f"{quote(name)} is a column of the results, so a parameter needs another name.")
    settings = {"policy": policy, "method": method, "tolerance": tolerance, "time_limit": time_limit, "seed": seed}
    kept = None if store is None else Store(store)
    records: dict[int, dict[str, Any]] = {}

    def tasks(raise_if_interrupted: Callable[[], None]) -> Iterator[tuple[tuple[int, Path | None], Model, Any]]:
        checked = False
        for row, point in points.points():
            raise_if_interrupted()
            try:
                posed = points.problem(point)
            except Exception as error:
                records[row] = _failure(error)
                continue
            if not checked:  # a bad setting is the sweep's fault, and not that of each point
                with suppress(UnsupportedError):
                    choose(posed, new_bracket(posed, policy, tolerance, time_limit, seed).policy, method)
                checked = True
            folder = kept.folder(posed, settings) if kept else None
            if folder and (record := Store.read(folder)):
                records[row] = record | {"folder": str(folder)}
            else:
                yield (row, folder), posed.model, without_model(posed)

    with (
        _interrupts_raised() as raise_if_interrupted,
        status_line(progress) as show,
        closing(
            completed(partial(_solved, settings, kept is not None), tasks(raise_if_interrupted), executor)
        ) as answers,
    ):
        for (row, folder), future in answers:
            raise_if_interrupted()
            if (failure := future.exception()) is not None:
                if not isinstance(failure, Exception):
                    raise failure
                records[row] = _failure(failure)
            else:
                if folder:
                    Store.write(folder, future.result())
                records[row] = future.result().to_dict() | {"folder": folder and str(folder)}
            show(f"solved {len(records):,} of {points.size:,}")
    failed = [record["message"] for _, record in sorted(records.items()) if record["status"] == "error"]
    if failed:
        warnings.warn(f"{len(failed):,} of {points.size:,} points failed. The first: {failed[0]}", stacklevel=2)
    return _table(points, records, stored=kept is not None)


def _solved(settings: Mapping[str, Any], keep_policy: bool, model: Model, arguments: Mapping[str, Any]) -> Solution:
    """The solution without what is large and not needed, the model included."""
    with _interrupts_raised():  # in a worker
        solution = solve(Problem(model, **arguments), **settings)
    dropped: dict[str, Any] = {"problem": None, "details": Details()}
    return replace(solution, policy=solution.policy if keep_policy else None, **dropped)


@contextmanager
def _interrupts_raised() -> Iterator[Callable[[], None]]:
    """At Ctrl-C `solve` would return its best so far, which must not be stored as the answer.

    Python drops an exception that is raised in a finaliser, and compiled code may turn it into another. So a Ctrl-C
    is also remembered, and raised again at the end and by the function that this gives. Any handler but Python's
    own is left alone.
    """
    heard: list[int] = []

    def raise_if_interrupted() -> None:
        if heard:
            raise KeyboardInterrupt

    def hear(number: int, frame: object) -> None:
        heard.append(number)
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield raise_if_interrupted
        return
    signal.signal(signal.SIGINT, hear)
    try:
        yield raise_if_interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        raise_if_interrupted()


def _failure(error: Exception) -> dict[str, Any]:
    message = str(error) if isinstance(error, Error) else f"{type(error).__name__}: {printable(error)}"
    return {"status": "error", "message": message, "constraints": []}


def _table(grid: SweepGrid, records: Mapping[int, Mapping[str, Any]], *, stored: bool) -> pd.DataFrame:
    points = [point for _, point in sorted(grid.points(), key=lambda pair: pair[0])]
    rows = [records[row] for row in range(grid.size)]

    def numbers(values: Iterable[Any]) -> "pd.Series[float]":
        return pd.Series([None if value is None else float(value) for value in values], dtype=float)  # "inf" too

    columns: dict[str, Any] = {name: pd.Series([point[name] for point in points]) for name in grid.values}
    columns["status"] = [row["status"] for row in rows]
    columns |= {name: numbers(row.get(name) for row in rows) for name in _NUMBERS}
    for position in range(max(len(row["constraints"]) for row in rows)):
        entries = [dict(enumerate(row["constraints"])).get(position, {}) for row in rows]
        for key in ("value", "price"):
            columns[f"constraint.{position}.{key}"] = numbers(entry.get(key) for entry in entries)
    columns |= {name: [row.get(name) for row in rows] for name in _WORDS if stored or name != "folder"}
    return pd.DataFrame(columns).astype({"exact": "boolean", "seconds": float})
