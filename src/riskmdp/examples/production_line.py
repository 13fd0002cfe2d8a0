"""Example B of Gosavi and Parulekar, "Solving Markov Decision Processes with Downside Risk Adjustment".

The paper leaves some rules unsaid. Here the machine ages only while it produces, demand that finds the
buffer empty is lost, and after a repair or a maintenance the machine produces without a new decision.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(kw_only=True)
class ProductionLine:
    """A simulator of a machine that can fail, and fills a buffer that customers draw from.

    A state is (parts in the buffer, parts made since the last repair or maintenance), seen each time a
    part is finished. The actions are "produce" and "maintain". The signals are "cost", of repairs and
    maintenance; "reward", which is sales less that; and "failures". Pairs are the shape and the scale of
    a gamma time, or the ends of a uniform one.

    The buffer holds `capacity` parts, and once it is full the machine rests until it falls to `restart_level`. The
    times are `time_between_demands`, `production_time`, `time_to_failure`, `repair_time` and `maintenance_time`. A sale
    earns `profit`, against `repair_cost` and `maintenance_cost`.

    >>> line = rm.examples.ProductionLine(repair_cost=10)
    """

    capacity: int = 3  # with the buffer this full, the machine rests
    restart_level: int = 2  # until it is down to this
    time_between_demands: float = 10.0
    production_time: tuple[float, float] = (8, 1.25)
    time_to_failure: tuple[float, float] = (8, 12.5)
    repair_time: tuple[float, float] = (2, 100)
    maintenance_time: tuple[float, float] = (5, 20)
    repair_cost: float = 5.0
    maintenance_cost: float = 2.0
    profit: float = 1.0

    def reset(self, random: np.random.Generator) -> tuple[int, int]:
        self._random, self._buffer = random, 0
        self._until_demand = random.exponential(self.time_between_demands)
        self._life, self._made = random.gamma(*self.time_to_failure), 0
        return 0, 0

    def actions(self, state: tuple[int, int]) -> tuple[str, ...]:
        return ("produce", "maintain") if state[0] else ("produce",)

    def step(self, action: str) -> tuple[tuple[int, int], dict[str, float], float]:
        random, full = self._random, self._buffer >= self.capacity
        self._elapsed = self._sales = self._cost = 0.0
        if action == "maintain":
            self._restore(random.uniform(*self.maintenance_time), self.maintenance_cost)
        while full and self._buffer > self.restart_level:
            self._pass(self._until_demand)
        failures = 0
        while (needed := random.gamma(*self.production_time)) > self._life:
            self._pass(self._life)
            self._restore(random.gamma(*self.repair_time), self.repair_cost)
            failures += 1
        self._pass(needed)
        self._life, self._buffer, self._made = self._life - needed, self._buffer + 1, self._made + 1
        signals = {"reward": self._sales - self._cost, "cost": self._cost, "failures": failures}
        return (self._buffer, self._made), signals, self._elapsed

    def _restore(self, time: float, cost: float) -> None:
        self._pass(time)
        self._cost += cost
        self._life, self._made = self._random.gamma(*self.time_to_failure), 0

    def _pass(self, time: float) -> None:
        """Let this much time go by, and serve the customers who come."""
        self._elapsed += time
        while self._until_demand <= time:
            time -= self._until_demand
            self._until_demand = self._random.exponential(self.time_between_demands)
            if self._buffer:
                self._buffer, self._sales = self._buffer - 1, self._sales + self.profit
        self._until_demand -= time
