"""The arrays that solvers work on."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Integers, Offsets, members, offsets, owners

NO_ACTION = -1


class Stage(NamedTuple):
    """What holds at one stage, numbered from 0. A choice points to a *law*, and laws own outcomes."""

    first: int  # the process's own number for choice 0
    choice_start: Offsets  # (states + 1,)
    law: Indices  # (choices,)
    law_start: Offsets  # (laws + 1,)
    next_state: Indices  # (outcomes,)
    probability: Floats  # (outcomes,)


@dataclass(frozen=True, eq=False)
class Process:
    """States own choices, and choices own outcomes, each as a contiguous range.

    A *choice* is one action in one state. A *layer* is the set of choices that hold at a stage: layer i
    holds at ``stages[i]`` and the last layer at every other stage, so a stationary process has one.
    A state's choices are sorted by action. No outcome has probability 0.

    A model's process may have states without choices. A problem's process, from `close`, has none.
    """

    size: int  # states
    choice_start: Offsets  # (layers × size + 1,)
    action: Indices  # (choices,) position in the model's actions, or NO_ACTION
    outcome_start: Offsets  # (choices + 1,)
    next_state: Indices  # (outcomes,)
    probability: Floats  # (outcomes,)
    stages: Offsets = field(default_factory=lambda: np.zeros(0, np.int64))
    origin: Offsets | None = None  # (outcomes,) the model's outcome or −1; None where they are the same
    sink: int | None = None  # the state that `close` added

    @property
    def settled(self) -> int:
        """The stage from which the last layer always holds."""
        return int(self.stages[-1]) + 1 if len(self.stages) else 0

    def layer(self, stage: int) -> int:
        return self._layers.get(stage, len(self.stages))

    def choices(self, stage: int) -> Offsets:
        """(size + 1,): state x has the choices from entry x up to entry x + 1."""
        first = self.layer(stage) * self.size
        return self.choice_start[first : first + self.size + 1]

    def at(self, stage: int) -> Stage:
        choices, outcomes = self.choices(stage), self.outcomes(stage)
        start, law = self.outcome_start[choices[0] : choices[-1] + 1], np.arange(np.ptp(choices), dtype=np.int32)
        arrays = self.next_state[outcomes], self.probability[outcomes]
        return Stage(int(choices[0]), choices - choices[0], law, start - start[0], *arrays)

    def outcomes(self, stage: int) -> slice:
        return slice(*self.outcome_start[self.choices(stage)[[0, -1]]])

    @cached_property
    def owner(self) -> Indices:
        """(choices,): the state that each choice belongs to."""
        return (owners(self.choice_start) % self.size).astype(np.int32)

    def find(self, stage: int, state: Integers, action: Integers) -> Offsets:
        """The choice for each state and action at this stage, or −1 where there is none."""
        keys, width = self._keys
        wanted = (self.layer(stage) * self.size + state.astype(np.int64)) * width + action + 1
        position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where((keys[position] == wanted) & (state >= 0) & (action + 1 < width), position, -1)

    def lift(self, column: Floats, fill: float = 0.0) -> Floats:
        """A column of the model, by outcome of this process; `fill` on the outcomes that `close` added."""
        return column if self.origin is None else np.append(column, fill)[self.origin]

    def close(self, absorbing: Flags) -> "Process":
        """This process with a way on from every state.

        An absorbing state, or one without rows at some stage, gets a single choice with NO_ACTION. It
        leads to a new last state, the sink, which loops. A terminal value is paid on that one step.
        """
        counts: Offsets = np.diff(self.choice_start).reshape(-1, self.size)
        ended = (counts == 0) | absorbing
        if not ended.any():
            return self
        pad = ((0, 0), (0, 1))
        first: Offsets = self.choice_start[:-1].reshape(counts.shape)
        ended = np.pad(ended, pad, constant_values=True)
        counts = np.where(ended, 1, np.pad(counts, pad)).ravel()
        first = np.where(ended, len(self.action), np.pad(first, pad)).ravel()  # an exit, appended below
        choice_start = offsets(counts)
        choice = np.repeat(first - choice_start[:-1], counts) + np.arange(choice_start[-1])
        outcome, outcome_start = members(np.append(self.outcome_start, len(self.next_state) + 1), choice)
        return Process(
            self.size + 1,
            choice_start,
            np.append(self.action, np.int32(NO_ACTION))[choice],
            outcome_start,
            np.append(self.next_state, np.int32(self.size))[outcome],
            np.append(self.probability, 1.0)[outcome],
            self.stages,
            origin=np.where(outcome < len(self.next_state), outcome, -1),
            sink=self.size,
        )

    def reached_next(self, stage: int, reached: Flags) -> Flags:
        """The states that some action can lead to from the `reached` ones."""
        edges = self.outcome_start[self.choices(stage)]
        following = np.zeros(self.size, bool)
        following[self.next_state[edges[0] : edges[-1]][np.repeat(reached, np.diff(edges))]] = True
        return following

    @cached_property
    def _layers(self) -> dict[int, int]:
        return {stage: layer for layer, stage in enumerate(self.stages.tolist())}

    @cached_property
    def _keys(self) -> tuple[Offsets, int]:
        width = int(self.action.max()) + 2
        return owners(self.choice_start) * width + self.action + 1, width
