"""A problem as a Gymnasium environment. Importing this needs the `gym` extra."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from riskmdp.errors import PolicyError, UnsupportedError
from riskmdp.kernels.sampling import pick, step_value
from riskmdp.model.process import NO_ACTION
from riskmdp.problem import Problem
from riskmdp.simulation.earnings import earnings_of
from riskmdp.text import quote


class Environment(gymnasium.Env[Any, Any]):
    """Observations and actions are positions in `states` and `actions`. See `to_gym`."""

    def __init__(self, problem: Problem, max_steps: int | None) -> None:
        terms, reduction = problem.objective.terms, problem.reduction
        for term in terms:
            if not (term.is_additive or (term.measure.in_signal_units and problem.objective.is_plain)):
                raise UnsupportedError(f"{term} is not a total of rewards, so no environment can pay it step by step.")
        if problem.discount_rate:
            raise UnsupportedError("An environment leaves the discount to its learner, so it takes no discount_rate.")
        self.states, self.actions = problem.model.states, problem.model.actions
        self._problem, self._process, self._max_steps = problem, reduction.process, max_steps
        self._earnings, self._start = earnings_of(reduction, terms), np.cumsum(reduction.start(terms[0]))
        self._weight = np.array([-problem.sign * term.weight for term in terms])
        parts = {name: problem.model.amounts(name) for name in problem.model.signals}
        self._signals = {
            name: (self._process.lift_sure(sure), self._process.lift(drawn)) for name, (sure, drawn) in parts.items()
        }
        self._last_stage = problem.stages or self._process.settled
        states: Any = spaces.Discrete(len(self.states))
        dated = spaces.Tuple((spaces.Discrete(self._last_stage + 1), states))
        self.observation_space = dated if self._last_stage else states
        self.action_space = spaces.Discrete(len(self.actions))
        self._stage, self._state, self._over = 0, 0, True

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._stage, self._over = 0, False
        self._state = pick(self._start, 0, len(self._start), self.np_random.random() * self._start[-1])
        return self._observation(), self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self.action_space.contains(action):
            raise PolicyError(f"An action is a position from 0 to {len(self.actions) - 1}, not {quote(action)}.")
        if self._over:
            raise gymnasium.error.ResetNeeded("This run is over, or has not begun: call reset().")
        process, earnings, (low, high) = self._process, self._earnings, self._choices()
        choice = low + int(np.argmax(process.action[low:high] == action))  # the first, if it is not allowed
        outcome = self._draw(choice)
        time = self._holding_time(outcome)
        values = np.array([step_value(earnings, choice, outcome, term, time) for term in range(len(self._weight))])
        signals = {
            name: float(drawn[outcome] + (0 if sure is None else sure[choice]))
            for name, (sure, drawn) in self._signals.items()
        }
        info = {"duration": time, "signals": signals}
        terminated = bool(process.action[choice] == NO_ACTION)  # the run began in an absorbing state
        if not terminated:
            self._stage, self._state = self._stage + 1, int(process.next_state[outcome])
            terminated = self._stage == self._problem.stages or bool(self._problem.reduction.absorbing[self._state])
            values += terminated * earnings.discount * earnings.terminal[self._state]
            info["action"] = int(process.action[choice])
        truncated = not terminated and self._stage == self._max_steps
        self._over = terminated or truncated
        return self._observation(), float(values @ self._weight), terminated, truncated, info | self._info()

    def _draw(self, choice: int) -> int:
        """One of its outcomes."""
        process, law = self._process, self._process.law_of(slice(choice, choice + 1))[0]
        first, last = process.law_start[law : law + 2].tolist()
        sums = process.chances(self._stage, slice(first, last)).cumsum()
        return int(first + pick(sums, 0, len(sums), self.np_random.random()))

    def _holding_time(self, outcome: int) -> float:
        mean, shape = self._earnings.clock[outcome] if len(self._earnings.clock) else (1.0, np.inf)
        return float(mean if shape == np.inf else self.np_random.gamma(shape, mean / shape))

    def _choices(self) -> list[int]:
        return list(self._process.choices(self._stage)[self._state : self._state + 2].tolist())

    def _observation(self) -> Any:
        return (min(self._stage, self._last_stage), self._state) if self._last_stage else self._state

    def _info(self) -> dict[str, Any]:
        mask = np.zeros(len(self.actions), np.int8)
        mask[np.maximum(self._process.action[slice(*self._choices())], 0)] = 1
        return {"action_mask": mask}
