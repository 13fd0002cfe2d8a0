"""Expected utility, E[u(total)], for a curve u of straight pieces. It is the same for a cost and a reward."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.errors import ProblemError
from riskmdp.measures.losses import Loss, Polyline, along
from riskmdp.measures.measure import Expectation, finite
from riskmdp.measures.statistic import Statistic
from riskmdp.measures.total import Bounds, Total
from riskmdp.text import quote


@dataclass(frozen=True)
class Utility(Expectation):
    """The curve is straight between the points, which are (total, utility), and beyond the ends."""

    points: tuple[tuple[float, float], ...]

    name, title, key = "utility", "utility of", "points"
    needs_memory = True

    def __post_init__(self) -> None:
        try:
            given = self.points.items() if hasattr(self.points, "items") else self.points
            pairs = [(total, utility) for total, utility in given]
        except (TypeError, ValueError):
            raise ProblemError(
                f"points must be pairs of a total and its utility, as in [(0, 0), (10, 1)], not {quote(self.points)}."
            ) from None
        points = sorted({(finite(x, "A total in points"), finite(u, "A utility in points")) for x, u in pairs})
        object.__setattr__(self, "points", tuple(points))
        if len(points) < 2:
            raise ProblemError("points must hold at least two different points.")
        if not np.isfinite(self.slopes).all():
            total = points[int(np.isfinite(self.slopes).argmin())][0]
            raise ProblemError(f"points must not jump, as they do at the total {total:g}. For a jump, add a `chance`.")

    @cached_property
    def curve(self) -> Floats:
        """(2, points): the totals in rising order, and their utilities."""
        return np.array(self.points).T

    @cached_property
    def slopes(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(np.diff(self.curve[1]) / np.diff(self.curve[0]))

    @property
    def trend(self) -> int:
        return int(self.slopes.max() > 0) - int(self.slopes.min() < 0)

    def of(self, totals: Floats) -> Floats:
        """The utility of each total, which is in the user's sign."""
        return along(self.curve[0], self.curve[1], totals)

    def value(self, total: Total) -> Bounds:
        """The utility of each group's mean, and the most that each bend can move it within the groups."""
        distribution = total.distribution
        middle = float(distribution.probabilities @ self.of(self.side * distribution.totals))
        moves = np.diff(self.slopes) * [distribution.hidden_excess(self.side * x) for x in self.curve[0, 1:-1]]
        unseen = distribution.unseen * float(np.abs(self.slopes).max())
        return Bounds(middle + float(moves[moves < 0].sum()) - unseen, middle + float(moves[moves > 0].sum()) + unseen)

    def loss(self, weight: float) -> Loss:
        totals, utilities = self.curve[:, :: self.side]
        return Polyline(self.side * totals, weight * utilities, lambda total: self.value(total).scaled(weight).upper)

    def estimate(self, totals: Floats) -> Statistic:
        return Statistic.mean(self.of(totals))

    def typical(self, step: float) -> float:
        """The least rise of a piece, and no more than a step's worth: a steep piece may be a penalty."""
        rises = np.minimum(np.abs(np.diff(self.curve[1])), step * np.abs(self.slopes))
        return float(min(rises[rises > 0], default=0.0))

    def settings(self) -> list[str]:
        shown = [f"u({x:g}) = {u:g}" for x, u in self.points]
        return shown if len(shown) <= 4 else [f"{len(shown)} points from {shown[0]} to {shown[-1]}"]

    def meaning(self, signal: str) -> str:
        return f"What a run's total of {signal} is worth on the given curve, on average over all runs."
