"""What only some methods have to show."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats
from riskmdp.errors import ProblemError
from riskmdp.evaluation.long_run.report import LongRun
from riskmdp.measures.measure import whole
from riskmdp.model.process import NO_ACTION
from riskmdp.problem import Problem
from riskmdp.text import quote


@dataclass(frozen=True, eq=False)
class Values:
    """Optimal values by stage and state, in the user's sign and in the money of that stage.

    The value at stage t is the criterion of what is still to come, discounted to t. For an entropic
    criterion that means at the aversion × discount^t.
    """

    _problem: Problem = field(repr=False)
    _of_states: Callable[[int], Floats] = field(repr=False)  # by state of the problem's process
    _of_choices: Callable[[int], Floats] = field(repr=False)  # by choice of that stage
    stages: int  # the decisions covered; 1 where the values are the same at every stage

    def value(self, state: Hashable, stage: int = 0) -> float:
        """The best value from this state and stage on. At the horizon, that is the terminal value."""
        stage = whole(stage, "stage", 0, self._problem.stages or math.inf)
        position = self._locate(state, stage)
        return float(self._of_states(stage)[position]) + 0.0

    def action_values(self, state: Hashable, stage: int = 0) -> dict[Hashable, float]:
        """The value of taking each action here, and the best ones afterwards."""
        stage = whole(stage, "stage", 0, (self._problem.stages or math.inf) - 1)
        position, process = self._locate(state, stage), self._problem.reduction.process
        choices, q_values = process.choices(stage), self._of_choices(stage)
        return {
            self._problem.model.actions[process.action[choice]]: float(q_values[choice - choices[0]]) + 0.0
            for choice in range(choices[position], choices[position + 1])
            if process.action[choice] != NO_ACTION
        }

    def to_frame(self) -> pd.DataFrame:
        """The columns stage, state, action, action_value and value (the state's)."""
        model, process = self._problem.model, self._problem.reduction.process
        entries = []
        for stage in range(self.stages):
            choice = np.arange(*process.choices(stage)[[0, -1]])
            real = process.action[choice] != NO_ACTION
            state, action = process.owner[choice[real]], process.action[choice[real]]
            found = self._of_choices(stage)[real], self._of_states(stage)[state]
            entries.append((np.full(len(state), stage), state, action, *found))
        stages, states, actions, q_values, values = map(np.concatenate, zip(*entries, strict=True))
        labelled = {"stage": stages, "state": model.states.take(states), "action": model.actions.take(actions)}
        return pd.DataFrame(labelled | {"action_value": q_values + 0.0, "value": values + 0.0})

    def _locate(self, state: Hashable, stage: int) -> int:
        model, reduction = self._problem.model, self._problem.reduction
        position = model.locate(state, "The look-up")[0]
        rowless = np.ptp(model.process.choices(stage)[position : position + 2]) == 0
        if rowless and stage != self._problem.stages and not reduction.absorbing[position]:
            raise ProblemError(f"State {quote(state)} has no rows at stage {stage}, so it has no value there.")
        return position


@dataclass(frozen=True)
class AmongTables:
    """How near a policy is to the best look-up table of the kind that was asked for."""

    coins: bool  # whether that kind may toss them
    gap: float | None  # as `Solution.gap`, but to `markov_bound`; None without a policy
    is_best: bool  # whether that gap is within the tolerance

    @property
    def kind(self) -> str:
        return "look-up table" if self.coins else "look-up table without coins"

    @property
    def lacking(self) -> str:
        return "memory" if self.coins else "coins or memory"


@dataclass(frozen=True, eq=False)
class Details:
    """Each field is None where the method does not have it."""

    values: Values | None = None
    trace: pd.DataFrame | None = None  # seconds, value and bound, as the method went
    occupation: pd.DataFrame | None = None  # stage, state, action and measure
    markov_bound: float | None = None  # proved: no look-up table of the kind that was asked for does better
    aversion: float | None = None  # the entropic aversion that an EVaR optimum amounts to
    threshold: float | None = None  # the level b at which a CVaR optimum is attained
    simplicity: pd.DataFrame | None = None  # from `simplify`: leaves, value, gap and policy of the best rules
    long_run: LongRun | None = None  # gains, shares and discrepancies of a stationary policy
    among_tables: AmongTables | None = None  # how the value stands to `markov_bound`
