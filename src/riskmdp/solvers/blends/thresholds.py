"""Boxes of thresholds: where to try one, and where to split it. None of this bears on a bound."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from riskmdp.arrays import Flags, Floats
from riskmdp.evaluation.mixtures import ListedTotal
from riskmdp.measures.losses import Box
from riskmdp.numerics.tolerances import TOTAL_TIE
from riskmdp.reductions.blend import Risk
from riskmdp.solvers.oracles.totals.oracle import Oracle

_WIDE = 16  # usual spreads
_FEW = 400  # sets of thresholds


@dataclass(frozen=True, eq=False)
class Thresholds:
    """As one oracle sees them. Arrays are by threshold."""

    oracle: Oracle

    @cached_property
    def usual(self) -> Floats:
        """Those of a bell curve with each total's usual mean and spread."""
        scores, found = np.linspace(-4, 4, 81), np.zeros(len(self._owners))
        chances = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
        for risk in {each.at.start: each for each in self._owners}.values():
            mean, spread = self.oracle.outlook.usual[risk.axis]
            with np.errstate(over="ignore", invalid="ignore"):
                found[risk.at] = risk.loss.attained(
                    ListedTotal(chances, np.nan_to_num(risk.side * mean + spread * scores))
                )
        return np.asarray(np.clip(np.nan_to_num(found), *self.oracle.blend.box))

    def open_in(self, box: Box) -> Flags:
        """Those that have a range, and on which the oracle's bound depends."""
        return np.logical_and(box.low < box.high, [self.oracle.keeps(risk.axis) for risk in self._owners])

    def wide_in(self, box: Box) -> Flags:
        return self.open_in(box) & (box.high / 2 - box.low / 2 > _WIDE / 2 * self._spreads)

    def narrowed(self, box: Box) -> Box | None:
        """Where a best threshold is a total, only those that can occur need be tried. None if there are none."""
        whole, low, high = self.oracle.blend.box, box.low.copy(), box.high.copy()
        for place, (_, axis, side, loss, *_) in enumerate(self._owners):
            if loss.at_a_total and whole.low[place] < whole.high[place]:
                if (ends := self.oracle.totals_within(axis, *sorted((side * low[place], side * high[place])))) is None:
                    return None
                low[place], high[place] = sorted((side * ends[0], side * ends[1]))
        return Box(low, high)

    def points_in(self, box: Box) -> Floats | None:
        """(points, thresholds): all that need be tried, from the middle outward. None unless they are few."""
        levels = []
        for (_, axis, side, loss, *_), low, high in zip(self._owners, *box, strict=True):
            if low == high:
                levels.append(np.array([low]))
            elif not loss.at_a_total or (totals := self.oracle.totals(axis)) is None:
                return None
            else:
                levels.append(side * totals[(low <= side * totals) & (side * totals <= high)])
        if not 1 < math.prod(map(len, levels)) <= _FEW:
            return None
        ranks = np.array(list(product(*(range(len(each)) for each in levels))))
        order = np.argsort(np.abs(ranks - ranks.mean(axis=0)).sum(axis=1), kind="stable")
        return np.array(list(product(*levels)))[order]

    def near(self, box: Box, point: Floats) -> Floats:
        """The point, moved down to totals that can occur where that is called for."""
        return (self.narrowed(Box(box.low, point)) or Box(point, point)).high

    def halves(self, box: Box, weights: Floats) -> list[Box]:
        """Split where the box hides most at these weights. A wide range is split on a logarithmic scale."""
        (low, high), wide, blur = box, self.wide_in(box), np.zeros(len(box.low))
        with np.errstate(over="ignore", invalid="ignore"):
            for risk in self.oracle.blend.risks:
                blur[risk.at] += (weights[risk.row] + 1e-6 * weights.max()) * risk.loss.blur(box.part(risk.at))
            logs = np.arcsinh(np.clip((np.array(box) - self.usual) / self._spreads, -1e300, 1e300))
            far = self.usual + self._spreads * np.sinh(logs.mean(axis=0))
        middle = np.where(wide & (low < far) & (far < high), far, low / 2 + high / 2)
        able = self.open_in(box) & (high / 2 - low / 2 > TOTAL_TIE * np.maximum(np.abs(middle), 1e-30 * self._spreads))
        if not able.any():
            return []
        first = able & wide if (able & wide).any() else able
        at = np.arange(len(low)) == np.where(first, np.nan_to_num(blur, nan=np.inf), -1).argmax()
        above = np.where(at, np.nextafter(middle, np.inf), low)  # so that a total at the middle is in one half only
        return [Box(low, np.where(at, middle, high)), Box(above, high)]

    def lenient(self, point: Floats) -> Floats:
        """Policies are judged at higher levels, where the bound's totals fall short of the true ones."""
        drift = [self.oracle.drift(risk.axis) if risk.loss.condition else 0.0 for risk in self._owners]
        return np.minimum(point + drift, self.oracle.blend.box.high)

    @cached_property
    def _owners(self) -> list[Risk]:
        risks = self.oracle.blend.risks
        return [next(x for x in risks if x.at.start <= at < x.at.stop) for at in range(len(self.oracle.blend.box.low))]

    @cached_property
    def _spreads(self) -> Floats:
        return np.array([self.oracle.outlook.usual[risk.axis][1] for risk in self._owners])
