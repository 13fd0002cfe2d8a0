"""The local search for a good look-up table: descents from a few starts, then perturbations of the incumbent."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Goal
from riskmdp.numerics.tolerances import FLOOR
from riskmdp.reductions.truncation import truncated_length
from riskmdp.solvers.markov.descent import Descent, Snapshot

SOFT, FIRM = 1.0, 30.0  # penalties
_WIDEST = 10.0  # a goal's unit, against the total of its typical steps


class LocalSearch:
    """Its incumbent is the bracket's. Until there is one, the first table that it settled on stands in."""

    def __init__(self, descent: Descent, starts: Iterable[Sequence[Offsets]]) -> None:
        """`starts` are the tables that are best for each channel, which show the range of each goal."""
        self.descent, self.bracket = descent, descent.bracket
        self._random = np.random.default_rng(self.bracket.seed)
        self._coins = self.bracket.policy != "deterministic"
        self._settled: Snapshot | None = None  # the incumbent, with the prices from before the penalty stiffened
        self._price = descent.price.copy()  # and those from after
        self.starts: list[Sequence[Offsets]] = []
        excesses = []
        for choices in starts:
            descent.take(choices)
            self.starts.insert(0, choices)
            excesses.append(descent.excess())
            if self.bracket.incumbent and self.bracket.should_stop():
                break
        self._excesses = np.transpose(excesses)
        self._least = descent.goals()[0]
        self.calibrate(self._least)

    def calibrate(self, bound: float) -> None:
        """Take each goal's unit from its range. A `bound` on the objective shows how much of that the limits need."""
        descent, needed = self.descent, [bound - self._least, *np.abs(self._excesses[1:].min(axis=1))]
        ranges = zip(descent.program.goals, self._excesses, needed, strict=True)
        descent.calibrate(np.array([_unit(*each, descent.truncation.stage) for each in ranges]))

    @property
    def has_a_table(self) -> bool:
        """Whether it has descended, and met the limits."""
        return self._settled is not None and self.bracket.incumbent is not None

    def finished(self, work: float) -> bool:
        return self.bracket.closed or self.descent.work > work or self.bracket.should_stop()

    def descend(self, prices: Sequence[float | None] | None) -> None:
        """From the table that the descent holds, and these prices, in the goals' own units."""
        descent = self.descent
        exchange = descent.exchange(descent.table.totals)
        descent.price[1:] = 1.0 if prices is None else np.clip([price or 0 for price in prices] / exchange, 0, 1e6)
        descent.descend(np.geomspace(SOFT, FIRM, 20).tolist())
        self._settle()

    def descend_from_starts(self, prices: Sequence[float | None] | None, work: float) -> None:
        """Until a descent has met the limits, they are made whatever the work."""
        for choices in self.starts:
            if self.finished(work if self.has_a_table else math.inf):
                return
            self.descent.take(choices)
            self.descend(prices)

    def perturb(self, times: int, work: float) -> None:
        """Pin a few weighty decisions of the incumbent to other actions, descend, release them, and descend."""
        descent, everywhere = self.descent, self.descent.free
        if self._settled is None or self.finished(work):
            return
        descent.restore(self._settled)
        descent.free, odds = everywhere[: truncated_length(descent.program, 0.03)], None
        for _ in range(times):
            if self.finished(work):
                break
            if odds is None:
                odds, standing = self._odds(self._settled), float(descent.excess(self._settled.totals)[0])
                if not odds.any():
                    break
            self._pin(self._settled, odds)
            soft = SOFT * 10 ** self._random.uniform(-1, 1)
            descent.descend([soft] * 3)
            descent.free[:] = True
            estimate = descent.descend(np.geomspace(soft, FIRM, 5).tolist())
            if estimate < standing - 1e-7 and self._settle():
                odds = None
        descent.free = everywhere
        descent.restore(self._settled)
        self._settle()

    def prices(self) -> list[float] | None:
        """Those of the incumbent, a local optimum, in the goals' own units."""
        if self._settled is None:
            return None
        return list(np.minimum(self._price[1:], 1e30) * self.descent.exchange(self._settled.totals))

    def _settle(self) -> bool:
        """Bring the present table within its limits. Returns whether the incumbent has changed."""
        descent = self.descent
        descent.descend([FIRM] * 5)
        price, descent.coins = descent.price.copy(), self._coins
        descent.settle(FIRM)
        descent.coins = True
        best = self.bracket.incumbent or descent.snapshot()
        if self._settled is not None and best.chance is self._settled.chance:
            return False
        self._settled, self._price = replace(best, price=price), descent.price.copy() if self._coins else price
        return True

    def _pin(self, table: Snapshot, odds: Floats) -> None:
        descent, process = self.descent, self.descent.program.process
        chance, descent.price[:] = table.chance[: len(odds)].copy(), table.price
        for place in self._random.choice(odds.size, self._random.integers(1, 4), p=odds.ravel() / odds.sum()):
            stage, choice = divmod(int(place), odds.shape[1])
            choices = process.choices(stage)
            state = process.owner[choices[0] + choice]
            chance[stage, slice(*(choices[state : state + 2] - choices[0]))] = 0
            chance[stage, choice], descent.free[stage, state] = 1, False
        descent.load(chance)

    def _odds(self, table: Snapshot) -> Floats:
        """Like `chance`: favours actions not in use that lose little, in states that weigh much."""
        descent, process, depth = self.descent, self.descent.program.process, len(self.descent.free)
        odds, regret = np.zeros((2, depth, table.chance.shape[1]))
        descent.restore(table)
        descent.descend([FIRM], regret)
        log_mass = descent.table.log_mass[:, :depth]
        with np.errstate(invalid="ignore"):
            weight = np.nan_to_num(np.exp(log_mass - log_mass.max(axis=2, keepdims=True))).max(axis=0) ** 0.5
        decay = max(channel.discount for channel in descent.program.channels)
        for stage in range(depth):
            owner = process.owner[slice(*process.choices(stage)[[0, -1]])]
            odds[stage, : len(owner)] = (weight[stage, owner] + 0.01) * decay**stage
        return np.asarray(odds * (descent.table.chance[:depth] < 1) / (0.1 + np.abs(np.nan_to_num(regret, nan=1))) ** 2)


def _unit(goal: Goal, excesses: Floats, needed: float, stages: int) -> float:
    """The range of a goal over the starts, capped: a penalty or a product's logarithm can make it vast."""
    unit = max(float(np.ptp(excesses)), 1e-6 * float(np.abs(excesses).min()), 1e-100)
    if len(goal.parts) == 1 and goal.parts[0].link != "identity":
        return min(unit, 3.0)
    return float(np.fmin(unit, _WIDEST * max(stages * goal.floor / FLOOR, needed, 1e-100)))
