"""Which end component to stay in: a stopping problem, in which each of them is one state."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Offsets, offsets, owners
from riskmdp.dp.infinite.stopping import Stopping
from riskmdp.errors import UnsupportedError
from riskmdp.model.graph import Graph


@dataclass(frozen=True, eq=False)
class Exits:
    """A node is a component, or after those a state in none. It has the choices that can leave it.

    So every policy stops. Moves from a node to itself are left out, as they change nothing.
    """

    node: Offsets  # (states,)
    stopping: Stopping  # its price is 0 where a run may stay

    @classmethod
    def of(cls, graph: Graph, staying_in: Mapping[int, bool]) -> "Exits":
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
