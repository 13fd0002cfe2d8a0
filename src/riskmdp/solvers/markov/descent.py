"""A Markov policy under improvement: local descent on an augmented Lagrangian, with one price for each limit."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Part
from riskmdp.criteria.program import Program, allowance
from riskmdp.kernels.backup import lumps, over
from riskmdp.kernels.sweep import Head, Merit, sweep_backward, sweep_forward
from riskmdp.policies import Rule
from riskmdp.reductions.truncation import Tail


@dataclass(frozen=True, eq=False)
class Snapshot:
    chance: Floats
    totals: Floats
    price: Floats
    goals: list[float]


class Descent:
    """Holds the policy of the head, and remembers the best one seen that meets the limits."""

    def __init__(self, program: Program, stages: int, tail: Tail, should_stop: Callable[[], bool]) -> None:
        process = program.process
        self.program, self.stages, self.depth, self._should_stop = program, stages, stages, should_stop
        # A sum of means with several discounts is taken apart again, with the tail's value on its first part.
        self._parts = [
            (index, replace(part, channel=channel), channel is part.channel)
            for index, goal in enumerate(program.goals)
            for part in goal.parts
            for channel in (part.channel, *part.channel.faster)
        ]
        self._head = _head(program, stages, [part for _, part, _ in self._parts])
        shape = len(self._parts), stages + 1, process.size
        self.log_mass, self._values, self.totals = np.zeros(shape), np.zeros(shape), np.zeros(len(self._parts))
        with np.errstate(divide="ignore"):
            self.log_mass[:, 0] = np.log([part.channel.start for _, part, _ in self._parts])
        self.chance = np.zeros((stages, int(np.ptp(self._head.choices, axis=1).max())))
        self.regret, self.free = np.zeros_like(self.chance), np.ones((stages, process.size), bool)
        self._rows = np.cumsum(np.ptp(process.outcome_start[self._head.choices], axis=1)[self._head.layer])
        self._usable = [
            x + allowance(x, goal.floor) / 2 for x, goal in zip(program.limits, program.constraints, strict=True)
        ]
        self.price, self.work = np.zeros(len(program.goals)), 0
        self.best: Snapshot | None = None
        self.nearest: tuple[float, list[float]] = math.inf, []
        self.calibrate(np.ones(len(program.goals)))
        self.follow(tail)

    def follow(self, tail: Tail) -> None:
        """Put another tail after the head. What was best before it no longer counts."""
        self._values[[own for _, _, own in self._parts], self.stages], self.best = tail.values, None

    def calibrate(self, units: Floats) -> None:
        """Measure each goal in its own unit, so that one penalty suits them all."""
        self.units, goals = units, self.program.goals
        goal = np.array([index for index, _, _ in self._parts])
        weight, curved = np.ones(len(goal)), np.zeros(len(goal), bool)
        level = np.array([0.0, *self.program.limits])
        for i, (index, part, _) in enumerate(self._parts):
            if len(goals[index].parts) == 1:  # monotone in its one channel, which is safer to work with
                level[index] = self._level(part, index - 1) if index else 0
            else:
                weight[i], curved[i] = math.exp(part.log_slope(0)), part.link != "identity"
                level[index] -= part.of(0.0)
        self._merit = Merit(goal, weight / units[goal], curved, level / units, self.price)

    def load(self, chance: Floats) -> None:
        """Take up this policy."""
        self.chance[: len(chance)] = chance
        self._sweep(1.0, frozen=True)

    def restore(self, snapshot: Snapshot) -> None:
        self.price[:] = snapshot.price
        self.load(snapshot.chance)

    def snapshot(self) -> Snapshot:
        return Snapshot(self.chance.copy(), self.totals.copy(), self.price.copy(), self.goals())

    def goals(self) -> list[float]:
        values = [0.0] * len(self.price)
        for (index, part, _), total in zip(self._parts, self.totals.tolist(), strict=True):
            values[index] += float(part.of(total))
        return values

    def excess(self, totals: Floats | None = None) -> Floats:
        """By goal, in its unit: the objective, then by how much each limit is passed."""
        merit, totals, aversion = self._merit, self.totals if totals is None else totals, self._head.aversion
        if merit.curved.any():
            totals = np.divide(
                np.expm1(np.minimum(aversion * totals, 200)), aversion, totals.copy(), where=merit.curved
            )
        return np.bincount(merit.goal, merit.weight * totals) - merit.level

    def slopes(self) -> Floats:
        """By channel of the program: the Lagrangian's slope in it."""
        merit = self._merit
        grown = np.exp(np.minimum(self._head.aversion * self.totals, 200) * merit.curved)
        return np.asarray(np.append(1, self.price[1:])[merit.goal] * merit.weight * grown)[
            [own for _, _, own in self._parts]
        ]

    def descend(self, penalties: Sequence[float]) -> float:
        """One sweep at each penalty, moving the prices after each. Returns the objective, corrected to first
        order for what the limits are missed by."""
        estimate = math.inf
        for penalty in penalties:
            if self._should_stop():
                break
            self._sweep(penalty)
            excess, last = self.excess(), estimate
            self.price[1:] = np.clip(self.price[1:] + penalty * excess[1:], 0, 1e100)
            estimate = float(excess[0] + self.price[1:] @ excess[1:])
            if abs(estimate - last) < 1e-9 and self._complementary(excess, 1e-9):
                break
        return estimate

    def settle(self, penalty: float) -> None:
        """Stiffen the penalty until the limits are met exactly. Late on, aim a little inside them."""
        level = self._merit.level.copy()
        for attempt in range(40):
            self.descend([penalty * 1.8**attempt])
            excess = self.excess() + self._merit.level - level
            if (
                self._meets(self.goals()) and (attempt > 20 or self._complementary(excess, 1e-10))
            ) or self._should_stop():
                break
            if attempt > 15:
                self._merit.level[1:] -= np.maximum(excess[1:], 0)
        self._merit.level[:] = level

    def rules(self, chance: Floats) -> Iterator[Rule]:
        process = self.program.process
        for stage, row in enumerate(chance):
            yield Rule.mixing(process, stage, row[: np.ptp(process.choices(stage))])

    def _level(self, part: Part, constraint: int) -> float:
        """The limit as a value of its channel. A certainty has none, so there it is what counts as certain."""
        levels = (part.level(limit[constraint]) for limit in (self.program.limits, self._usable))
        return min(next((level for level in levels if level > -math.inf), -1e100), 1e100)

    def _complementary(self, excess: Floats, within: float) -> bool:
        return bool(((excess[1:] < within) & (self.price[1:] * excess[1:] > -within)).all())

    def _meets(self, goals: list[float]) -> bool:
        return all(value <= usable for value, usable in zip(goals[1:], self._usable, strict=True))

    def _sweep(self, penalty: float, frozen: bool = False) -> None:
        head, depth, free = self._head, self.depth, np.zeros_like(self.free) if frozen else self.free
        if not frozen:
            sweep_forward(head, self.chance, depth, self.log_mass)
        sweep_backward(
            head, self._merit, penalty, free, depth, self.log_mass, self.chance, self._values, self.totals, self.regret
        )
        for i, (_, part, _) in enumerate(self._parts):  # afresh, so that no rounding carries over
            self.totals[i] = over(self._values[i, 0], part.channel.start, part.channel.aversion)
        self.work += len(self._parts) * (int(self._rows[depth - 1]) + 10 * depth) + 500
        goals = self.goals()
        if self._meets(goals):
            if self.best is None or goals[0] < self.best.goals[0]:
                self.best = self.snapshot()
        elif self.best is None:
            self.nearest = min(self.nearest, (float(self.excess()[1:].max()), goals))


def _head(program: Program, stages: int, parts: Sequence[Part]) -> Head:
    process, channels = program.process, [part.channel for part in parts]
    choices = np.array([process.choices(stage) for stage in (*process.stages.tolist(), process.settled)])
    lumped = [lumps(process.outcome_start, process.probability, each.step, not each.aversion) for each in channels]
    return Head(
        np.array([process.layer(stage) for stage in range(stages)]),
        choices,
        process.outcome_start,
        process.next_state,
        process.probability,
        int(max(np.diff(process.outcome_start).max(), np.diff(process.choice_start).max())),
        np.array([each.step for each in channels]),
        np.array([lump if len(lump) else np.zeros(len(process.action)) for lump in lumped]),
        np.array([len(lump) > 0 for lump in lumped]),
        np.array([each.aversion for each in channels], float),
        np.array([each.discount for each in channels], float),
    )
