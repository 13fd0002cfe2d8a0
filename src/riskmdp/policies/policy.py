"""What every policy can do."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import ClassVar

import numpy as np

from riskmdp.errors import PolicyError
from riskmdp.formats.files import PathLike, replacing
from riskmdp.labels import Labels
from riskmdp.model import Model, Process
from riskmdp.policies.chain import Chain
from riskmdp.text import quote, suggestion


class Agent(ABC):
    """One run of a policy. Call `act` and `observe` in turn.

    `Policy.start` makes one. It keeps whatever the policy needs to remember.

    >>> agent = rm.solve(rm.examples.maintenance()).policy.start(0)
    >>> action = agent.act()
    >>> agent.observe(1)
    """

    def __init__(self, state: Hashable) -> None:
        self.state = state
        self.stage = 0
        self._decided: list[Hashable | None] = []

    def act(self) -> Hashable | None:
        """The action to take now, or None in an absorbing state. Asking again gives the same answer.

        Returns the action's label.

        >>> agent = rm.solve(rm.examples.maintenance()).policy.start(0)
        >>> agent.act()
        'produce'
        """
        if not self._decided:
            self._decided.append(self._decide())
        return self._decided[0]

    def observe(self, next_state: Hashable, signals: Mapping[str, float] | None = None) -> None:
        """Say what the action led to. `signals` tells apart outcomes that share a next state.

        `next_state` is a label, and `signals` a dict such as ``{"cost": 5}``.

        >>> agent = rm.solve(rm.examples.maintenance()).policy.start(0)
        >>> action = agent.act()
        >>> agent.observe(1)
        """
        if not self._decided:
            raise PolicyError(f"At stage {self.stage}, call act() before observe().")
        self._remember(next_state, {} if signals is None else signals)
        self.state, self.stage, self._decided = next_state, self.stage + 1, []

    @abstractmethod
    def _decide(self) -> Hashable | None: ...

    @abstractmethod
    def _remember(self, next_state: Hashable, signals: Mapping[str, float]) -> None: ...


class Policy(ABC):
    """A way to choose actions, in the user's labels.

    A solution has one, and `load_policy` reads one. Every kind is run through `start`.

    >>> policy = rm.solve(rm.examples.maintenance()).policy
    >>> policy.start(0).act()
    'produce'
    """

    file_name: ClassVar[str]  # in a solution's folder

    def __init__(self, states: Labels, actions: Labels, absorbing: frozenset[int] = frozenset()) -> None:
        self.states, self.actions, self._absorbing = states, actions, absorbing

    @abstractmethod
    def start(self, state: Hashable, seed: int | np.random.Generator | None = 0) -> Agent:
        """Begin a run. `seed` settles the policy's own coin tosses, so give each run a different one.

        `state` is the first state. Returns an `Agent`.

        >>> policy = rm.solve(rm.examples.maintenance()).policy
        >>> agent = policy.start(0, seed=7)
        """

    def save(self, path: PathLike) -> None:
        """Write the policy to one file, which `load_policy` reads.

        `path` ends in .csv for a look-up table, and .npz for a policy with memory.

        >>> policy = rm.solve(rm.examples.maintenance()).policy
        >>> policy.save("policy.csv")
        """
        with replacing(Path(path)) as (draft,):
            self.write(draft)

    # What follows serves the rest of the package, and is not part of the public interface.

    @abstractmethod
    def write(self, path: Path) -> None: ...

    @abstractmethod
    def bind(self, model: Model, process: Process) -> Chain:
        """The chain that this policy makes of a problem's process. Labels are matched by look-up."""

    @abstractmethod
    def describe(self) -> str:
        """The kind and size of the policy, for a summary."""

    @property
    def absorbing(self) -> list[Hashable]:
        return [self.states[state] for state in sorted(self._absorbing)]

    def locate(self, state: Hashable) -> int:
        position = self.states.find(state)
        if position is None:
            raise PolicyError(f"The policy has no state {quote(state)}.{suggestion(state, self.states)}")
        return position

    def __repr__(self) -> str:
        return f"<Policy: {self.describe()}>"
