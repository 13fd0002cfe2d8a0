"""The recursion on states and one total, which is kept on a grid.

The bound's pass shifts each curve by the true step, and lowers it by what interpolation may add: an error of second
order in the width. Where a loss has a jump, it rounds each step down instead, and allows for what that drops. The
policy's pass rounds each step as the policy itself will. On a lattice the two are one pass, which is exact.

The grids in `oracles.weights` are of running products, in which a value is concave and homogeneous. A value is neither
in a total, so their interpolation would prove nothing here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Floats
from riskmdp.channels import Channel
from riskmdp.kernels.totals import ChoiceSteps, Curves, Shape, expect
from riskmdp.measures.losses import Ends, Minorant
from riskmdp.model.process import Stage
from riskmdp.numerics.tolerances import EPSILON, ON_A_NODE
from riskmdp.policies import Policy
from riskmdp.policies.tallies import DOWN, NEAREST, UP, Tallying
from riskmdp.policies.totals import TotalsPolicy
from riskmdp.reductions.blend import Blend, Risk
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.totals.curves import Ranges, Sweep
from riskmdp.solvers.oracles.totals.lattice import Lattice, lattice_of
from riskmdp.solvers.oracles.totals.oracle import Candidate, Oracle, Priced, Room, Sliding, TooLargeError
from riskmdp.solvers.oracles.totals.outlook import Onward, Outlook
from riskmdp.solvers.oracles.totals.ruler import Ruler
from riskmdp.solvers.oracles.totals.steering import Steering
from riskmdp.solvers.oracles.totals.terminal import Terminal

_SLIDE = 1e4  # usual spreads: how far a threshold may slide, in one pass
_MOST_PARTS = 15  # of a cell; `Ranges` leaves room for 64
_NARROWEST = 2.0**-44  # a width, against the size of the totals


class Pass(NamedTuple):
    """The least weighted sum, by the first cell. It is straight between those listed."""

    cells: Floats
    values: Floats
    ranges: Sequence[Ranges]  # by stage, if they were kept


class WeightedSum(NamedTuple):
    weights: Floats  # by row
    minorants: Sequence[Minorant]  # by risk
    margin: float  # the first cells that matter are from −margin to margin


@dataclass(eq=False)
class Grid(Oracle):
    """It keeps the first axis. A loss on any other counts by something below it: a mean, or its least value."""

    lattice: Lattice
    width: float
    precision: float  # the share of the weighted sum that narrowing the curves may give away
    spreads: float = 4.0  # how far a curved loss is followed
    _largest: Room = field(default=Room(1, 1), init=False)  # what a pass has taken
    _seconds: float = field(default=0.0, init=False)  # of the latest pricing

    @staticmethod
    def suits(blend: Blend) -> bool:
        fades = blend.horizon is not None or blend.discount < 1
        return fades and blend.axes[0].scale is not None and all(x.loss.fits_a_grid for x in blend.risks if not x.axis)

    @classmethod
    def first(cls, outlook: Outlook, room: Room, bracket: Bracket, coarser: float = 1.0) -> "Grid":
        """Coarse enough to be quick, with an error of a few hundredths of the spread."""
        blend, total = outlook.blend, outlook.blend.axes[0].channel
        stages = min(blend.horizon or math.inf, 1 / (1 - total.discount) if total.discount < 1 else math.inf)
        clock.check(clock.AN_OUTCOME * len(total.drawn))
        grid = cls(outlook, room, bracket, lattice_of(blend.process, total, blend.horizon), math.inf, bracket.tolerance)
        width = coarser * 0.3 * outlook.usual[0][1] / math.sqrt(max(stages, 16))
        return replace(grid, width=grid._fitted(width, 0.0 if coarser == 1 else width))

    def finer(self, shrink: float) -> "Grid | None":
        if self._ruler.is_exact and not any(each.curved for each in self.blend.within(self.blend.box)):
            return replace(self, precision=self.precision / 1e3) if self.precision > 1e-13 else None
        growth = min(self.room.work / self._largest.work, self.room.cells / self._largest.cells / 1.5)
        if self.bracket.time_limit is not None:  # under limits, a resolution takes several passes
            left = (self.bracket.time_limit - self.bracket.seconds) / (3 if len(self.blend.limits) else 1.1)
            growth = min(growth, left / max(self._seconds, 1e-3))
        wanted = self.width * min(max(shrink if self._jumps else shrink ** (1 / 1.8), 1 / 12), 0.7)
        width, (mean, spread) = self._fitted(wanted, self.width / max(growth, 1)), self.outlook.usual[0]
        if not _NARROWEST * (abs(mean) + spread) < width < self.width / 1.15:
            return None
        return replace(self, width=width, precision=self.precision / 2, spreads=min(self.spreads + 1, 12))

    def keeps(self, axis: int) -> bool:
        return axis == 0

    def totals_within(self, axis: int, low: float, high: float) -> tuple[float, float] | None:
        ruler = self._ruler
        if axis or not ruler.is_exact or max(abs(low), abs(high)) > 1e9 * self.width:
            return low, high
        first, last = math.ceil(ruler.cell(low) - 10 * ON_A_NODE), math.floor(ruler.cell(high) + 10 * ON_A_NODE)
        return (ruler.level(first), ruler.level(last)) if first <= last else None

    def drift(self, axis: int) -> float:
        if axis or self._ruler.is_exact or not self._jumps:
            return 0.0
        return float(np.max(self._ends.high - self._ends.low)) + self.width

    def describe(self) -> str:
        kept = f"The total was kept on a grid of {self.width:.3g}, and the bound allows for that."
        if self._ruler.is_exact:
            kept = f"The total lies on a lattice of {self.width:.6g}, so the recursion on it is exact."
        return kept + " The other totals do not fit beside it, and count only by their means." * bool(self._others)

    def least(self, weights: Floats, minorants: Sequence[Minorant]) -> float:
        try:
            return float(self._bound(WeightedSum(weights, minorants, 0.0), keep=False).values.min())
        except TooLargeError:
            return -math.inf

    def price(self, weights: Floats, thresholds: Floats) -> Priced:
        began, rate, ruler, level, base, margin = clock.now(), self._slide(weights), self._ruler, 0.0, 0.0, 0.0
        if rate is not None:  # one pass at a node serves every threshold, as another first cell
            level, base = thresholds[0], ruler.level(np.rint(ruler.cell(thresholds[0])))
            thresholds, spread = np.append(base, thresholds[1:]), self.outlook.usual[0][1]
            farthest = max(base - self.blend.box.low[0], self.blend.box.high[0] - base) / spread
            margin = np.ceil((farthest if farthest < _SLIDE else _SLIDE / 40) * spread / self.width) + 1
        asked = WeightedSum(weights, self.at(thresholds), float(margin))
        knows_the_rest = ruler.stages == self.blend.horizon or self.outlook.by_mean(0)
        one_pass = not self._others and (ruler.is_exact or (knows_the_rest and not self._jumps))
        bound, candidates = self._bound(asked, keep=one_pass), []
        tail = self._tail(asked)
        for bias in [DOWN] if ruler.is_exact else [DOWN, UP] if self._jumps else [NEAREST]:
            own, first = bound if one_pass else self._aimed(asked, bias, tail), 0
            if rate is not None and len(weights) == 1:  # then the policy may as well take its own best threshold
                first = int(own.cells[np.argmin(own.values - rate * self.width * own.cells)])
            candidates.append(self._candidate(own.ranges, first, bias, tail))
        self._seconds = clock.now() - began
        if rate is None:
            return Priced(candidates, float(bound.values.min()))
        levels = base - self.width * (bound.cells[::-1] + ON_A_NODE * self._jumps)
        sliding = Sliding(levels, bound.values[::-1] - rate * base, rate, self._jumps)
        return Priced(candidates, sliding.least(level, level), sliding)

    def mixture(self, candidates: Sequence[Candidate], weights: Floats) -> Policy:
        branches = [each.policy for each in candidates if isinstance(each.policy, Tallying)]
        return TotalsPolicy.of(self.blend.problem.reduction, branches, weights)

    def _bound(self, asked: WeightedSum, keep: bool) -> Pass:
        blend, slopes, least = self.blend, [0.0] * len(self.blend.axes), 0.0
        for risk in (each for each in self._others if asked.weights[each.row]):
            weight = float(asked.weights[risk.row])
            slopes[risk.axis] += weight * risk.side * risk.loss.slope
            least += 0.0 if risk.loss.slope else weight * blend.least_loss(risk)
        additive = self.outlook.additive(asked.weights, slopes)
        after = self.outlook.onward_for(additive, self._ruler.stages).least
        found = self._pass(asked, DOWN if self._jumps else None, additive, (self._ends, after), keep)
        return found._replace(values=found.values + least)

    def _aimed(self, asked: WeightedSum, bias: float, tail: Onward) -> Pass:
        """The best policy, given its own tail. At a jump it plans on the total as it will round it."""
        outlook = self.outlook
        slopes = outlook.slopes(asked.weights, asked.minorants, [spread for _, spread in outlook.usual])
        additive, rest = outlook.additive(asked.weights, [0.0, *slopes[1:]]), outlook.rest(outlook.total(0, 1), tail)
        after = sum((weight * outlook.rest(mean, tail).mean for weight, mean in additive), np.zeros(len(rest.mean)))
        ends = rest.high if bias == UP else rest.low if self._jumps else rest.mean
        return self._pass(asked, bias if self._jumps else None, additive, (Ends(ends, ends, ends), after), keep=True)

    def _pass(
        self,
        asked: WeightedSum,
        bias: float | None,
        additive: Sequence[tuple[float, Channel]],
        after: tuple[Ends, Floats],
        keep: bool,
    ) -> Pass:
        """`after` has by state what the total gains after the last stage, and what the additive part does."""
        blend, ruler, (weights, minorants, margin) = self.blend, self._ruler, asked
        bias = None if ruler.has_whole_steps else bias
        reach, bent = ruler.reach(bias), bias is None and not ruler.has_whole_steps
        between = bent or (margin > 0 and not self._jumps and bias is None)
        terminal = Terminal(ruler, self.outlook.usual[0], self.spreads, reach[-1].widened(margin).states, between)
        pairs = zip(blend.risks, minorants, strict=True)
        losses = [(float(weights[x.row]), x, minorant) for x, minorant in pairs if weights[x.row] and not x.axis]
        curves, shape = terminal.curves(
            losses, *after, Shape(0.0, 0.0, self._slack(weights), float(self.room.cells), bent)
        )
        ranges, work, size = [], 0.0, float(np.abs(curves.values[curves.begin] - after[1]).max())
        size += (abs(shape.left) + abs(shape.right)) * (not ruler.is_exact)  # a shift's fraction of a cell is rounded
        sweep = Sweep(shape, keep)
        for stage in reversed(range(ruler.stages)):
            self.bracket.carry_on()
            now, (sure, drawn) = blend.process.at(stage), ruler.steps(stage, bias)
            steps = ChoiceSteps(
                sure, self.outlook.stage_costs(additive, stage), self.outlook.neutral[0].at(stage) - now.first
            )
            work += float(curves.length.mean()) * (len(sure) + len(drawn))
            if work > 2 * self.room.work:
                raise TooLargeError
            curves, best = sweep.back_up(now, drawn, steps, curves, reach[stage].widened(margin))
            ranges += [best] if best else []
            self._largest = Room(max(self._largest.cells, len(curves.values)), max(self._largest.work, work))
        self.work += work + 1e5 * ruler.stages
        cells, values = _before_the_start(blend.start, curves, shape, margin)
        values = values - 4 * EPSILON * (ruler.stages + 4) * (np.abs(values) + size)
        return Pass(cells, np.where(np.isnan(values), -np.inf, values), ranges[::-1])

    def _candidate(self, ranges: Sequence[Ranges], first: int, bias: float, tail: Onward) -> Candidate:
        units = round(self.width / self.lattice.unit) if self.lattice.unit else math.inf
        parts = (
            1 if self._jumps or self._ruler.has_whole_steps else units if 1 < units < 5 * self._parts else self._parts
        )
        rounds = not (self._jumps or self._ruler.has_whole_steps or parts == units)
        return Steering(self.outlook, self._ruler, ranges, first, bias, tail).candidate(int(parts), rounds)

    def _tail(self, asked: WeightedSum) -> Onward:
        """What a policy follows once it has stopped counting: the best mean, with each loss at its steepest."""
        outlook = self.outlook
        slopes = outlook.slopes(*asked[:2], [self.width, *(spread for _, spread in outlook.usual[1:])])
        return outlook.onward_for(outlook.additive(asked.weights, slopes), self._ruler.stages)

    def _fitted(self, width: float, least: float) -> float:
        """About this width, and no less than `least`. Near a lattice's unit, an exact pass repays its size."""
        unit, width = self.lattice.unit, max(width, least)
        if unit is None:
            return width
        if self.width <= unit:
            return unit / max(min(math.ceil(unit / width), math.floor(unit / least)), 1)
        if width < unit * (30 if self._jumps else 4) and least <= 2 * unit:
            return unit
        return unit * (2 * round(width / unit / 2 - 0.5) + 1)  # an odd multiple rounds up as often as down

    def _slack(self, weights: Floats) -> float:
        blend, value = self.blend, abs(self.bracket.value)
        size = weights[0] * max(value if value < math.inf else self.outlook.size, blend.floors[0])
        size = size or weights[1:] @ np.maximum(np.abs(blend.limits), blend.floors[1:])
        return float(self.precision * size / (math.sqrt(self._ruler.stages) + 8))

    def _slide(self, weights: Floats) -> float | None:
        """The weighted sum's rise with its one threshold and the total together, if all its losses are of that one."""
        own, box = [risk for risk in self.blend.risks if not risk.axis], self.blend.box
        if any(risk.at != slice(0, 1) or risk.loss.slide is None for risk in own) or box.low[0] == box.high[0]:
            return None
        return float(sum(weights[risk.row] * (risk.loss.slide or 0.0) for risk in own))

    @cached_property
    def _ruler(self) -> Ruler:
        blend, unit = self.blend, self.lattice.unit
        whole = blend.horizon if unit and self.width <= unit else None
        return Ruler(blend, self.lattice, self.width, whole or self.outlook.cut([0], [self.width / 2]))

    @cached_property
    def _ends(self) -> Ends:
        """By state, what the bound's last cell leaves out of the total."""
        ruler, ends = self._ruler, self.outlook.ends(0, self._ruler.stages)
        if not self._jumps or ruler.is_exact:
            return ends
        nodes = ruler.level(0) - ruler.offset  # rounded down to a node, so that a sliding threshold meets only nodes
        low = nodes + self.width * np.floor((ends.low + ruler.dropped[0] - nodes) / self.width)
        return Ends(low, ends.mean + ruler.dropped[0], ends.high + ruler.dropped[1])

    @cached_property
    def _parts(self) -> int:
        """Of a cell, in which a policy counts, since its roundings cost more than the bound's chords do.

        They are as many as make following one policy about as much work as weighing all. An odd number keeps the nodes.
        """
        now = self.blend.process.at(0)
        outcomes, laws = len(now.next_state), len(now.law_start) - 1
        ratio = (len(now.law) + outcomes) / self.blend.process.size / (outcomes / laws)
        return 1 if self._jumps else min(max(2 * int(ratio / 2) + 1, 3), _MOST_PARTS)

    @cached_property
    def _jumps(self) -> bool:
        return any(risk.loss.jumps for risk in self.blend.risks if not risk.axis)

    @cached_property
    def _others(self) -> list[Risk]:
        return [risk for risk in self.blend.risks if risk.axis]


def _before_the_start(start: Floats, curves: Curves, shape: Shape, margin: float) -> tuple[Floats, Floats]:
    """Cells from −margin to margin, and the curves' mean there. The draw of the first state is one more law."""
    states, one = np.flatnonzero(start).astype(np.int32), np.arange(2)
    draw = Stage(0, one, states[:1], one * len(states), states, start[states])
    mean = expect(draw, np.zeros(len(states)), curves, np.array([[-margin, margin]]), shape._replace(room=np.inf), 0, 1)
    first, values = mean.first[0], mean.values[mean.begin[0] :][: mean.length[0]]
    nodes = first + np.arange(len(values))
    cells = np.unique(np.clip(np.append(nodes, [-margin, margin]), -margin, margin))
    beyond = shape.left * np.minimum(cells - nodes[0], 0) + shape.right * np.maximum(cells - nodes[-1], 0)
    return cells, np.interp(cells, nodes, values) + beyond
