"""The arrays that solvers work on."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Flags, Floats, Indices, Integers, Offsets, members, offsets, owners

NO_ACTION = -1


class SharedLawsError(TypeError):
    """Code that takes each outcome to belong to one choice met shared laws. It needs `problem.spelled_out`."""


class Stage(NamedTuple):
    """What holds at one stage, numbered from 0. A choice points to a *law*, and laws own outcomes."""

    first: int  # the process's own number for choice 0
    choice_start: Offsets  # (states + 1,)
    law: Indices  # (choices,)
    law_start: Offsets  # (laws + 1,)
    next_state: Indices  # (outcomes,)
    probability: Floats  # (outcomes,)


@dataclass(frozen=True, eq=False)
class Sharing:
    """How choices share laws, and stages share choices.

    A *block* is a set of choices for every state, with a range of laws of its own. Layers that differ only in
    their probabilities are one block: outcome o then has the probability ``chances[layer][draw[o]]``.
    """

    law: Indices  # (choices,)
    block: Indices  # (layers,)
    first_law: Offsets  # (blocks + 1,)
    chances: tuple[Floats, ...] = ()  # by layer; empty where each layer is a block
    draw: Offsets | None = None  # (outcomes,)
    origin: Offsets | None = None  # (choices,) the model's choice or −1; None where they are the same


@dataclass(frozen=True, eq=False)
class Process:
    """States own choices, a choice points to a law, and laws own outcomes, each as a contiguous range.

    A *choice* is one action in one state. A *layer* is the set of choices that hold at a stage: layer i
    holds at ``stages[i]`` and the last layer at every other stage, so a stationary process has one.
    A state's choices are sorted by action. No outcome has probability 0.

    In a *plain* process, which has no `sharing`, choice c has law c. `at` shows a stage of either kind.

    A model's process may have states without choices. A problem's process, from `close`, has none.
    """

    size: int  # states
    choice_start: Offsets  # (blocks × size + 1,); in a plain process each layer is a block
    action: Indices  # (choices,) position in the model's actions, or NO_ACTION
    law_start: Offsets  # (laws + 1,)
    next_state: Indices  # (outcomes,)
    probability: Floats  # (outcomes,); NaN where it changes with the stage within a block
    stages: Offsets = field(default_factory=lambda: np.zeros(0, np.int64))
    origin: Offsets | None = None  # (outcomes,) the model's outcome or −1; None where they are the same
    sink: int | None = None  # the state that `close` added
    sharing: Sharing | None = None

    @property
    def outcome_start(self) -> Offsets:
        """(choices + 1,): the outcomes of each choice of a plain process."""
        if self.sharing:
            raise SharedLawsError("This process shares its laws, so its outcomes belong to no one choice.")
        return self.law_start

    @property
    def settled(self) -> int:
        """The stage from which the last layer always holds."""
        return int(self.stages[-1]) + 1 if len(self.stages) else 0

    def layer(self, stage: int) -> int:
        return self._layers.get(stage, len(self.stages))

    def block(self, stage: int) -> int:
        """Stages in one block have the same choices, laws and next states."""
        return int(self.sharing.block[self.layer(stage)]) if self.sharing else self.layer(stage)

    def choices(self, stage: int) -> Offsets:
        """(size + 1,): state x has the choices from entry x up to entry x + 1."""
        first = self.block(stage) * self.size
        return self.choice_start[first : first + self.size + 1]

    def laws(self, stage: int) -> tuple[int, int]:
        """The stage's first law, and the one after its last."""
        block = self.block(stage)
        return self._first_law[block], self._first_law[block + 1]

    def outcomes(self, stage: int) -> slice:
        """Those of all the stage's laws."""
        low, high = self.laws(stage)
        return slice(int(self.law_start[low]), int(self.law_start[high]))

    def at(self, stage: int) -> Stage:
        """The arrays are shared between calls, and must not be changed."""
        block, outcomes = self.block(stage), self.outcomes(stage)
        if block not in self._numbered:
            choices, (low, high) = self.choices(stage), self.laws(stage)
            law = self.law_of(slice(choices[0], choices[-1]))
            start = self.law_start[low : high + 1]
            self._numbered[block] = int(choices[0]), _less(choices, choices[0]), _less(law, low), _less(start, start[0])
        return Stage(*self._numbered[block], self.next_state[outcomes], self.chances(stage, outcomes))

    def law_of(self, choice: Integers | slice) -> Integers:
        if self.sharing:
            return self.sharing.law[choice]
        return np.arange(choice.start, choice.stop, dtype=np.int32) if isinstance(choice, slice) else choice

    def outcomes_of(self, choice: Integers) -> tuple[Offsets, Offsets]:
        """The outcomes of these choices, in order, and where each choice starts in that list."""
        return members(self.law_start, self.law_of(choice))

    def chances(self, stage: int, outcome: Integers | slice) -> Floats:
        """The probabilities of some of the stage's outcomes."""
        if self.sharing is None or self.sharing.draw is None:
            return self.probability[outcome]
        return self.sharing.chances[self.layer(stage)].take(self.sharing.draw[outcome])

    def probability_at(self, stage: int) -> Floats:
        """(outcomes,): as `probability`, but right at this stage, and on its outcomes only."""
        if self.sharing is None or self.sharing.draw is None:
            return self.probability
        probability, outcomes = np.empty(len(self.next_state)), self.outcomes(stage)
        self.sharing.chances[self.layer(stage)].take(
            self.sharing.draw[outcomes], out=probability[outcomes], mode="wrap"
        )
        return probability

    @property
    def chances_vary(self) -> bool:
        """Whether some stages of one block differ in their probabilities."""
        return self.sharing is not None and self.sharing.draw is not None

    @cached_property
    def widths(self) -> Offsets:
        """(choices,): the number of outcomes of each."""
        counts = np.diff(self.law_start)
        return counts[self.sharing.law] if self.sharing else counts

    @cached_property
    def widest(self) -> int:
        """The most outcomes that a law has."""
        return int(np.diff(self.law_start).max())

    @cached_property
    def rows(self) -> int:
        """The length of the table that has a row for each outcome of each choice of each layer."""
        if self.sharing is None:
            return len(self.next_state)
        return int(np.diff(offsets(self.widths)[self.choice_start[:: self.size]])[self.sharing.block].sum())

    @cached_property
    def owner(self) -> Indices:
        """(choices,): the state that each choice belongs to."""
        return (owners(self.choice_start) % self.size).astype(np.int32)

    def find(self, stage: int, state: Integers, action: Integers) -> Offsets:
        """The choice for each state and action at this stage, or −1 where there is none."""
        keys, width = self._keys
        wanted = (self.block(stage) * self.size + state.astype(np.int64)) * width + action + 1
        position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where((keys[position] == wanted) & (state >= 0) & (action + 1 < width), position, -1)

    def lift(self, column: Floats, fill: float = 0.0) -> Floats:
        """A column of the model, by outcome of this process; `fill` on the outcomes that `close` added."""
        return column if self.origin is None else np.append(column, fill)[self.origin]

    def lift_sure(self, sure: Floats | None) -> Floats | None:
        """A sure part of the model, or zeros for none, by choice of this process. A plain process has none."""
        if self.sharing is None:
            return None
        if sure is None:
            return np.zeros(len(self.action))
        return sure if self.sharing.origin is None else np.append(sure, 0.0)[self.sharing.origin]

    def summed(self, sure: Floats | None, drawn: Floats, choice: Integers, outcome: Integers) -> Floats:
        """The two parts of a model's signal together, on these choices and outcomes, without lifting either whole."""
        values = _taken(drawn, self.origin, outcome)
        return values if sure is None or not self.sharing else values + _taken(sure, self.sharing.origin, choice)

    def close(self, absorbing: Flags, *, with_sink: bool = False) -> "Process":
        """This process with a way on from every state.

        An absorbing state, or one without rows at some stage, gets a single choice with NO_ACTION. It
        leads to a new last state, the sink, which loops. A terminal value is paid on that one step.
        """
        counts: Offsets = np.diff(self.choice_start).reshape(-1, self.size)
        ended = (counts == 0) | absorbing
        if not (ended.any() or with_sink):
            return self
        pad = ((0, 0), (0, 1))
        first: Offsets = self.choice_start[:-1].reshape(counts.shape)
        ended = np.pad(ended, pad, constant_values=True)
        counts = np.where(ended, 1, np.pad(counts, pad)).ravel()
        first = np.where(ended, len(self.action), np.pad(first, pad)).ravel()  # an exit, appended below
        choice_start = offsets(counts)
        choice = np.repeat(first - choice_start[:-1], counts) + np.arange(choice_start[-1])
        law, sharing = choice, None
        if self.sharing:
            law, sharing = _with_exits(self.sharing, choice, owners(choice_start[:: self.size + 1]))
        outcome, law_start = members(np.append(self.law_start, len(self.next_state) + 1), law)
        if sharing and sharing.draw is not None:
            chances = tuple(np.append(each, 1.0) for each in sharing.chances)
            sharing = replace(sharing, chances=chances, draw=np.append(sharing.draw, -1)[outcome])
        return Process(
            self.size + 1,
            choice_start,
            np.append(self.action, np.int32(NO_ACTION))[choice],
            law_start,
            np.append(self.next_state, np.int32(self.size))[outcome],
            np.append(self.probability, 1.0)[outcome],
            self.stages,
            origin=np.where(outcome < len(self.next_state), outcome, -1),
            sink=self.size,
            sharing=sharing,
        )

    def reached_next(self, stage: int, reached: Flags) -> Flags:
        """The states that some action can lead to from the `reached` ones."""
        now = self.at(stage)
        used, following = np.zeros(len(now.law_start) - 1, bool), np.zeros(self.size, bool)
        used[now.law[np.repeat(reached, np.diff(now.choice_start))]] = True
        following[now.next_state[np.repeat(used, np.diff(now.law_start))]] = True
        return following

    @cached_property
    def _first_law(self) -> list[int]:
        return list(map(int, self.sharing.first_law if self.sharing else self.choice_start[:: self.size]))

    @cached_property
    def _numbered(self) -> dict[int, tuple[int, Offsets, Indices, Offsets]]:
        return {}

    @cached_property
    def _layers(self) -> dict[int, int]:
        return {stage: layer for layer, stage in enumerate(self.stages.tolist())}

    @cached_property
    def _keys(self) -> tuple[Offsets, int]:
        width = int(self.action.max()) + 2
        return owners(self.choice_start) * width + self.action + 1, width


def _taken(column: Floats, origin: Offsets | None, place: Integers) -> Floats:
    return column[place] if origin is None else np.where(origin[place] < 0, 0.0, column[origin[place]])


def _less(numbers: NDArray[Any], first: int) -> NDArray[Any]:
    return numbers - numbers.dtype.type(first) if first else numbers


def _with_exits(sharing: Sharing, choice: Offsets, block: Offsets) -> tuple[Offsets, Sharing]:
    """The laws that these choices use, in order, and their sharing.

    A choice past the last is an exit. Each block's exits get one law, which is listed as the one past the last.
    """
    exits, span = choice == len(sharing.law), int(sharing.first_law[-1]) + 1
    keys, law = np.unique(block * span + np.append(sharing.law, span - 1)[choice], return_inverse=True)
    first_law = offsets(np.bincount(keys // span))
    return keys % span, replace(
        sharing, law=law.astype(np.int32), first_law=first_law, origin=np.where(exits, -1, choice)
    )
