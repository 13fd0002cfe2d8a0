"""A policy over several state variables, as a heat map.

Two variables are the axes. With more, each axis has blocks: one variable picks the block, and another runs within it.
Any that are left over are held at one value. Those on which the action depends most are shown most finely.
"""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from riskmdp.arrays import Flags, Floats, Integers
from riskmdp.labels import Labels
from riskmdp.model.process import NO_ACTION
from riskmdp.policies.features import Feature
from riskmdp.report.plots.cells import StageChances, few
from riskmdp.report.plots.style import IMAGE, LITERAL, VACANT, label_axes, short

_MOST_CELLS, _MOST_BLOCKS = 400, 12  # along an axis


@dataclass(frozen=True, eq=False)
class StateMap:
    """Each axis has its variables, the one that picks the block first."""

    across: list[Feature]
    along: list[Feature]
    held: list[str]  # in words
    action: Integers  # (along, across): the likeliest, or NO_ACTION
    mixed: Flags  # likewise: whether there are others

    @classmethod
    def of(cls, states: Labels, entries: StageChances, start: int) -> "StateMap":
        """Variables that are left over keep the values that they have in the state `start`."""
        variables = [Feature.of(name, values) for name, values in states.variables.items()]
        order = np.argsort(entries.chance, kind="stable")
        action = np.full(len(states), NO_ACTION)
        action[entries.state[order]] = entries.action[order]
        state = np.zeros([len(each.values) for each in variables], int)
        state[tuple(each.rank[0] for each in variables)] = np.arange(len(states))

        ranked = sorted(range(state.ndim), key=lambda axis: -_changes(action[state], axis))
        across, along = ([axis] for axis in sorted(ranked[:2]))
        rest = ranked[2:]
        for shown in (across, along):
            most = min(_MOST_BLOCKS, _MOST_CELLS // state.shape[shown[0]])
            if (outer := next((axis for axis in rest if 1 < state.shape[axis] <= most), None)) is not None:
                shown.insert(0, rest.pop(rest.index(outer)))
        fixed = [int(variables[axis].rank[0, start]) for axis in rest]
        cells = state.transpose([*rest, *along, *across])[tuple(fixed)]
        cells = cells.reshape(int(np.prod(cells.shape[: len(along)])), -1)
        held = [f"{short(variables[x].name)} {short(variables[x].values[y])}" for x, y in zip(rest, fixed, strict=True)]
        mixed = np.bincount(entries.state, minlength=len(states)) > 1
        return cls([variables[x] for x in across], [variables[x] for x in along], held, action[cells], mixed[cells])

    def draw(self, ax: Axes, colours: Floats) -> tuple[Floats, Floats]:
        """`colours` are by action. Returns the places where the action is drawn at random."""
        rows, columns = self.action.shape
        sample = self.action[:: -(-rows // (2 * _MOST_CELLS)), :: -(-columns // (2 * _MOST_CELLS))]
        ax.imshow(np.vstack([colours, VACANT])[sample], extent=(0, columns, 0, rows), **IMAGE)
        for variables, axis, line in ((self.across, ax.xaxis, ax.axvline), (self.along, ax.yaxis, ax.axhline)):
            names = [short(value, 12) for value in variables[0].values.tolist()]
            width = len(variables[1].values) if len(variables) > 1 else 1
            shown = few(len(names), min(50 // (max(map(len, names)) + 2), 12) if axis is ax.xaxis else 12)
            axis.set_ticks([(place + 0.5) * width for place in shown], [names[place] for place in shown], **LITERAL)
            for block in range(1, len(names) if width > 1 else 0):
                line(block * width, color="white", linewidth=1.2)
        label_axes(ax, _title(self.across), _title(self.along))
        row, column = np.nonzero(self.mixed)
        return column.astype(float) + 0.5, row.astype(float) + 0.5


def _changes(grid: Integers, axis: int) -> float:
    """How often the action changes along a line of states in this direction."""
    return float((np.diff(grid, axis=axis) != 0).sum(axis=axis).mean())


def _title(variables: list[Feature]) -> str:
    if len(variables) == 1:
        return short(variables[0].name, 40)
    outer, inner = variables
    ends = f"{short(inner.values[0], 12)} to {short(inner.values[-1], 12)}"
    return f"{short(outer.name)} (in each block, {short(inner.name)} from {ends})"
