"""Gymnasium environments as simulators, and as tables. Their one signal is called "reward"."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.errors import ModelError, UnsupportedError
from riskmdp.model.simulators import Step, is_environment
from riskmdp.text import quote

_MOST_ACTIONS = 100_000


class EnvironmentSimulator:
    """Observations are the states: integers, or tuples of them. An ``action_mask`` in `info` is obeyed."""

    def __init__(self, environment: Any) -> None:
        self._environment, self._label = environment, _labeller(environment.observation_space)
        self._actions = _members(environment.action_space)
        self._as_array = isinstance(self._actions[0], tuple)
        self._info: dict[str, Any] = {}
        self._random: np.random.Generator | None = None

    def reset(self, random: np.random.Generator) -> Hashable:
        seed = None if random is self._random else int(random.integers(2**31))
        self._random = random
        observation, self._info = self._environment.reset(seed=seed)
        return self._label(observation)

    def actions(self, state: Hashable) -> Sequence[Hashable]:
        mask = None if self._as_array else self._info.get("action_mask")
        return self._actions if mask is None else list(itertools.compress(self._actions, mask))

    def step(self, action: Hashable) -> Step:
        observation, reward, terminated, truncated, self._info = self._environment.step(
            np.array(action) if self._as_array else action
        )
        duration = self._info.get("duration", 1.0)
        return Step(self._label(observation), {"reward": float(reward)}, duration, bool(terminated), bool(truncated))


def table_of(environment: Any) -> tuple[pd.DataFrame, dict[Hashable, float] | None]:
    """The outcomes that a toy-text environment lists in its `P`, with a column `terminated`, and its start."""
    core = environment.unwrapped if is_environment(environment) else None
    if core is None or not isinstance(getattr(core, "P", None), dict):
        raise ModelError(
            f"{quote(environment)} is not a Gymnasium environment with a table `P`. For one that has none, use "
            "Model.from_samples."
        )
    if getattr(core, "fickle_passenger", False):
        raise UnsupportedError("Taxi's table leaves out the fickle passenger, so it is not this environment's model.")
    _refuse_transforming_wrappers(environment)
    rows = [
        (int(state), int(action), int(next_state), float(chance), float(reward), bool(terminated))
        for state, actions in core.P.items()
        for action, outcomes in actions.items()
        for chance, next_state, reward, terminated in outcomes
        if chance
    ]
    table = pd.DataFrame(rows, columns=["state", "action", "next_state", "probability", "reward", "terminated"])
    start = getattr(core, "initial_state_distrib", None)
    return table, None if start is None else {state: float(start[state]) for state in np.flatnonzero(start).tolist()}


def _refuse_transforming_wrappers(environment: Any) -> None:
    import gymnasium

    while isinstance(environment, gymnasium.Wrapper):
        if isinstance(environment, gymnasium.ActionWrapper | gymnasium.ObservationWrapper | gymnasium.RewardWrapper):
            raise UnsupportedError(
                f"The table does not show what {type(environment).__name__} changes. Pass `environment.unwrapped`, "
                "or use Model.from_samples."
            )
        environment = environment.env


def _labeller(space: Any) -> Callable[[Any], Hashable]:
    from gymnasium import spaces

    if isinstance(space, spaces.Discrete):
        return int
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        return lambda observation: tuple(np.ravel(observation).tolist())
    if isinstance(space, spaces.Tuple | spaces.Dict):
        named = space.spaces.items() if isinstance(space, spaces.Dict) else enumerate(space.spaces)
        parts = [(key, _labeller(part)) for key, part in named]
        return lambda observation: tuple(label(observation[key]) for key, label in parts)
    raise UnsupportedError(f"The observations must be discrete, and {quote(space)} is not. Bin them with a wrapper.")


def _members(space: Any) -> Sequence[Hashable]:
    from gymnasium import spaces

    if isinstance(space, spaces.Discrete) and space.n <= _MOST_ACTIONS:
        return range(int(space.start), int(space.start + space.n))
    if (
        isinstance(space, spaces.MultiDiscrete)
        and space.nvec.ndim == 1
        and space.nvec.prod(dtype=float) <= _MOST_ACTIONS
    ):
        return list(itertools.product(*map(range, space.start.tolist(), (space.start + space.nvec).tolist())))
    raise UnsupportedError(
        f"The actions must be Discrete or MultiDiscrete, and at most {_MOST_ACTIONS:,}; {quote(space)} is not."
    )
