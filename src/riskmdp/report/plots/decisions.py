"""The policy by stage and state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from riskmdp.arrays import Floats
from riskmdp.errors import PolicyError
from riskmdp.policies import MarkovPolicy, Policy
from riskmdp.report.plots.cells import Cells, reached_entries, round_step, table_entries
from riskmdp.report.plots.style import COLOURS, LITERAL, axes, expect, label_axes, legend, short
from riskmdp.solution import Solution

_HEIGHT, _WIDTH = 480, 900  # of the image, in pixels
_TO_SCALE = 60  # stages; past these, a long run of one rule is drawn shortened
_MOST_DOTS = 300
_IMAGE: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "none"}


def policy(source: Solution | MarkovPolicy, *, ax: Axes | None = None) -> Axes:
    """The action at each stage and state. A cell is split by the chances of its actions, and has a dot if it is.

    For a policy with memory, pass its solution: the chances are then those among the runs that get there.
    """
    expect(source, Solution | MarkovPolicy, "a Solution or a MarkovPolicy")
    drawn, horizon = (source.policy, source.problem.stages) if isinstance(source, Solution) else (source, None)
    if drawn is None:
        raise PolicyError("This solution has no policy to draw.")
    if isinstance(drawn, MarkovPolicy):
        stages = list(table_entries(drawn))[:horizon]
        end, endless = horizon or len(stages) + max(len(stages) // 5, 1), horizon is None
    else:
        assert isinstance(source, Solution)
        stages = list(reached_entries(source.problem, drawn))
        end, endless = len(stages), False
    if not any(len(entries.state) for entries in stages):
        raise PolicyError("This policy takes no decision, so there is nothing to draw.")

    ax, stationary = axes(ax), len(stages) == 1
    cells = Cells.of(drawn, stages, end, most_rows=300 if stationary else 80)
    shades = cells.share.shape[2]
    colours = (
        to_rgba_array(COLOURS[:shades]) if shades <= len(COLOURS) else colormaps["viridis"](np.linspace(0, 1, shades))
    )
    dots = _by_state(ax, drawn, cells, colours) if stationary else _by_stage(ax, drawn, cells, colours, endless)
    _key(ax, drawn, cells, colours, dots)
    return ax


def _by_state(ax: Axes, policy: Policy, cells: Cells, colours: Floats) -> tuple[Floats, Floats]:
    """One rule for every stage: a bar for each state."""
    rows = len(cells.first_state)
    ax.imshow(_stacked(cells.share[:, 0], colours, 200).swapaxes(0, 1), extent=(0, rows, 0, 1), **_IMAGE)
    names = _state_names(policy, cells)
    room = 50 // (max(map(len, names)) + 2)
    slanted = rows > room and not _are_counts(names)
    shown = _few(rows, 20 if slanted else room)
    turn: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    ax.set_xticks(np.add(shown, 0.5), [names[row] for row in shown], **LITERAL, **turn)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if rows <= 40:
        ax.vlines(range(1, rows), 0, 1, color="white", linewidth=1)
    label_axes(ax, _state_axis(cells), "share")
    split = bool((cells.share.max(axis=2) < 1).any())
    ax.yaxis.set_visible(split)
    ax.spines["left"].set_visible(split)
    return np.flatnonzero(cells.mixed[:, 0]).astype(float) + 0.5, np.full(cells.mixed.sum(), 0.5)


def _by_stage(ax: Axes, policy: Policy, cells: Cells, colours: Floats, endless: bool) -> tuple[Floats, Floats]:
    rows, lengths = len(cells.first_state), np.array([stop - first for first, stop in cells.stages])
    widths = _widths(lengths)
    edges = np.append(0, np.cumsum(widths))
    image = _stacked(cells.share, colours, _HEIGHT // rows).swapaxes(1, 2).reshape(-1, len(widths), 4)
    pixels = np.searchsorted(edges, (np.arange(_WIDTH) + 0.5) * edges[-1] / _WIDTH) - 1
    ax.imshow(image[:, pixels], extent=(0, edges[-1], 0, rows), **_IMAGE)
    if rows <= 30:
        ax.hlines(range(1, rows), 0, edges[-1], color="white", linewidth=1)
    shortened = np.flatnonzero(widths < lengths)
    for column in shortened[:: -(-len(shortened) // 12) or 1]:
        ax.axvline(edges[column] + widths[column] / 2, color="white", linewidth=2, linestyle=(0, (1.5, 1.5)))
    ax.set_xticks(*_stage_ticks(cells, edges, endless))
    names = _state_names(policy, cells)
    shown = _few(rows, 12 if _are_counts(names) else 20)  # a name that is left out cannot be guessed
    size: dict[str, Any] = {"fontsize": "x-small"} if len(shown) > 12 else {}
    ax.set_yticks(np.add(shown, 0.5), [names[row] for row in shown], **LITERAL, **size)
    label_axes(ax, "stage" + " (dotted: a long run of one rule, shortened)" * bool(len(shortened)), _state_axis(cells))
    row, column = np.nonzero(cells.mixed)
    return edges[column] + widths[column] / 2, row.astype(float) + 0.5


def _stacked(share: Floats, colours: Floats, height: int) -> Floats:
    """(..., height, 4): each cell as a column of pixels, given to the shades by their shares."""
    passed = (np.cumsum(share, axis=-1)[..., None, :] < (np.arange(height)[:, None] + 0.5) / height).sum(axis=-1)
    return np.asarray(np.vstack([colours, (0.93, 0.93, 0.93, 1)])[passed])


def _widths(lengths: Floats) -> Floats:
    """To scale, but that no run of one rule crowds out the stages where the policy changes."""
    if lengths.sum() <= _TO_SCALE or len(lengths) == 1:
        return lengths
    widest = max(len(lengths) // 3, 4 * int(np.quantile(lengths, 0.4, method="lower")), 6)
    return np.where(lengths > 2 * widest, widest, lengths)


def _stage_ticks(cells: Cells, edges: Floats, endless: bool) -> tuple[list[float], list[str]]:
    """The first and last stages, the start of each long run, then round numbers, wherever there is room."""
    places: dict[int, float] = {}
    last = cells.stages[-1][1] - 1
    for (first, stop), left, right in zip(cells.stages, edges, edges[1:], strict=False):
        whole = right - left == stop - first and not (endless and stop > last)
        inside = range(first, stop, max((stop - first) // 1000, 1)) if whole else [first]
        places |= {stage: left + stage - first + 0.5 for stage in inside} | {stop - 1: right - 0.5}
    runs = sorted(cells.stages, key=lambda run: run[0] - run[1])[:3]
    wanted = [0, last, *(first for first, stop in runs if stop - first > _TO_SCALE / 2 or (endless and stop > last))]
    step = round_step(edges[-1] / 11)
    kept: list[int] = []
    for stage in [*wanted, *(stage for stage in places if stage % step == 0)]:
        if all(
            abs(places[stage] - places[other]) >= edges[-1] * 0.02 * (len(str(max(stage, other))) + 1.5)
            for other in kept
        ):
            kept.append(stage)
    kept.sort()
    return [places[stage] for stage in kept], ["later" if endless and stage == last else str(stage) for stage in kept]


def _state_names(policy: Policy, cells: Cells) -> list[str]:
    return [short(policy.states[state], 18) for state in cells.states[cells.first_state].tolist()]


def _are_counts(names: list[str]) -> bool:
    return all(name.lstrip("-").isdecimal() for name in names)


def _state_axis(cells: Cells) -> str:
    return "state" if len(cells.first_state) == len(cells.states) else f"state, in groups of {cells.first_state[1]:,}"


def _few(size: int, most: int) -> Sequence[int]:
    return range(0, size, round_step(size / most))


def _key(ax: Axes, policy: Policy, cells: Cells, colours: Floats, dots: tuple[Floats, Floats]) -> None:
    entries: list[tuple[Artist, str]] = []
    names = [short(policy.actions[action]) for action in cells.actions.tolist()]
    if len(colours) <= len(COLOURS):
        entries += [(Patch(color=tuple(colour)), name) for colour, name in zip(colours, names, strict=True)]
    else:
        bar = ax.figure.colorbar(
            ScalarMappable(Normalize(0, len(names)), ListedColormap(colours)), ax=ax, label="action"
        )
        shown = _few(len(names), 10)
        bar.set_ticks([action + 0.5 for action in shown], labels=[names[action] for action in shown], **LITERAL)
    title = "action" * bool(entries)
    if len(dots[0]) and isinstance(policy, MarkovPolicy):
        size = 5 if len(dots[0]) <= _MOST_DOTS else 2
        (line,) = ax.plot(*dots, "o", color="white", markeredgecolor="black", markersize=size, markeredgewidth=size / 6)
        line.set_rasterized(len(dots[0]) > _MOST_DOTS)
        entries.append((line, "random"))
    if not cells.share.any(axis=2).all():
        entries.append((Patch(color="0.93"), "none" if isinstance(policy, MarkovPolicy) else "not reached"))
    if entries:
        legend(ax, entries, title)
