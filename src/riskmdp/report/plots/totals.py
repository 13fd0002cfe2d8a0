"""The distribution of the total."""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from riskmdp.arrays import Floats
from riskmdp.criteria import Criterion, Term
from riskmdp.criteria.signals import Signal
from riskmdp.errors import PolicyError
from riskmdp.evaluation import Distribution, evaluate
from riskmdp.policies.given import PolicyLike
from riskmdp.problem import Problem
from riskmdp.report.plots.style import COLOURS, axes, expect, finish
from riskmdp.solution import Solution
from riskmdp.solving import solve
from riskmdp.studies.neutral import neutral_problem

_RAREST = 1e-3  # the chance at the foot of the plot, unless the problem's tail is smaller
_STEPS = 300
_WIDE, _MOST_WIDE = 0.03, 2_000  # of the spread, past which a group of runs is not drawn as one total; and how many
_LOOKS = ((COLOURS[0], "-", 11), (COLOURS[1], (0, (4, 1.5)), 6))  # the second mean may lie on the first


def distribution(
    solution: Solution,
    *,
    of: Signal | Criterion | None = None,
    versus: PolicyLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The chance of a total worse than each level, beside the risk-neutral policy's, or that of `versus`.

    `of` is a cost or a reward: by default, the first that the problem names.

    `solution` has the policy. `ax` is the axes to draw on, or else a new figure is made. Returns the axes.

    >>> ax = rm.plots.distribution(rm.solve(rm.examples.two_stage()))
    """
    expect(solution, Solution, "a Solution")
    if solution.policy is None:
        raise PolicyError("This solution has no policy, so it has no distribution.")
    problem = solution.problem
    totals = {"this policy": evaluate(problem, solution.policy).distribution(of)}
    if versus is not None:
        totals["the other policy"] = evaluate(problem, versus).distribution(of)
    elif (means := neutral_problem(problem)) and (neutral := solve(means).policy):
        totals["risk-neutral"] = evaluate(problem, neutral).distribution(of)
    return draw_totals(totals, total_term(problem, of), ax)


def total_term(problem: Problem, of: Signal | Criterion | None = None) -> Term:
    terms = problem.terms if of is None else (of.mean() if isinstance(of, Signal) else of).terms
    return next(term for term in terms if term.measure.is_of_total)


def draw_totals(totals: Mapping[str, Distribution], term: Term, ax: Axes | None) -> Axes:
    """The scale of chances is logarithmic, since policies differ most in their rare outcomes."""
    ax, rarest = axes(ax), min(_RAREST, term.tail / 10)
    entries: list[tuple[Artist, str]] = []
    for (name, each), (colour, style, size) in zip(totals.items(), _LOOKS, strict=False):
        levels, masses = _spread_out(each)
        worst_first = np.argsort(-term.side * levels)
        levels, chances = levels[worst_first], np.cumsum(masses[worst_first])
        wanted = np.append(np.geomspace(rarest, 1, _STEPS), np.linspace(rarest, 0.9999, _STEPS))
        kept = np.unique(np.searchsorted(chances, wanted * (1 - 1e-9)).clip(max=len(levels) - 1))
        x, y = np.append(levels[kept[0]], levels[kept]), np.append(rarest, chances[kept])
        (line,) = ax.plot(x, y, drawstyle="steps-post", color=colour, linestyle=style, linewidth=1.8)
        ax.plot(each.mean, 0, "^", color=colour, markersize=size, transform=ax.get_xaxis_transform(), clip_on=False)
        entries.append((line, f"{name} (▲ mean {each.mean:.4g})"))
    ax.set_yscale("log")
    ax.set_ylim(rarest, 1.25)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda chance, _: f"{100 * chance:g}%"))
    ax.yaxis.set_minor_locator(NullLocator())
    signal = " + ".join(term.columns)
    total = signal if signal.casefold().startswith("total") else f"total {signal}"
    return finish(ax, total, f"chance of this much or {'more' if term.side > 0 else 'less'}", entries)


def _spread_out(distribution: Distribution) -> tuple[Floats, Floats]:
    """Totals and their chances. On a large model a group of runs can be wide, and its mean alone would hide the tail.

    Such a group is drawn as the beta distribution that has its mean, its variance and its two ends.
    """
    from scipy.special import betaincinv

    totals, chances, lows, highs = (getattr(distribution, x) for x in ("totals", "probabilities", "lows", "highs"))
    is_wide = (distribution.variances > (_WIDE * distribution.spread) ** 2) & np.isfinite(highs - lows)
    wide = np.flatnonzero(is_wide & (lows < totals) & (totals < highs))
    wide = wide[np.argsort(-chances[wide])[:_MOST_WIDE]]
    low, width = lows[wide, None], (highs - lows)[wide, None]
    mean, variance = (totals[wide, None] - low) / width, distribution.variances[wide, None] / width / width
    size = np.maximum(mean * (1 - mean) / variance - 1, 1e-3)
    edges = (1 + np.tanh(np.linspace(-5, 5, 101))) / 2  # finer toward both ends
    places = low + width * betaincinv(mean * size, (1 - mean) * size, (edges[1:] + edges[:-1]) / 2)
    masses = chances[wide, None] * np.diff(edges) / np.ptp(edges)
    return np.append(np.delete(totals, wide), places), np.append(np.delete(chances, wide), masses)
