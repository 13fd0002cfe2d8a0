"""The least discounted mean, by modified policy iteration with two-sided bounds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Channel
from riskmdp.dp.backup import Backup
from riskmdp.dp.infinite.estimate import Bounded, Stationary
from riskmdp.dp.infinite.sweeps import Backed, Sweeper
from riskmdp.dp.iteration import policy_iteration, value_iteration
from riskmdp.kernels.endless import sweep_greedily
from riskmdp.model import Process
from riskmdp.model.graph import Graph
from riskmdp.numerics.linear_systems import SMALL, Strategy
from riskmdp.numerics.tolerances import SUM_ROUNDING

_ROUNDS = 80  # of sweeping, before each policy is evaluated exactly


class DiscountedMean:
    """The slowest mean of a channel, at the stages that repeat for ever. Choices are numbered within one of them."""

    def __init__(self, process: Process, channel: Channel, should_stop: Callable[[], bool]) -> None:
        self._graph, self._start, self._discount = Graph.of(process), channel.start, channel.discount
        self._stage, self._first = process.settled, int(process.choices(process.settled)[0])
        self._backup, self._should_stop = Backup(process, replace(channel, aversion=0.0, faster=())), should_stop
        self._sweeper = Sweeper(channel.discount, channel.start, Strategy(should_stop, insists=True))
        self._cost = self._backup.mean_steps(self._stage, self._first + np.arange(self._graph.choice_start[-1]))
        self._values, self._choices = self._graph.least(self._cost)  # at first, those that are cheapest now
        self._taken = self._choices, self._graph.taking(self._choices)

    def least(self, tolerance: float, report: Callable[[float, float], None]) -> Stationary:
        """To this relative gap from the start."""

        def closes(value: float, bound: float) -> bool:
            report(value, bound)
            return value - bound <= tolerance / 2 * max(bound, -value) and self._graph.size > SMALL

        start = self._start
        if self._graph.size > SMALL:
            self._values = self._swept(self._values, float(np.ptp(self._values)) / (1 - self._discount))
            for point in value_iteration(self._back_up, self._advance, self._values, _ROUNDS, self._should_stop):
                centre, self._values = float(start @ point.values), point.values
                rounding = point.ahead * SUM_ROUNDING * abs(centre)
                if closes(centre + point.high + rounding, centre + point.low - rounding) or self._should_stop():
                    own, best = self._evaluate(self._choices), point.estimate
                    own = best if start @ best.upper < start @ own.upper else own  # the greedy policy is within them
                    best = Bounded(own.value, np.maximum(own.value - best.lower, 0.0), own.above)
                    return Stationary(self._first + self._choices, own, best)
        for found, _ in policy_iteration(self._assess, lambda x: x[1], self._choices, self._should_stop):
            if closes(float(start @ found.own.value), float(start @ found.best.lower)):
                break
        return found

    def _improve(self, values: Floats) -> tuple[Floats, Offsets, Floats]:
        least, choices, by_choice = self._backup.improve(self._stage, values)
        return least, choices - self._first, by_choice

    def _back_up(self, values: Floats) -> Backed:
        improved, self._choices, _ = self._improve(values)
        return Backed.of(values, improved, self._discount)

    def _advance(self, point: Backed) -> Floats | None:
        return self._swept(point.values, point.width) if point.width else None

    def _swept(self, values: Floats, width: float) -> Floats:
        """Nearer to those of the latest choices."""
        graph, sweeper, choices = self._graph, self._sweeper, self._choices
        changing = not np.array_equal(choices, self._taken[0])
        most = 50 if changing else 100
        point = sweeper.sweep(self._chain(choices), self._cost[choices], values, lambda _: width / 200, most)
        values = sweeper.following(point)  # sweeping in place, news crosses many states at once
        for backwards in (True, False) * (sweeper.slow and changing and graph.law is None):
            sweep_greedily(graph.choice_start, graph.laws, self._cost, self._discount, values, backwards)
        return values

    def _assess(self, choices: Offsets) -> tuple[Stationary, Offsets | None]:
        """A policy's values with a bound, and the choices that are better beyond rounding."""
        own = self._evaluate(choices)
        least, greedy, by_choice = self._improve(own.value)
        noise = SUM_ROUNDING * (np.abs(own.value) + np.abs(self._cost[choices]))
        better = by_choice[choices] - least > noise
        if better.any():
            hidden = noise + max(float((own.value - least - noise).max()), 0.0)
        else:  # what is left is any gain that rounding hides
            rivals = by_choice <= np.repeat(least + noise, np.diff(self._graph.choice_start))
            hidden = noise * (np.count_nonzero(rivals) > len(least))
        best = own.widened(hidden / (1 - self._discount), 0.0)
        return Stationary(self._first + choices, own, best), np.where(better, greedy, choices) if better.any() else None

    def _evaluate(self, choices: Offsets) -> Bounded:
        found = self._sweeper.solve(self._chain(choices), self._cost[choices], self._values)
        self._values = found.value
        return found

    def _chain(self, choices: Offsets) -> Graph:
        self._taken = choices, self._graph.taking(choices, self._taken)
        return self._taken[1]
