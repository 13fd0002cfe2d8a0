"""The price of simplicity."""

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from riskmdp.errors import ProblemError
from riskmdp.report.plots.style import COLOURS, axes, expect, finish
from riskmdp.solution import Solution


def simplicity(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The value of the best rule found against its number of leaves, and the bound on every policy.

    `solution` comes from `simplify`.

    `ax` is the axes to draw on, or else a new figure is made. Returns the axes.

    >>> ax = rm.plots.simplicity(rm.simplify(rm.examples.maintenance(), leaves=2))
    """
    expect(solution, Solution, "the result of `simplify`")
    curve = solution.details.simplicity
    if curve is None or curve.empty:
        raise ProblemError("This plot takes a solution in which `simplify` found a rule.")
    ax = axes(ax)
    (line,) = ax.plot(curve["leaves"], curve["value"], color=COLOURS[0], marker="o", markersize=4, linewidth=1.8)
    entries: list[tuple[Artist, str]] = [(line, "best rule found")]
    if solution.bound is not None:
        bound = ax.axhline(solution.bound, color="black", linestyle=(0, (3, 2)), linewidth=1)
        entries.append((bound, "bound on any policy"))
    ax.set_xlim(curve["leaves"].min() - 0.5, curve["leaves"].max() + 0.5)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    return finish(ax, "leaves", str(solution.problem.objective), entries)
