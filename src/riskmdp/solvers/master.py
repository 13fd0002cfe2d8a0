"""The small linear program of column generation, on HiGHS.

HiGHS works to an absolute tolerance, and the utilities of exponential criteria span hundreds of orders of
magnitude. So each row is put in the unit that decides it, and every answer is checked on the table itself.
"""

from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.numerics.linear_programs import minimise
from riskmdp.numerics.tolerances import FLOOR, GAIN_PRECISION, PENALTY, SIMPLEX, SMALLEST_UNIT, WEIGHT_NOISE

_LARGE = 1e7  # the largest entry that HiGHS is given
_HUGE = 1e300
_RESCALINGS = 40


@dataclass(frozen=True, eq=False)
class Master:
    """A table has one row for each policy: its objective, then its constraints."""

    limits: Floats
    spare: Floats  # by how much each limit may be passed
    floors: Floats  # the objective's, then each constraint's

    def cheapest(self, table: Floats) -> tuple[Floats, Floats] | None:
        """The weights of the best mixture that meets the limits, and their prices; None if none was found."""
        cost, excess = table[:, 0] - table[:, 0].min(), self._excess(table)
        alone = np.flatnonzero((excess <= 0).all(axis=1))
        best = None
        if len(alone):
            best = np.eye(1, len(table), alone[cost[alone].argmin()])[0], np.zeros(len(self.limits))
        unit = float(cost.max() if best is None else best[0] @ cost)
        if best is not None and unit == 0:
            return best
        for _ in range(_RESCALINGS):  # until the optimum is not lost in the unit of cost
            if (solved := self._within_limits(_ratio(cost, unit or 1.0), table)) is None:
                break
            weights = solved[0] if best is None or solved[0] @ cost <= best[0] @ cost else best[0]
            with np.errstate(over="ignore"):
                best = weights, np.minimum(solved[1] * unit, _HUGE)
            if not 0 < best[0] @ cost < 1e-2 * unit:
                break
            unit = float(best[0] @ cost)
        if best is None:
            return None
        capped = np.minimum(excess, _ratio(self._sizes(excess), 1 / _LARGE))
        return best[0], _least_prices(best[1], cost - best[0] @ cost, capped)

    def nearest(self, table: Floats) -> tuple[Floats, Floats]:
        """The mixture whose largest relative excess is least, and the weight of each limit in that."""
        excess = self._excess(table)
        units = self._sizes(excess)
        relative = _ratio(excess, units)
        worst = relative.max(axis=1)
        scale = max(float(worst.min()), SIMPLEX)  # so that a slight excess is not lost in the solver's tolerance
        solved = _solve(np.zeros(len(table)), _ratio(relative, scale), minimax=True)
        if solved is None:
            return np.eye(1, len(table), worst.argmin())[0], (excess[worst.argmin()] > 0) / units
        return solved[0], solved[1] / units

    def _sizes(self, excess: Floats) -> Floats:
        """By limit: what an excess is relative to."""
        return np.where(self._ordinary > SMALLEST_UNIT, self._ordinary, _units(excess))

    @property
    def _ordinary(self) -> Floats:
        """By limit: its size, or that of a typical step if it is more."""
        return np.maximum(np.abs(self.limits), self.floors[1:] / FLOOR)

    def _excess(self, table: Floats) -> Floats:
        """With the error that evaluation may leave in each vast value, which a mixture keeps where they cancel."""
        sizes = np.abs(table[:, 1:])
        vast = sizes / PENALTY > self._ordinary
        excess = table[:, 1:] - self.limits + GAIN_PRECISION * sizes * vast
        return np.where((excess > 0) & (excess <= self.spare / 2), 0, excess)

    def _within_limits(self, cost: Floats, table: Floats) -> tuple[Floats, Floats] | None:
        """Where HiGHS's answer passes a limit, that row is magnified and tightened, and solved again.

        Limits that leave no room at all get half of what is spare.
        """
        for excess in (self._excess(table), table[:, 1:] - self.limits - self.spare / 2):
            units, margin = _units(excess), np.zeros(len(self.limits))
            for _ in range(4):
                if (solved := _solve(cost, _ratio(excess + margin, units), minimax=False)) is None:
                    break
                weights, duals = solved
                passed = weights @ (table[:, 1:] - self.limits) > 0.75 * self.spare
                if not passed.any():
                    return weights, _ratio(duals, units)
                margin[passed] += np.where((excess < 0).any(axis=0), 2 * np.abs(weights @ excess), 0)[passed]
                units = np.where(passed, units / 100, units)
        return None


def _least_prices(prices: Floats, cost: Floats, excess: Floats) -> Floats:
    """Lower each price for as long as that makes no policy look better than the optimum, whose cost is 0.

    Where a limit leaves little room or none, any higher price is as good to the linear program. But it is not
    the worth of more slack, and it magnifies the rounding in the bound.
    """
    prices = prices.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        for limit in np.flatnonzero(prices):
            own, price, prices[limit] = excess[:, limit], prices[limit], 0
            rest = cost + excess @ prices
            needed = -rest[own > 0] / own[own > 0]
            prices[limit] = np.fmin(price, needed.max(initial=0)) if np.isfinite(rest).all() else price
    return prices


def _ratio(values: Floats, units: Floats | float) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip(values / units, -_HUGE, _HUGE)


def _units(excess: Floats) -> Floats:
    """By limit: the most room that a policy leaves or the most that one needs, whichever is less."""
    room, need = -excess.min(axis=0), excess.max(axis=0)
    least_need = np.where(excess > 0, excess, np.inf).min(axis=0)
    units = np.where(need > 0, np.where(room > 0, np.minimum(room, need), least_need), room)
    return np.where(units > SMALLEST_UNIT, units, 1.0)


def _solve(cost: Floats, rows: Floats, *, minimax: bool) -> tuple[Floats, Floats] | None:
    """Least cost · w with w · rows ≤ 0, or else least max(w · rows), over distributions w; and the duals.

    An extreme policy is scaled down, and then its price is lost in the tolerance. So the duals come from
    the program in which it is capped instead, where a price has to keep it out.
    """
    entries = np.column_stack([cost, rows, np.ones(len(cost))])
    size = np.maximum(np.abs(entries).max(axis=1) / _LARGE, 1)
    solved = _simplex(entries / size[:, None], minimax)
    if solved is None:
        return None
    weights, duals = np.where(solved[0] > WEIGHT_NOISE, solved[0], 0) / size, solved[1]
    if size.max() > 1:
        size = np.maximum(-entries.min(axis=1) / _LARGE, 1)
        duals = (_simplex(np.minimum(entries / size[:, None], _LARGE), minimax) or solved)[1]
    return weights / weights.sum(), duals


def _simplex(entries: Floats, minimax: bool) -> tuple[Floats, Floats] | None:
    """Each row of `entries` is a variable: its cost, its part in each limit, and its part in a sum of 1."""
    count, limits = len(entries), entries.shape[1] - 2
    floor = np.zeros(count)
    if minimax:
        entries, floor = np.vstack([entries, [1, *[-1] * limits, 0]]), np.append(floor, -1)
    lower, upper = np.append(np.full(limits, -np.inf), 1), np.append(np.zeros(limits), 1)
    vertex = minimise(entries[:, 0].copy(), entries[:, 1:].T, lower, upper, floor=floor)
    return None if vertex.point is None else (vertex.point[:count], np.maximum(-vertex.duals[:limits], 0))
