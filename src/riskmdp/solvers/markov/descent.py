"""A look-up table under improvement: local descent on an augmented Lagrangian, with one price for each limit."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Floats, Offsets, offsets
from riskmdp.channels import Channel, Part
from riskmdp.criteria.program import Program, allowance
from riskmdp.kernels.backup import Laws, amounts_by_law
from riskmdp.kernels.sweep import (
    Freedom,
    Iterate,
    Layers,
    Merit,
    Workspace,
    measure_goals,
    sweep_backward,
    sweep_forward,
)
from riskmdp.model import Process
from riskmdp.numerics.tolerances import DESCENDED, ON_THE_LIMIT
from riskmdp.policies import Rule
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket

_LONGEST_STRIDE = 3.0  # the excess, in units, past which a price rises no faster: a vast one would never come down
_A_PIECE = 1_000_000  # outcomes, between looks at the clock
_NO_REGRETS = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A table, as the search keeps it."""

    chance: Floats  # (stages, choices of a stage)
    totals: Floats  # by channel
    price: Floats  # by goal, in the descent's units
    goals: list[float]

    def rules(self, process: Process) -> list[Rule]:
        return [Rule.mixing(process, t, row[: np.ptp(process.choices(t))]) for t, row in enumerate(self.chance)]


class Descent:
    """Holds a table for the truncated horizon, which the last tail follows.

    It offers the bracket each table that meets the limits and is of the kind that the bracket asks for.
    """

    def __init__(self, program: Program, truncation: Truncation, bracket: Bracket) -> None:
        self.program, self.truncation, self.bracket = program, truncation, bracket
        process, stages = program.process, truncation.stage
        # A sum of means with several discounts is taken apart again, with the tail's value on its first part.
        pieces = [
            (index, replace(part, channel=replace(channel, faster=())), channel is part.channel)
            for index, goal in enumerate(program.goals)
            for part in goal.parts
            for channel in (part.channel, *part.channel.faster)
        ]
        self._goal, self._parts = np.array([each[0] for each in pieces]), [each[1] for each in pieces]
        self._is_first = np.array([each[2] for each in pieces])
        self._layers = layers = _layers(process, stages, [part.channel for part in self._parts])
        shape, choices = (len(pieces), stages + 1, process.size), np.ptp(layers.choice_start, axis=1)
        self.table = Iterate(np.zeros((stages, choices.max())), np.zeros(shape), np.zeros(shape), np.zeros(len(pieces)))
        with np.errstate(divide="ignore"):
            self.table.log_mass[:, 0] = np.log([part.channel.start for part in self._parts])
        self.table.values[self._is_first, stages] = truncation.tails[-1].values
        self._workspace, self._slope = Workspace.of(layers), np.empty(len(pieces))
        self._visits = np.cumsum(np.maximum(np.diff(layers.laws.start[layers.first_law]), choices)[layers.layer] + 10)
        self._breaks = np.unique(self._visits // _A_PIECE, return_index=True)[1].tolist()
        self._usable = [
            x + allowance(x, goal.floor) / 2 for x, goal in zip(program.limits, program.constraints, strict=True)
        ]
        self.free = np.ones((stages, process.size), bool)  # the rules that may move; later stages go unswept
        self.coins = True  # whether a move may leave a rule that tosses one
        self.price = np.zeros(len(program.goals))
        self.sweeps, self.work = 0, 0  # the latter in outcomes visited
        self.nearest: tuple[float, list[float]] = math.inf, []  # the least excess of a table of the kind, and its goals
        self.met_with_coins = False
        self.calibrate(np.ones(len(program.goals)))

    def calibrate(self, units: Floats) -> None:
        """Measure each goal in its own unit, so that one penalty suits them all."""
        self.units, goals = units, self.program.goals
        weight, curved = np.ones(len(self._parts)), np.zeros(len(self._parts), bool)
        level = np.array([0.0, *self.program.limits])
        for i, (index, part) in enumerate(zip(self._goal, self._parts, strict=True)):
            if len(goals[index].parts) == 1:  # monotone in its one channel, which is safer to work with
                level[index] = self._level(part, index - 1) if index else 0
            else:
                weight[i], curved[i] = math.exp(part.log_slope(0)), part.link != "identity"
                level[index] -= part.of(0.0)
        self._merit = Merit(
            self._goal, weight / units[self._goal], self._layers.aversion, curved, level / units, self.price
        )

    def load(self, chance: Floats) -> None:
        """Take up this table, for as many stages as it has."""
        self.table.chance[: len(chance)] = chance
        self._sweep(1.0, frozen=True)

    def follow(self, rules: Sequence[Rule]) -> None:
        """Take up the table that has these rules."""
        process, chance = self.program.process, np.zeros_like(self.table.chance)
        for stage, (row, rule) in enumerate(zip(chance, rules, strict=False)):
            state, place = np.nonzero(rule.chance)
            choice = process.find(stage, state, rule.action[state, place])
            row[choice - process.choices(stage)[0]] = rule.chance[state, place]
        self.load(chance)

    def take(self, choices: Sequence[Offsets] | Offsets) -> None:
        """Take up the table that makes these choices, by stage and state."""
        chance = np.zeros_like(self.table.chance[: len(choices)])
        for stage, choice in enumerate(choices):
            chance[stage, choice - self.program.process.choices(stage)[0]] = 1
        self.load(chance)

    def restore(self, snapshot: Snapshot) -> None:
        self.price[:] = snapshot.price
        self.load(snapshot.chance)

    def snapshot(self) -> Snapshot:
        return Snapshot(self.table.chance.copy(), self.table.totals.copy(), self.price.copy(), self.goals())

    def goals(self) -> list[float]:
        values = [0.0] * len(self.price)
        for index, part, total in zip(self._goal.tolist(), self._parts, self.table.totals.tolist(), strict=True):
            values[index] += float(part.of(total))
        return values

    def excess(self, totals: Floats | None = None) -> Floats:
        """By goal, in its unit: the objective, then by how much each limit is passed."""
        excess = np.empty(len(self.price))
        measure_goals(self._merit, self.table.totals if totals is None else totals, excess, self._slope)
        return excess

    def slopes(self) -> Floats:
        """By channel of the program: the Lagrangian's slope in it."""
        self.excess()
        return np.asarray((np.append(1, self.price[1:])[self._goal] * self._slope)[self._is_first])

    def exchange(self, totals: Floats) -> Floats:
        """By constraint: a price in the goals' own units, for each unit of the descent's."""
        logs = np.log(self.units)
        for index, goal in enumerate(self.program.goals):
            if len(goal.parts) == 1:
                logs[index] += goal.parts[0].log_slope(totals[self._goal == index][0])
        return np.asarray(np.exp(np.clip(logs[0] - logs[1:], -600, 600)))

    def log_weights(self) -> Floats:
        """(stages + 1, channels of the program): the logarithm of the mean running weight under this table."""
        sweep_forward(self._layers, self.table, self._workspace, 0, self.truncation.stage)
        return np.asarray(np.logaddexp.reduce(self.table.log_mass[self._is_first], axis=2).T)

    def descend(self, penalties: Sequence[float], regret: Floats = _NO_REGRETS) -> float:
        """One sweep at each penalty, moving the prices after each. Returns the objective, corrected to first
        order for what the limits are missed by."""
        estimate = math.inf
        for penalty in penalties:
            if self.bracket.should_stop():
                break
            self._sweep(penalty, regret=regret)
            excess, last = self.excess().tolist(), estimate  # a few plain floats are quicker than an array
            estimate = excess[0]
            for goal, price in enumerate(self.price.tolist()[1:], 1):
                self.price[goal] = moved = min(max(price + penalty * min(_LONGEST_STRIDE, excess[goal]), 0.0), 1e100)
                estimate += moved * excess[goal]
            if abs(estimate - last) < DESCENDED and self._complementary(excess, DESCENDED):
                break
        return estimate

    def settle(self, penalty: float) -> None:
        """Stiffen the penalty until the limits are met exactly. Late on, aim a little inside them."""
        level = self._merit.level.copy()
        for attempt in range(40):
            self.descend([penalty * 1.8**attempt])
            excess = self.excess() + self._merit.level - level
            done = attempt > 20 or self._complementary(excess, ON_THE_LIMIT) or (not self.coins and self.bracket.closed)
            if (done and self._meets(self.goals())) or self.bracket.should_stop():
                break
            if attempt > 15:
                self._merit.level[1:] -= np.maximum(excess[1:], 0)
        self._merit.level[:] = level

    def _level(self, part: Part, constraint: int) -> float:
        """The limit as a value of its channel. A certainty has none, so there it is what counts as certain."""
        levels = (part.level(limit[constraint]) for limit in (self.program.limits, self._usable))
        return min(next((level for level in levels if level > -math.inf), -1e100), 1e100)

    def _complementary(self, excess: Floats | list[float], within: float) -> bool:
        return all(excess[g] < within and self.price[g] * excess[g] > -within for g in range(1, len(excess)))

    def _meets(self, goals: list[float]) -> bool:
        return all(value <= usable for value, usable in zip(goals[1:], self._usable, strict=True))

    def _sweep(self, penalty: float, frozen: bool = False, regret: Floats = _NO_REGRETS) -> None:
        """Once told to stop, it gives up between pieces, unless it may yet give the first incumbent."""
        table, free, bracket = self.table, self.free, self.bracket
        freedom = Freedom(penalty, np.zeros_like(free) if frozen else free, self.coins)
        pieces = [*pairwise([*self._breaks[: bisect_left(self._breaks, len(free))], len(free)])]
        for first, last in [] if frozen else pieces:
            clock.check()
            sweep_forward(self._layers, table, self._workspace, first, last)
        for first, last in reversed(pieces):
            if len(pieces) > 1 and (bracket.incumbent or not frozen) and bracket.should_stop():
                return
            clock.check()
            sweep_backward(self._layers, table, self._merit, freedom, self._workspace, regret, first, last)
        self.work += len(self._parts) * int(self._visits[len(free) - 1]) + 500
        self.sweeps += 1
        self._offer(self.goals())

    def _offer(self, goals: list[float]) -> None:
        bracket, meets = self.bracket, self._meets(goals)
        if math.isnan(goals[0]) or (bracket.incumbent is not None and not (meets and goals[0] < bracket.value)):
            return
        if bracket.policy == "deterministic" and np.count_nonzero(self.table.chance) > self.table.values[0, 1:].size:
            self.met_with_coins |= meets
        elif meets:
            bracket.offer(goals[0], self.snapshot())
        else:
            self.nearest = min(self.nearest, (float(self.excess()[1:].max()), goals))


def _layers(process: Process, stages: int, channels: Sequence[Channel]) -> Layers:
    _, firsts, layer = np.unique([*map(process.layer, range(stages))], return_index=True, return_inverse=True)
    each = [process.at(stage) for stage in firsts.tolist()]
    amounts = [
        zip(*(channel.amounts(process, stage) for stage in firsts.tolist()), strict=True) for channel in channels
    ]
    sure, drawn = map(np.array, zip(*([*map(np.concatenate, pair)] for pair in amounts), strict=True))
    choice_start = np.array([stage.choice_start for stage in each])
    law_start = offsets(np.concatenate([np.diff(stage.law_start) for stage in each]))
    probability = np.concatenate([stage.probability for stage in each])
    by_law = [
        amounts_by_law(law_start, probability, row, not x.aversion) for row, x in zip(drawn, channels, strict=True)
    ]
    return Layers(
        layer,
        choice_start + offsets(choice_start[:, -1])[:-1, None],
        offsets(np.array([len(stage.law_start) - 1 for stage in each])),
        np.concatenate([stage.law for stage in each]),
        Laws(law_start, np.concatenate([stage.next_state for stage in each]), probability),
        np.arange(len(law_start) - 1, dtype=np.int32),
        sure,
        drawn,
        np.array([row if len(row) else np.zeros(len(law_start) - 1) for row in by_law]),
        np.array([len(row) > 0 for row in by_law]),
        np.array([channel.aversion for channel in channels], float),
        np.array([channel.discount for channel in channels], float),
        np.array([channel.start for channel in channels], float),
    )
