"""The recursion on states and budgets, and the controller that its choices make."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members, owners
from riskmdp.kernels.budgets import back_up_budgets
from riskmdp.kernels.compiling import spread
from riskmdp.policies.controller import IDLE, Nodes, Plan
from riskmdp.reductions.truncation import Tail, Truncation
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.tail.lattice import Lattice, Windows
from riskmdp.solvers.tail.question import Question


class TooLargeError(Exception):
    """A controller would pass its size limit."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """The best policy for one weighting of the loss and the means, at every first budget at once."""

    values: Floats  # by first budget of the grid
    choices: Sequence[Indices]  # by stage, then cell; empty unless they were kept
    tail: Offsets  # by state: which one follows the last stage


@dataclass(frozen=True, eq=False)
class Head:
    """A deterministic controller up to the lattice's last stage, and what it earns there."""

    stages: Sequence[Nodes]
    roots: Indices
    loss: float
    means: Floats


@dataclass(frozen=True, eq=False)
class Grid:
    """The *loss* at a budget b is E[(total − b)⁺] / tail for CVaR, and P(total > b) for VaR."""

    question: Question
    lattice: Lattice
    budgets: range  # the first ones
    windows: list[Windows]

    @classmethod
    def of(cls, question: Question, lattice: Lattice, low: float, high: float, any_policy: bool = False) -> "Grid":
        """For the levels from low to high. A grid that yields policies covers every first state."""
        starts, alone = np.flatnonzero(question.total.start), not (question.means or any_policy)
        bottom, top = lattice.extremes(alone)[0]
        least, most = int(bottom[starts].min()), int(top[starts].max())
        first, last = (
            min(max(each, least), most) for each in (lattice.budget(low), lattice.budget(high) + (high > low))
        )
        covered = starts if lattice.rounding == "down" else np.arange(lattice.process.size)
        return cls(question, lattice, range(first, last + 1), lattice.windows(covered, first, last, alone))

    @cached_property
    def levels(self) -> Floats:
        """The first budgets, in the total's own units."""
        return self.lattice.levels(self.budgets)

    @property
    def cells(self) -> list[int]:
        """By stage."""
        return [max(int(windows.start[-1]), len(self.budgets)) for windows in self.windows]

    def sweep(self, weight: float, prices: Floats, bracket: Bracket, keep: bool = True) -> Sweep:
        """Minimise weight × the loss + prices · the means."""
        futures, kept = prices @ self.futures, []
        values = futures.min(axis=0)[owners(self.windows[-1].start)] + weight * self.last_losses()
        for stage in reversed(range(self.lattice.stages)):
            bracket.carry_on()
            values, best = self.back_up(stage, values, weight, prices @ self.lumps(stage), keep=keep)
            kept.append(best)
        return Sweep(self.first_values(values, weight), kept[::-1], futures.argmin(axis=0))

    def last_losses(self) -> Floats:
        """By cell, at the lattice's last stage."""
        windows = self.windows[-1]
        state = owners(windows.start)
        return np.where(windows.budget(state, np.arange(len(state))) < self.lattice.last[state], self._unit, 0.0)

    def back_up(
        self,
        stage: int,
        following: Floats,
        weight: float,
        lump: Floats,
        keep: bool = False,
        only: Offsets | None = None,
    ) -> tuple[Floats, Indices]:
        """The least value of each cell, and its choice if that is kept. `only` allows each state one choice."""
        process, windows = self.lattice.process, self.windows[stage]
        choices, favourite = process.choices(stage), self.question.tails[0].table.choice(stage)
        offered = (choices[:-1], choices[1:], favourite) if only is None else (only, only + 1, only)
        values, best = np.empty(windows.start[-1]), np.zeros(windows.start[-1] * keep, np.int32)
        kernel = partial(
            back_up_budgets, *offered, process.outcome_start, process.next_state, process.probability,
            self.lattice.steps(stage), lump, *windows, *self.windows[stage + 1], following, weight * self._slope,
            values=values, best=best,
        )  # fmt: skip
        spread(kernel, 0, process.size, len(values) * (len(process.next_state) / process.size) / 8)
        return values, best

    def first_values(self, values: Floats, weight: float) -> Floats:
        """From the values of the first stage's cells to those by first budget, before the state is drawn."""
        start, budgets = self.question.total.start, np.arange(self.budgets.start, self.budgets.stop)
        first = np.zeros(len(budgets))
        for state in np.flatnonzero(start)[:, None]:
            cell, short = self.windows[0].locate(state, budgets)
            first += start[state] * (values[cell] + weight * self._slope * short)
        return first

    def head(self, sweep: Sweep, level: int, most_edges: int, bracket: Bracket) -> Head:
        """Follow the sweep's choices from the first budget at this position."""
        question, lattice, process = self.question, self.lattice, self.lattice.process
        state = np.flatnonzero(np.diff(self.windows[0].start))
        budget, mass = np.full(len(state), self.budgets[level]), question.total.start[state]
        arrows, taken, shortfall, means = [], [], 0.0, np.zeros(len(question.means))
        for stage, windows in enumerate(self.windows[:-1]):
            bracket.carry_on()
            cell, short = windows.locate(state, budget)
            cell, node = _distinct(cell, int(windows.start[-1]))
            shortfall, mass = shortfall + float(mass @ short), np.bincount(node, mass).astype(np.float64)
            choice = sweep.choices[stage][cell].astype(np.int64)
            state = process.owner[choice].astype(np.int64)
            outcome, start = members(process.outcome_start, choice)
            if (most_edges := most_edges - len(outcome)) < 0:
                raise TooLargeError
            arrows.append(node)
            taken.append(choice)
            means += self.lumps(stage)[:, choice] @ mass
            source = owners(start)
            budget = windows.budget(state, cell)[source] - lattice.steps(stage)[outcome]
            state, mass = process.next_state[outcome].astype(np.int64), mass[source] * process.probability[outcome]
        arrows.append((sweep.tail[state] * process.size + state).astype(np.int32))
        means += mass @ self.futures[sweep.tail[state], :, state]
        excess = np.maximum(lattice.last[state] - budget, 0)
        loss = mass @ (excess > 0) if question.is_var else self._unit * (shortfall + mass @ excess)
        stages = [Nodes(process.owner[choice], choice, ahead) for choice, ahead in zip(taken, arrows[1:], strict=True)]
        return Head(stages, arrows[0], float(loss), means)

    def plan(self, heads: Sequence[Head], weights: Floats) -> Plan:
        """Toss a coin between the heads, and join them to the tails."""
        question, process, end = self.question, self.lattice.process, self.lattice.stages
        sizes = np.array([[*(len(nodes.state) for nodes in head.stages), 0] for head in heads])
        before = (np.cumsum(sizes, axis=0) - sizes).astype(np.int32)
        stages = [
            Nodes(
                np.concatenate([nodes.state for nodes in parts]),
                np.concatenate([nodes.choice for nodes in parts]),
                np.concatenate([nodes.successor + shift for nodes, shift in zip(parts, shifts, strict=True)]),
            )
            for *parts, shifts in zip(*(head.stages for head in heads), before.T[1:], strict=True)
        ]
        idle = [np.full(process.size, IDLE)]
        tails = [
            Tail(tail.choices_from(end) if question.problem.stages is None else [*tail.choices[end:], *idle], [])
            for tail, _ in question.rests(self.lattice)
        ]
        roots = np.array([head.roots for head in heads]) + before[:, :1]
        return Truncation(end, tails, []).plan(process, stages, roots, weights, question.total.columns)

    @property
    def _unit(self) -> float:
        """The loss of passing the budget by one."""
        return 1.0 if self.question.is_var else self.lattice.width / self.question.term.tail

    @property
    def _slope(self) -> float:
        """What each further unit adds to it."""
        return 0.0 if self.question.is_var else self._unit

    @cached_property
    def futures(self) -> Floats:
        return self.question.futures(self.lattice)

    def lumps(self, stage: int) -> Floats:
        """(means, choices): the mean steps, in the money of stage 0."""
        process = self.lattice.process
        steps = [mean.discount**stage * mean.step_at(stage) * process.probability for mean in self.question.means]
        lumps = [np.add.reduceat(step, process.outcome_start[:-1]) for step in steps]
        return np.reshape(lumps, (len(lumps), len(process.action)))


def _distinct(cells: Offsets, size: int) -> tuple[Offsets, Indices]:
    """The cells in use, in order, and the position of each entry among them."""
    used = np.zeros(size, bool)
    used[cells] = True
    distinct, position = np.flatnonzero(used), np.empty(size, np.int32)
    position[distinct] = np.arange(len(distinct))
    return distinct, position[cells]
