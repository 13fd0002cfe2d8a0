"""The bound of `kernels.tangents`, for a total that runs until it is absorbed.

The best means lie below the entropic optima at every z. Those optima satisfy the Bellman equation, so
each further sweep from below gives a true bound. A loop that earns nothing would hold its states at their
first values: it is taken as one state instead, which may also stop.
"""

from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats, Indices
from riskmdp.channels import Channel
from riskmdp.dp.infinite.optimum import optimum
from riskmdp.kernels.tangents import back_up_lines
from riskmdp.model import Process
from riskmdp.model.graph import Graph
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.tail.tangents import first_lines, least_evar

_MOST_SWEEPS, _WORK = 5_000, 1e8  # for one interval; the work is in outcomes visited


@dataclass(frozen=True, eq=False)
class EndlessTangents:
    process: Process
    total: Channel
    means: Floats  # by state: no policy's mean is lower
    target: Indices  # by outcome: the next state, or one past the last where the choice only idles
    group: Indices  # by state

    @classmethod
    def of(cls, process: Process, total: Channel, bracket: Bracket) -> "EndlessTangents | None":
        """None where the model changes with the stage, or some best mean is not bounded below."""
        means = optimum(process, total, should_stop=bracket.should_stop).lower
        if process.settled or not (means > -np.inf).all():
            return None
        whole = Graph.of(process)
        idles, group = whole.end_components(~whole.having(total.step != 0))
        target = np.where(idles[whole.choice], np.int32(process.size), process.next_state)
        return cls(process, total, np.minimum(means, 1e9 * np.abs(total.step).max()), target, group)

    def bound(self, low: float, high: float, radius: float, bracket: Bracket) -> float:
        """No policy's entropic(z) + z · radius is lower, for z from low to high."""
        process, middle = self.process, (low + high) / 2
        arrays = process.choices(0), process.outcome_start, self.target, process.probability, self.total.step
        lines, best = np.repeat(np.append(self.means, 0)[:, None], 3, axis=1), np.empty(process.size, np.int64)
        sweeps = 0
        while sweeps < min(_MOST_SWEEPS, _WORK / len(self.target)) and not bracket.should_stop():
            following, lines = lines, np.zeros(lines.shape)
            back_up_lines(*arrays, following, middle, high - middle, 0, process.size, lines, best)
            shared = np.full(lines.shape, np.inf)
            np.minimum.at(shared, self.group, lines[:-1])
            lines[:-1], sweeps = shared[self.group], sweeps + 1
            change = np.abs(lines - following)[:, :2] / (np.abs(lines[:, :2]) + middle)
            if np.max(change) < 1e-4 * bracket.tolerance:
                break
        return least_evar(first_lines(lines, self.total.start, low, high), low, high, radius, sweeps)
