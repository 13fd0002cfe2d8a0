"""The policy by stage and state."""

import textwrap
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from riskmdp.arrays import Floats, Integers
from riskmdp.errors import PolicyError
from riskmdp.model.process import NO_ACTION
from riskmdp.policies import MarkovPolicy, Policy
from riskmdp.report.listing import heading
from riskmdp.report.plots.cells import Cells, few, pooled, reached_entries, round_step, table_entries
from riskmdp.report.plots.maps import StateMap
from riskmdp.report.plots.style import COLOURS, IMAGE, LITERAL, VACANT, axes, expect, label_axes, legend, short
from riskmdp.solution import Solution
from riskmdp.text import quote

_HEIGHT, _WIDTH = 480, 900  # of the image, in pixels
_TO_SCALE = 60  # stages; past these, a long run of one rule is drawn shortened
_MOST_DOTS = 300


def policy(source: Solution | MarkovPolicy, *, stage: int | None = None, ax: Axes | None = None) -> Axes:
    """The action at each stage and state. A cell is split by the chances of its actions, and has a dot if it is.

    `source` is a solution or a look-up table. `stage` shows that stage alone. States made of several variables are
    drawn as a heat map of the likeliest action, by default at stage 0. For a policy with memory, pass its solution:
    the chances are then those among the runs that get there, and a heat map pools the stages unless given one.

    `ax` is the axes to draw on, or else a new figure is made. Returns the axes.

    >>> ax = rm.plots.policy(rm.solve(rm.examples.maintenance()))
    """
    expect(source, Solution | MarkovPolicy, "a Solution or a MarkovPolicy")
    drawn, horizon = (source.policy, source.problem.stages) if isinstance(source, Solution) else (source, None)
    if drawn is None:
        raise PolicyError("This solution has no policy to draw.")
    if stage is not None and not (isinstance(stage, Integral) and 0 <= stage < (horizon or np.inf)):
        last = f" to {horizon - 1}" if horizon else ""
        raise PolicyError(f"stage must be a whole number from 0{last}, not {quote(stage)}.")
    is_map = len(drawn.states.variables) > 1
    if isinstance(drawn, MarkovPolicy):
        stage = 0 if stage is None and is_map and len(drawn.rules) > 1 else stage
        rules = drawn.rules[:horizon] if stage is None else [drawn.rules[min(stage, len(drawn.rules) - 1)]]
        stages = list(table_entries(drawn, rules))
        end, endless = horizon or len(stages) + max(len(stages) // 5, 1), horizon is None
    else:
        assert isinstance(source, Solution)
        reached = reached_entries(source.problem, drawn)
        stages = list(reached if stage is None else islice(reached, stage, stage + 1))
        end, endless = len(stages), False
    if not any(len(entries.state) for entries in stages):
        raise PolicyError("This policy takes no decision, so there is nothing to draw.")

    ax, where = axes(ax), [] if stage is None else [f"stage {stage}"]
    if is_map:
        start = int(source.problem.reduction.start().argmax()) if isinstance(source, Solution) else 0
        grid = StateMap.of(drawn.states, pooled(stages), start)
        shades, where = Shades.of(np.unique(grid.action[grid.action != NO_ACTION])), [*where, *grid.held]
        dots, vacant = grid.draw(ax, shades.by_action(len(drawn.actions))), bool((grid.action == NO_ACTION).any())
    else:
        cells = Cells.of(drawn, stages, end, most_rows=300 if len(stages) == 1 else 80)
        shades, vacant = Shades.of(cells.actions, cells.share.shape[2]), not cells.share.any(axis=2).all()
        colours = shades.colours
        dots = (
            _by_state(ax, drawn, cells, colours) if len(stages) == 1 else _by_stage(ax, drawn, cells, colours, endless)
        )
    if where:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{textwrap.fill('at ' + ', '.join(where), 50, max_lines=2)}", **LITERAL)
    _key(ax, drawn, shades, dots, vacant)
    return ax


class Shades(NamedTuple):
    """The colours of the actions in use. Where they are fewer, neighbouring actions share one."""

    actions: Integers
    colours: Floats

    @classmethod
    def of(cls, actions: Integers, shades: int | None = None) -> "Shades":
        shades = shades or len(actions)
        few_enough = shades <= len(COLOURS)
        return cls(
            actions, to_rgba_array(COLOURS[:shades]) if few_enough else colormaps["viridis"](np.linspace(0, 1, shades))
        )

    def by_action(self, actions: int) -> Floats:
        colours = np.zeros((actions, 4))
        colours[self.actions] = self.colours
        return colours


def _by_state(ax: Axes, policy: Policy, cells: Cells, colours: Floats) -> tuple[Floats, Floats]:
    """One rule for every stage: a bar for each state."""
    rows = len(cells.first_state)
    ax.imshow(_stacked(cells.share[:, 0], colours, 200).swapaxes(0, 1), extent=(0, rows, 0, 1), **IMAGE)
    names = _state_names(policy, cells)
    room = 50 // (max(map(len, names)) + 2)
    slanted = rows > room and not _are_counts(names)
    shown = few(rows, 20 if slanted else room)
    turn: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    ax.set_xticks(np.add(shown, 0.5), [names[row] for row in shown], **LITERAL, **turn)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if rows <= 40:
        ax.vlines(range(1, rows), 0, 1, color="white", linewidth=1)
    label_axes(ax, _state_axis(policy, cells), "share")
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
    ax.imshow(image[:, pixels], extent=(0, edges[-1], 0, rows), **IMAGE)
    if rows <= 30:
        ax.hlines(range(1, rows), 0, edges[-1], color="white", linewidth=1)
    shortened = np.flatnonzero(widths < lengths)
    for column in shortened[:: -(-len(shortened) // 12) or 1]:
        ax.axvline(edges[column] + widths[column] / 2, color="white", linewidth=2, linestyle=(0, (1.5, 1.5)))
    ax.set_xticks(*_stage_ticks(cells, edges, endless))
    names = _state_names(policy, cells)
    shown = few(rows, 12 if _are_counts(names) else 20)  # a name that is left out cannot be guessed
    size: dict[str, Any] = {"fontsize": "x-small"} if len(shown) > 12 else {}
    ax.set_yticks(np.add(shown, 0.5), [names[row] for row in shown], **LITERAL, **size)
    label_axes(
        ax, "stage" + " (dotted: a long run of one rule, shortened)" * bool(len(shortened)), _state_axis(policy, cells)
    )
    row, column = np.nonzero(cells.mixed)
    return edges[column] + widths[column] / 2, row.astype(float) + 0.5


def _stacked(share: Floats, colours: Floats, height: int) -> Floats:
    """(..., height, 4): each cell as a column of pixels, given to the shades by their shares."""
    passed = (np.cumsum(share, axis=-1)[..., None, :] < (np.arange(height)[:, None] + 0.5) / height).sum(axis=-1)
    return np.asarray(np.vstack([colours, VACANT])[passed])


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


def _state_axis(policy: Policy, cells: Cells) -> str:
    name = heading(policy.states, "state")
    return name if len(cells.first_state) == len(cells.states) else f"{name}, in groups of {cells.first_state[1]:,}"


def _key(ax: Axes, policy: Policy, shades: Shades, dots: tuple[Floats, Floats], vacant: bool) -> None:
    entries: list[tuple[Artist, str]] = []
    names = [short(policy.actions[action]) for action in shades.actions.tolist()]
    colours, title = shades.colours, short(heading(policy.actions, "action"), 40)
    if len(colours) <= len(COLOURS):
        entries += [(Patch(color=tuple(colour)), name) for colour, name in zip(colours, names, strict=True)]
    else:
        bar = ax.figure.colorbar(ScalarMappable(Normalize(0, len(names)), ListedColormap(colours)), ax=ax)
        bar.set_label(title, **LITERAL)
        shown = few(len(names), 10)
        bar.set_ticks([action + 0.5 for action in shown], labels=[names[action] for action in shown], **LITERAL)
    title *= bool(entries)
    if len(dots[0]) and isinstance(policy, MarkovPolicy):
        size = 5 if len(dots[0]) <= _MOST_DOTS else 2
        (line,) = ax.plot(*dots, "o", color="white", markeredgecolor="black", markersize=size, markeredgewidth=size / 6)
        line.set_rasterized(len(dots[0]) > _MOST_DOTS)
        entries.append((line, "random"))
    if vacant:
        entries.append((Patch(color=VACANT), "none" if isinstance(policy, MarkovPolicy) else "not reached"))
    legend(ax, entries, title)
