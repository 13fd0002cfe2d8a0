"""A bound on the optimality equation between the actions of a grid.

At the grid's gain g and relative values h, an action's residual is the worth of
signal − g × time + h(next) − h(here). If it moves by at most K per unit of action, then between two
neighbours it is at least their mean less K × half their distance. A residual of −e in a step that takes
d or longer lets a policy beat g by e / d at most.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from riskmdp.arrays import Floats, Offsets, owners
from riskmdp.dp.long_run.relative_values import Effort, RelativeValues, solved
from riskmdp.errors import ProblemError
from riskmdp.evaluation.long_run.rates import Rates, is_mean
from riskmdp.evaluation.long_run.scoring import between
from riskmdp.measures.measure import finite
from riskmdp.numerics.tolerances import ROUNDED_SLOPE, TOTAL_TIE, UNNOTICED
from riskmdp.problem import Problem
from riskmdp.text import quote

_MOST_PIECES = 8  # that one round cuts a subinterval into


@dataclass(frozen=True)
class Lipschitz:
    signal: float
    duration: float
    transition: float

    @classmethod
    def of(cls, given: Mapping[str, float]) -> "Lipschitz":
        if not isinstance(given, Mapping) or set(given) != {"signal", "duration", "transition"}:
            raise ProblemError(f"lipschitz needs the keys 'signal', 'duration' and 'transition', not {quote(given)}.")
        for name, value in given.items():
            if finite(value, f"The Lipschitz constant {quote(name)}") < 0:
                raise ProblemError(f"The Lipschitz constant {quote(name)} is {value:g}; it must be 0 or more.")
        return cls(**given)


class Subintervals:
    """The stretches between neighbouring actions, which are numbers. Less is better throughout."""

    def __init__(self, problem: Problem, constants: Lipschitz) -> None:
        self.problem, self.constants, self.rates = problem, constants, Rates(problem)
        process = self.rates.process
        self._action = np.array(problem.model.actions, float)[process.action]
        order = np.lexsort([self._action, process.owner])
        pairs = np.stack([order[:-1], order[1:]])
        self._ends: Offsets = pairs[:, np.equal(*process.owner[pairs])]  # (2, subintervals) of choices
        self._width = self._action[self._ends[1]] - self._action[self._ends[0]]
        self._step = self.rates.step(problem.objective, problem.sign)
        self._floor = problem.reduction.floor(problem.objective)
        self._check_constants()

    @cached_property
    def obstacle(self) -> str | None:
        """Why no bound can be had."""
        if not is_mean(self.problem.objective) and np.isfinite(self.rates.shape).any():
            return "these constants do not limit the generating function of a random holding time"
        if not between(*self._point.bounds, 1, self._floor).exact:
            return "the best gain is not the same from every state"
        return None

    @property
    def bound(self) -> float:
        """No policy does better, with any actions from the intervals."""
        return self._gain - float(self._advantage.max(initial=0))

    def splits(self, tolerance: float) -> list[tuple[Hashable, float]]:
        """States and new actions, in the subintervals that are worst and not yet within the tolerance."""
        allowed = 0.9 * tolerance * max(abs(self._gain), self._floor)
        allowed = max(allowed, float(self._advantage[np.isfinite(self._advantage)].max(initial=0)) / _MOST_PIECES)
        subintervals = np.flatnonzero(self._advantage > allowed)
        pieces = np.minimum(np.ceil(self._advantage[subintervals] / allowed), _MOST_PIECES).astype(int)
        states, owner = self.problem.model.states, self.rates.process.owner
        return [
            (states[owner[left]], float(self._action[left] + width * piece / count))
            for left, width, count in zip(self._ends[0, subintervals], self._width[subintervals], pieces, strict=True)
            for piece in range(1, count)
        ]

    @cached_property
    def _point(self) -> RelativeValues:
        problem, rates = self.problem, self.rates
        equation = (
            rates.mean(problem.objective, problem.sign)
            if is_mean(problem.objective)
            else rates.entropic(problem.terms[0], problem.sign)
        )
        return solved(equation, Effort(rates.resolution(problem.objective)))

    @property
    def _gain(self) -> float:
        return self._point.bounds[0]

    @cached_property
    def _advantage(self) -> Floats:
        """By subinterval, the most by which an action in it could beat the gain."""
        problem, rates, constants, gain = self.problem, self.rates, self.constants, self._gain
        values, sign = self._point.values + gain * rates.lead, problem.sign
        residual = sign * rates.discrepancies(problem.objective, np.full(len(self._step), sign * gain), sign * values)
        slope, spread = constants.signal + abs(gain) * constants.duration, np.full(len(self._width), np.ptp(values))
        if is_mean(problem.objective):
            shortest = rates.graph.mean(rates.duration)[self._ends].mean(axis=0)
            shortest -= constants.duration * self._width / 2
        else:  # moving a chance t moves a certainty equivalent by t × expm1(k × range) / k at most
            net, aversion = self._step - gain * rates.duration, abs(problem.terms[0].aversion)
            spread += 2 * slope * self._width - self._least(-net) - self._least(net)
            spread = np.expm1(np.minimum(aversion * spread, 700)) / aversion
            shortest = self._least(rates.duration) - constants.duration * self._width
        deficit = (slope + constants.transition * spread / 2) * self._width / 2 - residual[self._ends].mean(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(deficit > 0, deficit / np.maximum(shortest, 0), 0)

    def _least(self, column: Floats) -> Floats:
        """Over the outcomes of each subinterval's two ends."""
        return np.asarray(np.minimum.reduceat(column, self.rates.process.outcome_start[:-1])[self._ends].min(axis=0))

    def _check_constants(self) -> None:
        """Refuse a constant that the grid itself proves too small."""
        process, (left, right) = self.rates.process, self._ends
        law = sparse.csr_array((process.probability, (owners(process.outcome_start), process.next_state)))
        moved = {"transition": abs(law[right] - law[left]).sum(axis=1) - UNNOTICED}
        for name, column in (("signal", self._step), ("duration", self.rates.duration)):
            mean, size = self.rates.graph.mean(column), self.rates.graph.mean(np.abs(column))
            moved[name] = np.abs(mean[right] - mean[left]) - TOTAL_TIE * size[self._ends].max(axis=0, initial=0)
            if not is_mean(self.problem.objective):  # the constants are by outcome: shifting chances adds to them
                moved[name] += (
                    self.constants.transition * self._width * (self._least(-column) + self._least(column)) / 2
                )
        for name, change in moved.items():
            slope, given = change / self._width, getattr(self.constants, name)
            if slope.max(initial=0) > given * (1 + ROUNDED_SLOPE):
                choice = left[slope.argmax()]
                raise ProblemError(
                    f"The Lipschitz constant {quote(name)} is {given:g}, but the slope is {slope.max():.6g} in state "
                    f"{quote(self.problem.model.states[process.owner[choice]])} at the action {self._action[choice]:g}."
                )
