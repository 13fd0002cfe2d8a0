"""Local search among deterministic look-up tables, on a coarse grid of budgets.

A table cannot see the budget, but the budget's distribution at each stage and state is known. Going
backward, each state takes the choice whose loss is least on average over it, which never raises the loss.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats, Offsets, members, owners
from riskmdp.measures.distribution import tolerated
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.tail.grid import Grid
from riskmdp.solvers.tail.lattice import common_unit
from riskmdp.solvers.tail.question import Question

_WORK, _CELLS, _MOST_CELLS = 2e7, 3e5, 1e7
_MOST_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Descent:
    grid: Grid

    @classmethod
    def of(cls, question: Question) -> "Descent | None":
        """None where the model is too large for any grid."""
        width = common_unit(question.total, question.problem.stages) or question.extent / 4096
        while True:
            if (lattice := question.lattice(width, "nearest")).least_cells > _MOST_CELLS:
                return None
            grid = Grid.of(question, lattice, -np.inf, np.inf, any_policy=True)
            excess = max(sum(grid.cells) / _CELLS, grid.lattice.work(grid.windows) / _WORK)
            if excess <= 1 or width > question.extent:
                return cls(grid)
            width *= max(excess, 2)

    def improved(self, start: Sequence[Offsets], bracket: Bracket) -> list[Offsets]:
        """A table whose tail measure on the grid is no worse than that of `start`."""
        question, levels = self.grid.question, self.grid.levels
        choices, free = self._padded(start), np.zeros(len(question.means))
        losses = self._back(choices, None, free, bracket)
        for _ in range(_MOST_ROUNDS):
            if question.is_var:  # aim just below the level that the table has now
                level = max(int((losses <= tolerated(question.term.tail)).argmax()) - 1, 0)
            else:
                level = int((levels + losses).argmin())
            before, losses = losses[level], self._back(choices, self._masses(choices, level), free, bracket)
            if losses[level] >= before * (1 - 1e-6):
                break
        return choices

    def priced(self, start: Sequence[Offsets], level: float, rates: Floats, bracket: Bracket) -> list[Offsets]:
        """The same search for the loss at this level + rates · the means."""
        choices, position = self._padded(start), int(np.abs(self.grid.levels - level).argmin())
        for _ in range(_MOST_ROUNDS):
            before = list(choices)
            self._back(choices, self._masses(choices, position), rates, bracket)
            if all(map(np.array_equal, before, choices)):
                break
        return choices

    def _padded(self, start: Sequence[Offsets]) -> list[Offsets]:
        return [*start, *map(self.grid.question.neutral.choice, range(len(start), self.grid.lattice.stages))]

    def _back(self, choices: list[Offsets], masses: Sequence[Floats] | None, rates: Floats, bracket: Bracket) -> Floats:
        """The loss + rates · the means, by first budget. With `masses`, the choices are improved, in place."""
        grid, process = self.grid, self.grid.lattice.process
        values = grid.last_losses() + (rates @ grid.futures).min(axis=0)[owners(grid.windows[-1].start)]
        for stage in reversed(range(grid.lattice.stages)):
            bracket.carry_on()
            following, offered, state = values, process.choices(stage), owners(grid.windows[stage].start)
            lump = rates @ grid.lumps(stage)
            values = grid.back_up(stage, following, 1.0, lump, only=choices[stage])[0]
            if masses is None:
                continue
            for rank in range(int(np.diff(offered).max())):
                choice = np.minimum(offered[:-1] + rank, offered[1:] - 1)
                other = grid.back_up(stage, following, 1.0, lump, only=choice)[0]
                now, then = (np.bincount(state, masses[stage] * each, process.size) for each in (values, other))
                better = then < now - 1e-12 * np.abs(now)
                choices[stage] = np.where(better, choice, choices[stage])
                values = np.where(better[state], other, values)
        return grid.first_values(values, 1.0)

    def _masses(self, choices: Sequence[Offsets], level: int) -> list[Floats]:
        """By stage, then cell."""
        grid, process, masses = self.grid, self.grid.lattice.process, []
        state = np.flatnonzero(grid.question.total.start)
        budget, flow = np.full(len(state), grid.budgets[level]), grid.question.total.start[state]
        for stage, windows in enumerate(grid.windows[:-1]):
            mass = np.bincount(windows.locate(state, budget)[0], flow, windows.start[-1]).astype(np.float64)
            masses.append(mass)
            cell = np.flatnonzero(mass)
            state = owners(windows.start)[cell]
            outcome, start = members(process.outcome_start, choices[stage][state])
            source = owners(start)
            budget = windows.budget(state, cell)[source] - grid.lattice.steps(stage)[outcome]
            state, flow = (
                process.next_state[outcome].astype(np.int64),
                mass[cell][source] * process.probability[outcome],
            )
        return masses
