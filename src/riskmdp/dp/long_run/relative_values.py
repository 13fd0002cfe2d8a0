"""Driving relative values to a solution of the optimality equation.

Both methods follow dh/dt = least local gain of h, along which the bounds only tighten. Relative value
iteration takes short explicit steps. Policy iteration takes long implicit ones: each is a problem
discounted at the rate 1 / step, so its linear systems are regular whatever classes a policy has.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import TypeAlias

import numpy as np

from riskmdp.arrays import Floats, Integers, Offsets
from riskmdp.dp.iteration import last, policy_iteration, value_iteration
from riskmdp.dp.long_run.equations import Equation, MeanEquation
from riskmdp.kernels.gains import sweep_outward
from riskmdp.numerics.linear_systems import SMALL, LinearSystem, Strategy
from riskmdp.numerics.tolerances import EPSILON, FLOOR, GAIN_OF_FLOOR, GAIN_PRECISION, PENALTY

_POLICY_SWEEPS = 5  # between improvements, while sweeps alone are doing well; twice that once few choices change
_MOST_SWEEPS, _MOST_VISITS = 200_000, 2e10  # of relative value iteration; visits are to outcomes
_OUTWARD_SWEEPS = 30  # between two looks at the bounds
_MOST_NEWTON_STEPS = 50
_GROWTH, _LONGEST = 100.0, 1e15  # of the implicit step, in units of the pace

Pivots: TypeAlias = Callable[[Floats], Integers]  # from values to, for each state, the one that it is measured from


@dataclass(frozen=True)
class Effort:
    """How close to get, and by what means."""

    floor: float  # gains below this count as zero
    tolerance: float = GAIN_PRECISION
    explicit: bool = False  # relative value iteration alone
    report: Callable[[float, float], None] = lambda value, bound: None
    strategy: Strategy = field(default_factory=Strategy)

    def should_stop(self) -> bool:
        return self.strategy.should_stop()

    def width(self, gain: Floats | float) -> Floats:
        """The gap to reach, about this gain."""
        return np.asarray(np.maximum(self.tolerance * np.abs(gain), max(self.tolerance, GAIN_OF_FLOOR) * self.floor))

    def closes(self, lower: Floats | float, upper: Floats | float) -> bool:
        if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
            return False
        return bool(np.all(np.subtract(upper, lower) <= self.width(np.minimum(np.abs(lower), np.abs(upper)))))

    def caps(self, largest: float, size: float = 0.0) -> Iterator[float]:
        """Rising caps for costs of up to `largest`, where some are of this `size`. The last is infinite.

        A penalty of 1e20 leaves the relative values no digits for the rest, even in states that a good policy
        avoids. Capping costs keeps a bound true, and keeps the rate of a policy that never repeats a capped one.
        """
        cap, factor = PENALTY * max(size, self.floor / FLOOR), PENALTY
        while cap < largest:
            yield cap
            cap, factor = cap * factor, factor * factor
        yield np.inf


@dataclass(frozen=True, eq=False)
class RelativeValues:
    """Relative values, a policy, and by state the local gains: the least, and the policy's own."""

    values: Floats
    choice: Offsets
    least: Floats
    own: Floats

    @classmethod
    def greedy(cls, equation: Equation, values: Floats) -> "RelativeValues":
        least, choice = equation.graph.least(equation.gains(values, equation.rows))
        return cls(values, choice, least, least)

    @property
    def bounds(self) -> tuple[float, float]:
        """They hold from every start."""
        return float(self.least.min()), float(self.own.max())


def swept(equation: Equation, values: Floats, effort: Effort) -> RelativeValues:
    """Modified policy iteration, for as long as each round shrinks the gap well. It needs no structure."""
    earlier, slow = None, 0

    def advance(point: RelativeValues) -> Floats | None:
        nonlocal earlier, slow
        values, gains, pace, sweeps = point.values, point.own, 0.95 * equation.pace(point.own), _POLICY_SWEEPS
        if earlier is not None:
            effort.report(*point.bounds[::-1])
            slow += not np.ptp(point.own) < 0.5 * np.ptp(earlier.own)
            sweeps *= 2 if 100 * np.count_nonzero(point.choice != earlier.choice) < len(values) else 1
        if slow >= 2 or effort.closes(*point.bounds) or not (pace > 0 and np.isfinite(gains).all()):
            return None
        earlier, policy_gains = point, equation.policy_gains(point.choice)
        for _ in range(sweeps):
            values = values + pace * (gains - gains[0])
            gains = policy_gains(values)
        return np.asarray(values + pace * (gains - gains[0]))

    return last(value_iteration(partial(RelativeValues.greedy, equation), advance, values, np.inf, effort.should_stop))


def steps(equation: Equation, values: Floats, pivots: Pivots, effort: Effort) -> Iterator[RelativeValues]:
    """Of the kind that the effort asks for."""
    return (_explicit_steps if effort.explicit else implicit_steps)(equation, values, pivots, effort)


def _explicit_steps(equation: Equation, values: Floats, pivots: Pivots, effort: Effort) -> Iterator[RelativeValues]:
    """Relative value iteration. Staying put for part of each step makes every chain aperiodic."""
    pivot = pivots(values)

    def advance(point: RelativeValues) -> Floats | None:
        pace = 0.7 * equation.pace(point.own)
        return point.values + pace * (point.own - point.own[pivot]) if pace > 0 else None

    most, due = min(_MOST_SWEEPS, _MOST_VISITS / len(equation.graph.target)), 0
    for sweep, point in enumerate(
        value_iteration(partial(RelativeValues.greedy, equation), advance, values, most, effort.should_stop)
    ):
        if sweep >= due:
            due = sweep + 1 + sweep // 8
            yield point
    yield point


def renewal_steps(equation: MeanEquation, effort: Effort) -> Iterator[RelativeValues]:
    """Gauss–Seidel on the way to the cheapest state, with Newton's method on the gain of a round trip from it.

    Where good policies drift to that state, as on a grid, this takes about as many sweeps as the graph is deep. It is
    tried for as long as that costs less than the factorisations of policy iteration would. All states communicate.
    """
    graph, (least, choice) = equation.graph, equation.graph.least(equation.cost / equation.time)
    if graph.law is not None or graph.size <= SMALL:
        return
    pivot, gain = int(least.argmin()), float(np.median(least))
    depth = graph.depth(np.arange(graph.size) == pivot)
    sweeps = min(4 * depth + 50, 8 * graph.size * (graph.size / depth) ** 2 / len(graph.target))
    way = np.zeros((graph.size, 2))
    way[:, 0] = np.ptp(equation.cost[choice]) * (np.arange(graph.size) != pivot)  # from above, news travels furthest
    arrays = graph.choice_start, graph.laws, equation.cost, equation.time

    def advance(_: RelativeValues) -> Floats | None:
        nonlocal gain
        for sweep in range(_OUTWARD_SWEEPS):
            net, time = sweep_outward(*arrays, gain, pivot, way, choice, sweep % _POLICY_SWEEPS == 0)
            if sweep % 10 == 9:
                gain += net / time
                way[:, 0] -= net / time * way[:, 1]
        return way[:, 0].copy() if np.isfinite(gain) else None

    greedy = partial(RelativeValues.greedy, equation)
    yield from islice(
        value_iteration(greedy, advance, way[:, 0], sweeps / _OUTWARD_SWEEPS, effort.should_stop), 1, None
    )


def implicit_steps(equation: Equation, values: Floats, pivots: Pivots, effort: Effort) -> Iterator[RelativeValues]:
    """Policy iteration, at ever smaller discount rates."""
    point = RelativeValues.greedy(equation, values)
    yield point
    level = np.zeros(len(values))
    length = 1e9 if isinstance(equation, MeanEquation) else 1e3  # classes part by gain × time, which costs digits
    while (pace := equation.pace(level)) > 0 and length <= _LONGEST and not effort.should_stop():
        pivot = pivots(point.values)
        step = _ImplicitStep(equation, point.values - point.values[pivot], level, pivot, 1 / (length * pace), effort)
        with np.errstate(invalid="ignore", over="ignore"):
            point = step.solve(point.choice)
        if not np.isfinite(point.values).all():
            return
        yield point
        level, length = step.level, length * _GROWTH


@np.errstate(invalid="ignore", over="ignore")
def solved(equation: Equation, effort: Effort) -> RelativeValues:
    """The equation's solution with one gain for all states; if it has none, the iterate that came nearest."""
    zeros = np.zeros(equation.graph.size)
    best = swept(equation, zeros, effort)
    for point in implicit_steps(equation, best.values, lambda _: zeros.astype(np.int64), effort):
        if point.bounds[1] - point.bounds[0] < best.bounds[1] - best.bounds[0]:
            best = point
        if effort.closes(*best.bounds):
            break
    return best


class _ImplicitStep:
    """Solves least local gain(h) = level + rate × (h − anchor), where h is 0 at each pivot."""

    def __init__(
        self, equation: Equation, anchor: Floats, level: Floats, pivot: Integers, rate: float, effort: Effort
    ) -> None:
        self.equation, self.anchor, self.pivot, self.rate, self.effort = equation, anchor, pivot, rate, effort
        self.values, self.level = anchor, level

    def solve(self, choice: Offsets) -> RelativeValues:
        return last(policy_iteration(self._assess, self._improve, choice, self.effort.should_stop))[0]

    def _assess(self, choice: Offsets) -> tuple[RelativeValues, Offsets, Floats]:
        noise = self._evaluate(choice)
        gains = self.equation.gains(self.values, self.equation.rows)
        least, best = self.equation.graph.least(gains)
        return RelativeValues(self.values, choice, least, gains[choice]), best, noise

    def _improve(self, assessed: tuple[RelativeValues, Offsets, Floats]) -> Offsets | None:
        point, best, noise = assessed
        better = point.own - point.least > noise  # a tie keeps the old choice
        return self._look_ahead(np.where(better, best, point.choice), noise) if better.any() else None

    def _levels(self) -> Floats:
        return self.level + self.rate * (self.values - self.anchor)

    def _evaluate(self, choice: Offsets) -> Floats:
        """Newton's method for one policy. Returns by state the size of a change in gain that means nothing."""
        equation, linear = self.equation, isinstance(self.equation, MeanEquation)
        for count in range(5 if linear else _MOST_NEWTON_STEPS):
            if count and linear:
                gains = equation.gains(self.values, choice)
            else:
                gains, jumps = equation.linearised(self.values, choice, self._levels())
                system = LinearSystem(jumps, self.rate, self.effort.strategy)
            residual, sizes = gains - self._levels(), np.abs(self.values)
            rounding = 4 * EPSILON * (system.diagonal * sizes + jumps @ sizes + np.abs(gains))
            noise = np.maximum(0.1 * self.effort.width(self.level), rounding)
            if not (np.abs(residual) > noise).any() or self.effort.should_stop():
                break
            change, rise = system.solve_relative(residual, self.pivot, self.rate)
            self.values, self.level = self.values + change, self.level + rise
        return np.asarray(2 * noise)

    def _look_ahead(self, choice: Offsets, noise: Floats) -> Offsets:
        """Sweeps that cost about one factorisation, and save several by carrying an improvement further."""
        equation = self.equation
        sweeps = min(equation.graph.size // 100, 200) if self.effort.strategy.direct else 0
        for _ in range(sweeps if isinstance(equation, MeanEquation) else 0):
            gains = equation.gains(self.values, equation.rows)
            least, best = equation.graph.least(gains)
            choice = np.where(gains[choice] - least > noise, best, choice)
            self.values = self.values + (least - self._levels()) / (1 / equation.pace(least) + self.rate)
        return choice
