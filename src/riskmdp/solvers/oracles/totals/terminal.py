"""The losses at the last stage, as curves on a grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.kernels.totals import Curves, Shape, curves_of
from riskmdp.measures.losses import Ends, Minorant
from riskmdp.numerics.tolerances import EPSILON
from riskmdp.reductions.blend import Risk
from riskmdp.solvers.oracles.totals.oracle import TooLargeError
from riskmdp.solvers.oracles.totals.ruler import Ruler

_FARTHEST = 32  # usual spreads: a convex loss goes on straight past a kink that is further than this from another
_STEEPEST = 16.0  # an exponent, past which the rounding of a curve's largest values would swamp the others
_LARGEST_CELL = 2.0**48


@dataclass(frozen=True, eq=False)
class Terminal:
    ruler: Ruler
    usual: tuple[float, float]  # the total's mean and spread
    spreads: float  # how far a curved loss is followed
    reach: Floats  # (states, 2): the cells that matter
    between_nodes: bool  # whether a curve will be read between its nodes, and so must lie below the loss there too

    def curves(
        self, losses: Sequence[tuple[float, Risk, Minorant]], rest: Ends, plus: Floats, shape: Shape
    ) -> tuple[Curves, Shape]:
        """By state, the weighted losses of the total so far and the `rest`, `plus` a number; and their slopes."""
        kinds, which = np.unique(np.column_stack([*rest, plus]), axis=0, return_inverse=True)
        rest, ruler = Ends(*(kinds[:, [column]] + self.ruler.offset for column in range(3))), self.ruler
        nodes = self._nodes(losses, rest, shape.room)
        table, left, right = np.repeat(kinds[:, [3]], nodes.shape[1], axis=1), 0.0, 0.0
        floors = np.repeat(kinds[:, [3]], 2, axis=1)
        for weight, risk, minorant in losses:

            def loss(cells: Floats, risk: Risk = risk, minorant: Minorant = minorant) -> Floats:
                return ruler.blend.loss(risk, minorant, Ends(*(each + ruler.width * cells for each in rest)))

            kinks = np.hstack([(risk.side * np.array(minorant.kinks) - each) / ruler.width for each in rest])
            with np.errstate(over="ignore", invalid="ignore"):
                values = _below(loss, nodes, kinks, minorant, ruler.width) if self.between_nodes else loss(nodes)
                points = nodes
                slopes = _slope(loss(nodes[:, :2]), 1), _slope(loss(nodes[:, -2:]), -1)
                table, left, right = table + weight * values, left + weight * slopes[0], right + weight * slopes[1]
                if self.between_nodes and minorant.convex and not minorant.curved:  # it has no dips of its own
                    points = np.hstack([nodes, np.clip(kinks, nodes[:, :1], nodes[:, -1:])])
                    values = loss(points)
                lowest = np.column_stack([(values - slope * points).min(axis=1) for slope in slopes])
                floors += weight * lowest if slopes[0] <= slopes[1] else -np.inf
        if not (np.isfinite(table).all() and math.isfinite(left + right)):
            raise TooLargeError
        shape = shape._replace(left=left, right=right)
        curves, which = curves_of(nodes[:, 0], table, floors, shape), which.ravel()
        heads = curves.first[which], curves.begin[which], curves.length[which], curves.floors[which]
        return Curves(*heads, curves.values, curves.bends), shape

    def _nodes(self, losses: Sequence[tuple[float, Risk, Minorant]], rest: Ends, room: float) -> Floats:
        """(curves, count): past them, each loss is straight, or convex, or out of reach."""
        spans = [risk.side * self._span(risk, minorant) for _, risk, minorant in losses] or [np.array(self.usual[:1])]
        totals, (least, most) = np.concatenate(spans), (self.reach[:, 0].min(), self.reach[:, 1].max())
        with np.errstate(over="ignore", invalid="ignore"):
            first = np.floor(np.clip((totals.min() - rest.high) / self.ruler.width, least, most)) - 2
            last = np.ceil(np.clip((totals.max() - rest.low) / self.ruler.width, least, most)) + 2
            count = float((last - first).max()) + 1
        if not (count * len(first) <= room / 8 and np.abs(first).max() < _LARGEST_CELL):
            raise TooLargeError
        return np.asarray(first + np.arange(count))

    def _span(self, risk: Risk, minorant: Minorant) -> Floats:
        """Totals that the nodes must cover, on the risk's own side."""
        mean, spread = risk.side * self.usual[0], self.usual[1]
        kinks = np.array(minorant.kinks if len(minorant.kinks) else [mean])
        if not minorant.convex and not minorant.curved:
            return kinks
        nearest = kinks[np.abs(kinks - mean).argmin()]
        if minorant.curved:
            steep = kinks.max() + _STEEPEST / minorant.steepness if minorant.steepness else math.inf
            around = np.add.outer([mean, nearest], self.spreads * spread * np.array([-1, 1])).ravel()
            kinks = np.minimum(np.append(kinks, around), steep)
        return np.asarray(np.clip(kinks, nearest - _FARTHEST * spread, nearest + _FARTHEST * spread))


def _slope(pairs: Floats, side: int) -> float:
    """From values at two nodes (curves, 2): a slope that keeps every curve's line below it, to the left for side 1."""
    rise = pairs[:, 1] - pairs[:, 0]
    return side * float((side * rise + 4 * EPSILON * np.abs(pairs).max(axis=1) * (rise != 0)).max())


def _below(
    function: Callable[[Floats], Floats], nodes: Floats, kinks: Floats, minorant: Minorant, width: float
) -> Floats:
    """Values at the nodes (curves, count) whose chords lie below a function that has these kinks (curves, any).

    It has no jumps, so a chord passes highest above it at a kink. Where the function is curved it is convex,
    and the chord then passes above it by at most twice as much as it does in the middle. A steep one may be cut off
    within a cell, short of overflow, and so not be convex. But it is monotone, and the cell's whole rise serves.
    """
    values = function(nodes)
    above = np.zeros((len(nodes), nodes.shape[1] + 1))  # by cell, with one more on each side
    if minorant.steepness * width > _STEEPEST:
        above[:, 1:-1] = np.abs(np.diff(values))
    elif minorant.curved:
        above[:, 1:-1] = values[:, :-1] + values[:, 1:] - 2 * function(nodes[:, :-1] + 0.5)
    elif kinks.size:
        curve, place = np.arange(len(nodes))[:, None], np.clip(kinks - nodes[:, :1], 0, nodes.shape[1] - 1)
        cell = np.minimum(place.astype(np.int64), nodes.shape[1] - 2)
        left, right = values[curve, cell], values[curve, cell + 1]
        gap = left + (place - cell) * (right - left) - function(nodes[:, :1] + place)
        np.maximum.at(above, (curve, cell + 1), gap)
    return np.asarray(values - np.maximum(np.maximum(above[:, :-1], above[:, 1:]), 0))
