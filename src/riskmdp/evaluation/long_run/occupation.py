"""Where a chain spends its steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from riskmdp.arrays import Floats, Indices
from riskmdp.model.graph import Graph
from riskmdp.numerics.linear_systems import LinearSystem, Strategy
from riskmdp.numerics.tolerances import EPSILON, LEAK, LEAST_SHARE

_MOST_REFINEMENTS = 8


@dataclass(frozen=True, eq=False)
class Occupation:
    """Arrays are by state."""

    chain: Graph
    strategy: Strategy

    @property
    def component(self) -> Indices:
        """The recurrent class, or −1."""
        return self.chain.classes[1]

    @cached_property
    def stationary(self) -> Floats:
        """The share of steps within each class; 0 in a transient state."""
        inside = self.component >= 0
        jumps, label = self._jumps[inside][:, inside], self.component[inside]
        system, leaving = LinearSystem(jumps, LEAK, self.strategy), jumps.sum(axis=1)
        share = 1 / np.bincount(label)[label]
        for _ in range(_MOST_REFINEMENTS):
            surplus = share @ jumps - share * leaving
            if np.abs(surplus).sum() <= 4 * EPSILON * (share @ leaving):
                break
            share = np.maximum(
                share + system.solve_transposed(surplus - share * np.bincount(label, surplus)[label]), LEAST_SHARE
            )
            share /= np.bincount(label, share)[label]
        whole = np.zeros(self.chain.size)
        whole[inside] = share
        return whole

    def class_mean(self, column: Floats) -> Floats:
        """The mean per step in the state's class; 0 in a transient state."""
        return np.asarray(np.bincount(self.component + 1, self.stationary * column)[self.component + 1])

    def flow(self, start: Floats) -> tuple[Floats, Floats]:
        """The mean number of visits to each transient state; and the chance of ending in each state's class."""
        passing, visits = self.component < 0, np.zeros(self.chain.size)
        reached = self.chain.reached(start > 0)
        if passing.any():
            visits[passing] = (
                np.maximum(self._transient.solve_transposed(start[passing]), LEAST_SHARE) * reached[passing]
            )
        arrivals = np.maximum(start + visits @ self._jumps, LEAST_SHARE) * (reached & ~passing)
        return visits, np.asarray(np.bincount(self.component + 1, arrivals / arrivals.sum())[self.component + 1], float)

    def shares(self, start: Floats, time: Floats) -> tuple[Floats, Floats]:
        """The visits to transient states; and to the others per unit of time, where a step takes `time`."""
        visits, chance = self.flow(start)
        return visits, chance * self.stationary / np.where(self.component < 0, 1, self.class_mean(time))

    def extended(self, values: Floats, cost: Floats | float = 0.0) -> Floats:
        """`values` on the classes. Before them, the mean of the cost on the way plus the value on arrival."""
        passing = self.component < 0
        values = np.where(passing, 0, values)
        if passing.any():
            for _ in range(2):  # an iterative solve leaves a residual
                residual = cost + self._jumps @ values - self._jumps.sum(axis=1) * values
                values[passing] += self._transient.solve(residual[passing])
        return values

    @cached_property
    def _jumps(self) -> sparse.csr_array:
        return self.chain.moves()

    @cached_property
    def _transient(self) -> LinearSystem:
        passing = self.component < 0
        rows = self._jumps[passing]
        return LinearSystem(rows[:, passing], rows[:, ~passing].sum(axis=1), self.strategy)
