"""Frontiers."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from riskmdp.errors import ProblemError
from riskmdp.report.plots.style import COLOURS, MARKERS, axes, expect, finish
from riskmdp.solution import Solution
from riskmdp.studies.frontiers import Frontier

_KINDS = {
    "markov": "look-up table (Markov)",
    "deterministic": "look-up table without coins",
    "history": "with memory (history)",
}
_VISIBLE = 0.004  # of the curves' height: a bound closer than this would hide under its curve


def frontier(*curves: Frontier, solution: Solution | None = None, ax: Axes | None = None) -> Axes:
    """One or more frontiers of a problem, such as the Markov and the history one. `solution` marks its limit.

    `curves` come from `frontier`. `ax` is the axes to draw on, or else a new figure is made. Returns the axes.

    >>> ax = rm.plots.frontier(rm.frontier(rm.examples.queue(horizon=3), policy="history"))
    """
    for curve in curves or [None]:
        expect(curve, Frontier, "one or more results of `frontier`")
    first = curves[0]
    if any(curve.axes != first.axes for curve in curves):
        raise ProblemError("Frontiers on one plot must trade the same two things.")
    ax, entries = axes(ax), []
    for position, curve in enumerate(curves):
        across, along = ("limit", "value") if curve.vary == "limit" else ("risk", "mean")
        table = curve.to_frame()
        marker = "" if curve.one_pass and len(table) > 20 else MARKERS[position % len(MARKERS)]
        colour = COLOURS[position % len(COLOURS)]
        (line,) = ax.plot(table[across], table[along], color=colour, marker=marker, markersize=4, linewidth=1.8)
        if curve.vary == "limit":
            entries.append((line, _KINDS[curve.policy]))
        else:
            entries.append((line, f"by {curve.vary}" + f", {_KINDS[curve.policy]}" * (len(curves) > 1)))
            _name_points(ax, table, curve.vary, colour)
    marks = _bound(ax, curves) if first.vary == "limit" else []
    if solution is not None and (point := _place(first, solution)):
        (star,) = ax.plot(*point, "*", color=COLOURS[5], markersize=14, markeredgecolor="white", zorder=5)
        marks.append((star, "this answer"))
    return finish(ax, *first.axes, [*entries, *marks])


def _bound(ax: Axes, curves: tuple[Frontier, ...]) -> list[tuple[Artist, str]]:
    """Every curve's bound holds for all policies, so one is drawn: that which lies closest to its curve."""
    table = min((curve.to_frame() for curve in curves), key=lambda table: table["gap"].fillna(1).max())
    if not (table["value"] - table["bound"]).abs().max() > _VISIBLE * np.ptp(ax.get_ylim()):
        return []
    (line,) = ax.plot(table["limit"], table["bound"], color="black", linestyle=(0, (3, 2)), linewidth=1)
    return [(line, "bound on any policy")]


def _place(curve: Frontier, solution: Solution) -> tuple[float, float] | None:
    if solution.value is None:
        return None
    if curve.vary == "limit":
        limits = (each.limit for each in solution.constraints if f"limit on {each.name}" == curve.axes[0])
        return min(limits, key=lambda limit: abs(limit - curve.stated), default=curve.stated), solution.value
    table = curve.to_frame()
    own = table[table[curve.vary] == curve.stated]
    return (own["risk"].iloc[0], own["mean"].iloc[0]) if len(own) else None


def _name_points(ax: Axes, table: pd.DataFrame, vary: str, colour: str) -> None:
    """Write the setting beside each point that has room. Settings that give one point share a label."""
    table = table[(table["risk"].abs() < np.inf) & (table["mean"].abs() < np.inf)]
    points = table[["risk", "mean"]].to_numpy()
    if not len(points):
        return
    scaled = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9 * np.abs(points).max() + 1e-300)
    rising = np.prod(scaled[-1] - scaled[0]) > 0
    named: list[int] = []
    for index in [0, len(points) - 1, *range(1, len(points) - 1)]:
        if any((np.abs(scaled[index] - scaled[other]) < (0.22, 0.09)).all() for other in named):
            continue
        named.append(index)
        same = table[vary][(np.abs(scaled - scaled[index]) < 1e-6).all(axis=1)]
        same = same.abs() if vary == "weight" else same  # a penalty on a reward has a minus sign
        text = f"{same.min():.3g}" + f" to {same.max():.3g}" * (len(same) > 1)
        left = scaled[index, 0] > 0.7
        above = left == rising  # off the line
        ax.annotate(
            text,
            points[index],
            (-6 if left else 6, 5 if above else -5),
            textcoords="offset points",
            va="bottom" if above else "top",
            ha="right" if left else "left",
            color=colour,
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5},
        )
    ax.margins(0.1)
