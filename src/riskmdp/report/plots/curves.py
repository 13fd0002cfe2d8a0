"""A method's progress, a learning curve, and a sweep."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from riskmdp.errors import ProblemError
from riskmdp.report.plots.style import COLOURS, LITERAL, MARKERS, axes, expect, finish, short
from riskmdp.solution import Solution
from riskmdp.text import quote, suggestion

_MOST_DRAWN = 1_000  # points of a line


def progress(source: Any, *, ax: Axes | None = None) -> Axes:
    """The value and the bound of a `Solution` as its method went, or the learning curve of a result of `learn`.

    `source` is either. `ax` is the axes to draw on, or else a new figure is made. Returns the axes.

    >>> ax = rm.plots.progress(rm.solve(rm.examples.maintenance()))
    """
    if isinstance(source, Solution):
        return _method(source, axes(ax))
    curve = getattr(source, "curve", source)
    expect(curve, pd.DataFrame, "a Solution, or a result of `learn`")
    ax, curve = axes(ax), _thinned(curve)
    across, *others = curve.columns
    entries = [
        (ax.plot(curve[across], curve[name], color=colour)[0], short(name))
        for name, colour in zip(others, COLOURS, strict=False)
    ]
    return finish(ax, across, others[0], []) if len(others) == 1 else finish(ax, across, "", entries)


def sweep(table: pd.DataFrame, x: str | None = None, y: str = "value", *, ax: Axes | None = None) -> Axes:
    """A column of a sweep's table against `x`, the first parameter by default, with a line for each of the rest.

    A hollow marker is a point that was not proved optimal. One that has no value leaves a break in its line.

    `table` comes from `sweep`, and `y` is the column. `ax` is the axes to draw on, or else a new figure is made.
    Returns the axes.

    >>> ax = rm.plots.sweep(rm.sweep(rm.examples.maintenance, {"penalty": [0, 5, 10]}))
    """
    expect(table, pd.DataFrame, "the table that `sweep` returns")
    names = list(table.columns)
    parameters = names[: names.index("status")] if "status" in names else []
    if not parameters:
        raise ProblemError("This is not a sweep's table, which has its parameters and then a status.")
    x = parameters[0] if x is None else x
    for name, known in ((x, parameters), (y, list(table.select_dtypes("number")))):
        if name not in known:
            raise ProblemError(f"The sweep has no {quote(name)} for that axis.{suggestion(name, known)}")

    ax, table = axes(ax), table.reset_index(drop=True)
    others = [name for name in parameters if name != x]
    numeric = all(isinstance(value, Real) for value in table[x])
    if numeric:
        across = table[x].astype(float)
        if across.min() > 0 and across.max() >= 100 * across.min() and across.median() < across.max() / 5:
            ax.set_xscale("log")
    else:
        codes, labels = pd.factorize(table[x].map(str))
        across, every = pd.Series(codes, table.index), -(-len(labels) // 12)
        ax.set_xticks(range(0, len(labels), every), map(short, labels[::every]), rotation=30, ha="right", **LITERAL)
    series = table[others].map(_setting).agg(", ".join, axis=1) if others else pd.Series("", table.index)
    groups = [
        (name, rows.loc[across[rows.index].sort_values().index]) for name, rows in table.groupby(series, sort=False)
    ]
    many = len(groups) > len(COLOURS)
    entries: list[tuple[Artist, str]] = []
    for position, (name, rows) in enumerate(groups):
        colour = colormaps["viridis"](0.9 * position / len(groups)) if many else COLOURS[position]
        mark: dict[str, Any] = {
            "color": colour,
            "marker": MARKERS[position % len(MARKERS)],
            "markersize": 2 if len(rows) > 60 else 5,
        }
        (line,) = ax.plot(across[rows.index], rows[y], linestyle="-" if numeric else "", **mark)
        open_gap = rows[rows["status"] == "feasible"]
        ax.plot(across[open_gap.index], open_gap[y], linestyle="", markerfacecolor="white", **mark)
        entries.append((line, short(name, 40)))
    entries = entries[:: -(-len(entries) // len(COLOURS))] if others else []
    if (table["status"] == "feasible").any():
        entries.append((ax.plot([], [], "o", color="black", markerfacecolor="white")[0], "not proved optimal"))
    return finish(ax, x, y, entries, short(", ".join(others), 50))


def _method(solution: Solution, ax: Axes) -> Axes:
    """The best so far, up to the answer itself."""
    sign = solution.problem.sign
    answer = {"seconds": solution.seconds, "value": solution.value, "bound": solution.bound}
    steps = [] if solution.details.trace is None else solution.details.trace.to_dict("records")
    trace = pd.DataFrame([*steps, answer], columns=list(answer), dtype=float).replace([np.inf, -np.inf], np.nan)
    trace["value"], trace["bound"] = sign * (sign * trace["value"]).cummin(), sign * (sign * trace["bound"]).cummax()
    trace = _thinned(trace.ffill())
    entries: list[tuple[Artist, str]] = []
    for name, words, colour, style in (("value", "best value", COLOURS[0], "-"), ("bound", "bound", "black", "--")):
        if trace[name].notna().any():
            (line,) = ax.plot(trace["seconds"], trace[name], style, color=colour, drawstyle="steps-post")
            ax.plot(trace["seconds"].iloc[-1], trace[name].iloc[-1], "o", color=colour, markersize=4)
            entries.append((line, words))
    both = trace[["value", "bound"]].dropna().to_numpy()
    if len(both) and (span := np.ptp(both)) > 1e-9 * np.abs(both).max():  # a crude early bound would hide the gap
        ax.set_ylim(both.min() - span / 2, both.max() + span / 2)
    ax.set_xlim(left=0)
    return finish(ax, "seconds", str(solution.problem.objective), entries)


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[np.unique(np.linspace(0, len(table) - 1, min(len(table), _MOST_DRAWN)).round().astype(int))]


def _setting(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
