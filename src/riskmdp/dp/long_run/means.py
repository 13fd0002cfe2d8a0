"""The least mean rate from every state, with bounds."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Offsets, offsets, owners
from riskmdp.dp.infinite.stopping import STOP, Stopping
from riskmdp.dp.long_run.equations import MeanEquation
from riskmdp.dp.long_run.relative_values import Effort, RelativeValues, renewal_steps, steps, swept
from riskmdp.errors import UnsupportedError
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import FLOOR, HEADROOM, PENALTY


@dataclass(frozen=True, eq=False)
class Gains:
    """By state: no policy does better than `lower`, and `choice` does no worse than `upper`."""

    choice: Offsets
    lower: Floats
    upper: Floats
    values: Floats  # relative; a good start for a like problem
    everywhere: bool = False  # whether they solve the equation in transient states too

    def over(self, start: Floats) -> tuple[float, float]:
        """The two bounds, from the distribution of the first state."""
        first = start > 0
        return float(start[first] @ self.lower[first]), float(start[first] @ self.upper[first])


@np.errstate(over="ignore", invalid="ignore")
def least_gains(
    equation: MeanEquation, effort: Effort, values: Floats | None = None, staying_in: Mapping[int, bool] | None = None
) -> Gains:
    """Solve each end component on its own, where the best gain is one number; then choose among them.

    `staying_in` names components that a policy must stay in once there, or must not.
    """
    graph, size = equation.graph, equation.graph.size
    values = np.zeros(size) if values is None else values
    if not effort.explicit and not staying_in:
        point = swept(equation, values, effort)
        if effort.closes(*point.bounds) or effort.should_stop():
            lower, upper = (np.full(size, bound) for bound in point.bounds)
            return Gains(point.choice, lower, upper, point.values, everywhere=True)
        values = point.values
    rate, (staying, component) = equation.cost / equation.time, graph.classes
    typical, count = effort.floor / FLOOR, int(component.max()) + 1
    values = values * 1.0 if np.abs(rate).max() <= PENALTY**2 * typical else np.zeros(size)
    least = np.full(count, np.inf)
    np.minimum.at(least, component[graph.owner[staying]], rate[staying])
    sizes = np.clip(np.abs(least), typical, 1e308)
    band = (np.log(sizes) - np.log(typical)) // np.log(PENALTY)  # components of very unlike size are solved apart
    choice, lower, upper = np.zeros(size, np.int64), np.empty(count), np.empty(count)
    for among in (band == each for each in np.unique(band)):
        chosen = np.append(among, False)[component]
        states, rows = np.flatnonzero(chosen), np.flatnonzero(staying & chosen[graph.owner])
        states, rows = (
            x[np.argsort(component[at], kind="stable")] for x, at in ((states, states), (rows, graph.owner[rows]))
        )
        start = offsets(np.bincount(component[states], minlength=count)[among])
        inside = _capped(equation.part(states, rows), start, values[states], effort, float(sizes[among].max()))
        choice[states], values[states] = rows[inside.choice], inside.values
        lower[among], upper[among] = inside.lower, inside.upper
    way_out, lower, upper = _Exits.of(graph, staying_in or {}).best(lower, upper, effort.should_stop)
    return Gains(_leaving_by(graph, choice, way_out), lower, upper, values)


def _capped(equation: MeanEquation, start: Offsets, values: Floats, effort: Effort, size: float) -> Gains:
    """As `_within`, under the lowest cap that the policy does not feel. Some costs are of this `size`."""
    graph, rate = equation.graph, equation.cost / equation.time
    for cap in effort.caps(float(rate.max()) if len(rate) > graph.size else 0.0, size):
        cost = np.minimum(equation.cost, cap * equation.time)
        unit = HEADROOM if np.abs(cost).max() > 1e308 / HEADROOM else 1.0
        quiet = replace(effort, floor=effort.floor / unit, report=lambda value, bound: None)
        found = _within(
            replace(equation, cost=cost / unit), start, values / unit, effort if (cap, unit) == (np.inf, 1) else quiet
        )
        felt = rate[found.choice] > cap
        if not (felt.any() and (felt & graph.taking(found.choice).recurrent).any()):
            break
    return Gains(found.choice, unit * found.lower, unit * found.upper, unit * found.values)


def _within(equation: MeanEquation, start: Offsets, values: Floats, effort: Effort) -> Gains:
    """The states form components, in ranges from `start`. The bounds returned are by component."""
    first, pivot = start[:-1], np.repeat(start[:-1], np.diff(start))
    point = RelativeValues.greedy(equation, np.zeros(len(values)))  # exact where a component has one rate throughout
    choice, lower, upper = point.choice, np.minimum.reduceat(point.least, first), np.maximum.reduceat(point.own, first)
    base, rounding = np.zeros(len(values)), np.zeros(len(equation.cost))

    def points(refining: bool) -> Iterator[RelativeValues]:
        latest = values
        for point in renewal_steps(equation, effort) if len(first) == 1 and not (refining or effort.explicit) else ():
            latest = point.values
            yield point
        yield from steps(equation, latest, lambda _: pivot, effort)

    for refining in (False, True)[: 1 if effort.explicit else 2]:  # large values lack the digits for their differences
        for point in points(refining):
            least = equation.graph.least(equation.gains(point.values, equation.rows) - rounding)[0]
            ceiling = np.maximum.reduceat(point.own + rounding[point.choice], first)
            choice = np.where(np.repeat(ceiling <= upper, np.diff(start)), point.choice, choice)
            lower, upper = np.maximum(lower, np.minimum.reduceat(least, first)), np.minimum(upper, ceiling)
            effort.report(float(upper.max()), float(lower.min()))
            if effort.closes(lower, upper):
                return Gains(choice, lower, upper, base + point.values)
        base, values = base + point.values, np.zeros(len(values))
        equation, rounding = equation.rebased(point.values)
    return Gains(choice, lower, upper, base)


def _leaving_by(graph: Graph, choice: Offsets, way_out: Offsets) -> Offsets:
    """Where a state's node has a way out, head for it from within the component, and take it."""
    door = (way_out != STOP) & (graph.owner[way_out] == np.arange(graph.size))
    passing = (way_out != STOP) & ~door
    if passing.any():
        choice = np.where(passing, graph.toward(door, graph.classes[0])[0], choice)
    return np.where(door, way_out, choice)


@dataclass(frozen=True, eq=False)
class _Exits:
    """Which end component to stay in: a stopping problem, in which each of them is one state.

    A node is a component, or after those a state in none. It has the choices that can leave it.

    So every policy stops. Moves from a node to itself are left out, as they change nothing.
    """

    node: Offsets  # (states,)
    stopping: Stopping  # its price is 0 where a run may stay

    @classmethod
    def of(cls, graph: Graph, staying_in: Mapping[int, bool]) -> "_Exits":
        """`staying_in` names components that a policy must stay in once there, or must not."""
        staying, component = graph.classes
        count = int(component.max()) + 1
        node = np.where(component >= 0, component, count + np.cumsum(component < 0) - 1)
        price, kept = np.where(np.arange(node.max() + 1) < count, 0.0, np.inf), ~staying
        for each, stays in staying_in.items():
            price[each], kept = 0.0 if stays else np.inf, kept & ~(stays & (component[graph.owner] == each))
        outcome, packed = graph.outcomes(np.flatnonzero(kept))
        choice = np.flatnonzero(kept)[owners(packed)]
        away = node[graph.target[outcome]] != node[graph.owner[choice]]
        choice, target, chance = choice[away], graph.target[outcome[away]], graph.probability[outcome[away]]
        start = offsets(np.bincount(choice, minlength=len(kept)))
        leaving = Graph(graph.choice_start, start, target, chance / np.bincount(choice, chance)[choice])
        return cls(node, Stopping.within(leaving, np.zeros(len(choice)), 0.0, kept, price, node))

    def best(self, lower: Floats, upper: Floats, should_stop: Callable[[], bool]) -> tuple[Offsets, Floats, Floats]:
        """From bounds on each component's gain. By state: its node's way out, or STOP; and the bounds on the mean."""
        options, least = _least(self._paying(self.stopping, lower), should_stop)
        taken = np.zeros(len(self.stopping.owner), bool)
        taken[options] = True
        alone = self.stopping.restricted(taken, np.where(options == self.stopping.stops, 0.0, np.inf))
        most = -_least(self._paying(alone, -upper), should_stop)[1]
        return self.stopping.origin[options][self.node], least[self.node], most[self.node]

    def _paying(self, stopping: Stopping, gains: Floats) -> Stopping:
        return replace(stopping, price=stopping.price + np.pad(gains, (0, stopping.size - len(gains))))


def _least(stopping: Stopping, should_stop: Callable[[], bool]) -> tuple[Offsets, Floats]:
    """Choices, and a lower bound. If policies linger too long to be evaluated, that is the least price within reach."""
    reachable = stopping.least_within_reach(stopping.price)
    goals, level = stopping.price == reachable, reachable[stopping.target] == reachable[stopping.source]
    ways = replace(stopping, target=np.where(level, stopping.target, stopping.source))  # those that keep it in reach
    choices = np.where(goals, stopping.stops, ways.toward(goals)[0])
    if not stopping.having(~level)[choices].any():
        return choices, reachable
    with suppress(UnsupportedError):
        choices, found, finished = stopping.improve(choices, should_stop)
        if finished:
            return choices, np.fmax(found.lower - stopping.unresolved(choices, found.value), reachable)
    return choices, reachable
