"""Gymnasium environments as simulators, and as tables. Their one signal is called "reward"."""

import itertools
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.errors import ModelError, UnsupportedError
from riskmdp.formats.headings import END
from riskmdp.formats.table import Table
from riskmdp.model.conventions import with_ends
from riskmdp.model.rows import Rows
from riskmdp.model.tabular import rows_of_table
from riskmdp.text import quote

_MOST_ACTIONS = 100_000
_TRANSPARENT = {  # Gymnasium's wrappers that pass each step on as it is
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "Wrapper"),
}


def is_environment(source: object) -> bool:
    gymnasium = sys.modules.get("gymnasium")
    return gymnasium is not None and isinstance(source, gymnasium.Env)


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

    def step(self, action: Hashable) -> tuple[Any, ...]:
        observation, reward, terminated, truncated, self._info = self._environment.step(
            np.array(action) if self._as_array else action
        )
        duration = self._info.get("duration", 1.0)
        return self._label(observation), {"reward": float(reward)}, duration, bool(terminated), bool(truncated)


def rows_of_environment(environment: Any) -> Rows:
    """The outcomes that a toy-text environment lists in its `P`, and its start."""
    core = environment.unwrapped if is_environment(environment) else None
    if core is None or not isinstance(getattr(core, "P", None), dict):
        raise ModelError(
            f"{quote(environment)} is not a Gymnasium environment with a table `P`. For one that has none, use "
            "Model.from_samples."
        )
    if getattr(core, "fickle_passenger", False):
        raise UnsupportedError("Taxi's table leaves out the fickle passenger, so it is not this environment's model.")
    _refuse_changes(environment)
    outcomes = [
        (int(state), int(action), int(next_state), float(chance), float(reward), bool(terminated))
        for state, actions in core.P.items()
        for action, listed in actions.items()
        for chance, next_state, reward, terminated in listed
        if chance
    ]
    table = pd.DataFrame(outcomes, columns=["state", "action", "next_state", "probability", "reward", END])
    start: Any = getattr(core, "initial_state_distrib", None)
    initial = None if start is None else {state: float(start[state]) for state in np.flatnonzero(start).tolist()}
    rows = rows_of_table(Table.of(table.drop(columns=END), "the environment", ModelError))
    return with_ends(replace(rows, start=initial), table[END].to_numpy(), initial or rows.states)


def _refuse_changes(environment: Any) -> None:
    """A wrapper with a step or a reset of its own may do anything, and so may a subclass of a toy-text environment."""
    layers = [environment]
    while layers[-1] is not environment.unwrapped:
        layers.append(layers[-1].env)
    for layer, method in itertools.product(layers, ("step", "reset")):
        authors = [kind for kind in type(layer).__mro__ if method in vars(kind)]
        if layer is environment.unwrapped:
            changed = any(kind.__module__.startswith("gymnasium.envs.") for kind in authors[1:])
        else:
            changed = not (authors[0].__module__.startswith("gymnasium.") and authors[0].__name__ in _TRANSPARENT)
        if changed or method in vars(layer):
            bare = " Or pass `environment.unwrapped`, if it changes nothing." * (layer is not environment.unwrapped)
            raise UnsupportedError(
                f"The table does not show what {type(layer).__name__} does in its {method}. "
                f"Use Model.from_samples.{bare}"
            )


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
