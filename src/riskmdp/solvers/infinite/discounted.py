"""The least discounted mean, by modified policy iteration with two-sided bounds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Channel
from riskmdp.dp.backup import Backup
from riskmdp.evaluation.infinite.discounted import Sweeper
from riskmdp.evaluation.infinite.linear import SMALL
from riskmdp.evaluation.infinite.walk import ROUNDING, Estimate, Walk
from riskmdp.kernels.backup import select_least
from riskmdp.kernels.endless import sweep_greedily
from riskmdp.model import Process
from riskmdp.solvers.infinite.stationary import Stationary, Watch

_ROUNDS = 80  # of sweeping, before each policy is evaluated exactly


class DiscountedMean:
    """The slowest mean of a channel, on the process's last layer. `accuracy` maps a value to its allowed error."""

    def __init__(self, process: Process, channel: Channel, accuracy: Callable[[float], float], watch: Watch) -> None:
        self._process, self._start, self._discount = process, channel.start, channel.discount
        self._accuracy, self._watch, self._sweeper = accuracy, watch, Sweeper(channel.discount)
        self._recursion = Backup(process, replace(channel, aversion=0.0, faster=()))
        self._lump = self._recursion.lump
        self._choices = process.choices(process.settled)
        self._taken = np.empty(process.size, np.int64)  # at first, the choices that are cheapest now
        select_least(
            self._choices, self._lump[self._choices[0] :], 0, process.size, np.empty(process.size), self._taken
        )
        self._walk = Walk.taking(process, self._taken)

    def least(self) -> Stationary:
        values, best = self._lump[self._taken], self._taken
        if len(values) > SMALL:
            values, best, lower = self._by_sweeps(values, best)
            if lower is not None:
                own = self._evaluate(best, values)
                return Stationary(best, own, Estimate(own.value, np.maximum(own.value - lower, 0.0), own.above))
        return self._by_evaluation(values, best)

    def _by_sweeps(self, values: Floats, best: Offsets) -> tuple[Floats, Offsets, Floats | None]:
        """Values, their greedy choices, and a lower bound on the optimum if the search is over.

        If one backup changes every value by between a and b, then the optimum and the greedy policy both lie
        a to b times discount / (1 − discount) further on.
        """
        process, sweeper, ahead = self._process, self._sweeper, self._discount / (1 - self._discount)
        arrays = self._choices, process.outcome_start, process.next_state, process.probability, self._lump
        width = ahead * float(np.ptp(values))
        for _ in range(_ROUNDS):
            changing = self._take(best)
            values, _ = sweeper.sweep(self._walk, self._lump[best], values, width / 200, 50 if changing else 100)
            for backwards in (True, False) * (sweeper.slow and changing):  # news crosses many states in one pass
                sweep_greedily(*arrays, self._discount, values, backwards)
            improved, best, _ = self._recursion.improve(process.settled, values)
            change, values, centre = improved - values, improved, float(self._start @ improved)
            low, high = ahead * change.min(), ahead * change.max()
            width, size = high - low, max(centre + low, -centre - high, 0.0)
            if self._watch(centre + high, centre + low) or width <= self._accuracy(size):
                return values, best, values + low
            if width <= ahead * ROUNDING * np.abs(values).max():
                break
        return values, best, None

    def _by_evaluation(self, values: Floats, best: Offsets) -> Stationary:
        """Policy iteration. A choice changes only for one that is better beyond rounding."""
        seen = set()
        while True:
            own = self._evaluate(best, values)
            values, greedy, worth = self._recursion.improve(self._process.settled, own.value)
            noise = ROUNDING * (np.abs(own.value) + np.abs(self._lump[best]))
            better = worth[best - self._choices[0]] - values > noise
            shortfall: Floats | float = max((own.value - values).max(), 0.0) / (1 - self._discount)
            if not better.any():  # what is left is the policy's own error, and any gain that rounding hides
                rivals = np.count_nonzero(worth <= np.repeat(values + noise, np.diff(self._choices))) > len(values)
                shortfall = own.below + rivals * noise / (1 - self._discount)
            centre, worst = float(self._start @ own.value), float(np.max(shortfall))
            close = len(values) > SMALL and worst <= self._accuracy(abs(centre))
            if self._watch(centre, centre - worst) or close or not better.any() or hash(best.tobytes()) in seen:
                return Stationary(best, own, Estimate(own.value, shortfall, own.above))
            seen.add(hash(best.tobytes()))
            best = np.where(better, greedy, best)

    def _evaluate(self, choices: Offsets, guess: Floats) -> Estimate:
        self._take(choices)
        return self._sweeper.solve(self._walk, self._lump[choices], guess)

    def _take(self, choices: Offsets) -> bool:
        """Make the walk that of these choices. Returns whether any has changed."""
        changed, start = np.flatnonzero(choices != self._taken), self._process.outcome_start
        new, old = choices[changed], self._taken[changed]
        if np.array_equal(start[new + 1] - start[new], start[old + 1] - start[old]):
            self._walk.rewrite(self._process, choices, changed)
        else:
            self._walk = Walk.taking(self._process, choices)
        self._taken = choices
        return len(changed) > 0
