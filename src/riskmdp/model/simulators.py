"""Simulators: what one must offer, and the checks on what it returns."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np

from riskmdp.errors import Error, ModelError
from riskmdp.model.gym import EnvironmentSimulator, is_environment
from riskmdp.text import printable, quote, suggestion


class Simulator(Protocol):
    """Any object with these three methods. States and actions may be any hashable values.

    `learn`, `simulate` and `Model.from_samples` take one in place of a model.

    >>> import numpy as np
    >>> line = rm.examples.ProductionLine()
    >>> state = line.reset(np.random.default_rng(0))
    >>> next_state, signals, duration = line.step(line.actions(state)[0])
    """

    def reset(self, random: np.random.Generator) -> Hashable:
        """Begin a run, and return its first state. Keep `random`, and draw everything from it."""

    def actions(self, state: Any) -> Iterable[Hashable]:
        """The actions allowed in `state`, which is the current one."""

    def step(self, action: Any) -> tuple[Any, ...]:
        """Return ``(next_state, {signal: value}, duration)``.

        Two flags may follow: `terminated`, if the process has ended and earns no more, and `truncated`,
        if this run is cut off though the process would go on.
        """


class SimulatorError(Error):
    """A simulator broke its protocol. From `learn`, `learned` is the result up to that step."""

    step: int = 0  # from 0
    state: Hashable = None
    learned: Any = None


class Step(NamedTuple):
    next_state: Hashable
    signals: Mapping[str, float]
    duration: float = 1.0
    terminated: bool = False
    truncated: bool = False


def is_simulator(source: object) -> bool:
    return is_environment(source) or all(callable(getattr(source, name, None)) for name in ("reset", "actions", "step"))


class Checked:
    """A simulator or a Gymnasium environment, whose every fault is a `SimulatorError` that says where."""

    def __init__(self, source: Any, needed: Iterable[str] = ()) -> None:
        if not is_simulator(source) or isinstance(source, type):
            raise ModelError(f"A simulator is an object with reset, actions and step; {quote(source)} is not one.")
        if is_environment(source):
            source = EnvironmentSimulator(source)
        self._source, self._needed = source, frozenset(needed)
        self.steps = 0
        self.state: Hashable = None

    def reset(self, random: np.random.Generator) -> Hashable:
        try:
            state: Hashable = self._source.reset(random)
            hash(state)
        except Exception as error:
            self._fail(f"reset gave no hashable state ({_describe(error)})", error)
        self.state = state
        return state

    def actions(self) -> Sequence[Hashable]:
        """In the current state. A set is put in order, since its own differs between processes."""
        try:
            given = self._source.actions(self.state)
            actions = tuple(dict.fromkeys(sorted(given, key=str) if isinstance(given, set | frozenset) else given))
        except Exception as error:
            self._fail(f"actions gave no list of hashable actions ({_describe(error)})", error)
        if not actions:
            self._fail("no action is allowed. If the process ends there, have `step` return terminated=True")
        return actions

    def step(self, action: Hashable) -> Step:
        try:
            returned = self._source.step(action)
        except Exception as error:
            self._fail(f"action {quote(action)} raised {_describe(error)}", error)
        try:
            step = Step(*returned)
            hash(step.next_state)
            sound = 0 <= step.duration < math.inf and all(map(math.isfinite, step.signals.values()))
        except (AttributeError, TypeError, ValueError, OverflowError):
            shape = "(next_state, {signal: number}, duration) with a hashable state"
            self._fail(f"action {quote(action)} returned {quote(returned)}, and not {shape}")
        if not sound:
            for name, value in step.signals.items():
                if not math.isfinite(value):
                    self._fail(f"action {quote(action)} gave the signal {quote(name)} as {value}, which is not finite")
            self._fail(f"action {quote(action)} took the duration {step.duration}; it must be finite, and 0 or more")
        if not self._needed <= step.signals.keys():
            step = step._replace(signals={"duration": step.duration, **step.signals})
            for name in sorted(self._needed - step.signals.keys()):
                self._fail(f"action {quote(action)} gave no signal {quote(name)}.{suggestion(name, step.signals)}")
        self.steps, self.state = self.steps + 1, step.next_state
        return step

    def _fail(self, fault: str, cause: Exception | None = None) -> NoReturn:
        stop = "" if fault.endswith((".", "?")) else "."
        error = SimulatorError(f"The simulator, at step {self.steps:,} in state {quote(self.state)}: {fault}{stop}")
        error.step, error.state = self.steps, self.state
        raise error from cause


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {printable(error)}"
