"""Outcome rows as they arrive, from any source, before they are checked."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from riskmdp.arrays import Flags, Floats, Indices
from riskmdp.errors import ModelError
from riskmdp.formats.faults import Faults
from riskmdp.formats.headings import RESERVED_COLUMNS
from riskmdp.text import quote

if TYPE_CHECKING:
    from riskmdp.model.recipe import Recipe

Start: TypeAlias = Hashable | Mapping[Any, float]  # a state, or a distribution over states


@dataclass(frozen=True, eq=False, kw_only=True)
class Preamble:
    """What a source says besides its outcomes. It passes unchanged from the rows to the model."""

    recipe: "Recipe | None" = None  # first, so that it is unpickled before the labels
    source: str  # its name, fit to print
    reading: str = ""  # how it was read, in words
    notes: tuple[str, ...] = ()  # what was done to the input that its author should know, such as rescaling
    remarks: Mapping[str, str] = field(default_factory=dict)  # each text column, and why it is no signal
    start: Start | None = None
    absorbing: tuple[Hashable, ...] = ()  # the states that the source itself declares to be ends
    state_sets: Mapping[str, Sequence[Hashable]] = field(default_factory=dict)  # such as a model checker's labels
    forbidding: Mapping[str, float] = field(default_factory=dict)  # by signal, the infinity that left actions out
    sampled: pd.DataFrame | None = None  # of a log: how often each outcome was seen


@dataclass(frozen=True, eq=False)
class Rows(Preamble):
    """One entry of each array for each outcome, in any order. A model may keep these arrays, so none is the user's."""

    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    state: Indices
    action: Indices
    next_state: Indices
    numbers: Mapping[str, Floats]  # probability or rate, the optional columns, the signals; NaN where empty
    place: Callable[[int], str]  # where a row is, for a message
    cell: Callable[[str, int], str] | None = None  # a number as it was typed
    faults: Faults = field(default_factory=lambda: Faults(ModelError))
    forbidden: Flags | None = None  # the rows of actions that are absent; their weight is 0

    @property
    def weight(self) -> str:
        """The column that weighs the outcomes."""
        return "rate" if "rate" in self.numbers else "probability"

    @property
    def signals(self) -> list[str]:
        return [name for name in self.numbers if name not in RESERVED_COLUMNS]

    @property
    def possible(self) -> Flags:
        return np.asarray(self.numbers[self.weight] != 0)

    def keeping(self, states: Flags) -> "Rows":
        """Without the other states, which only rows that count for nothing may name."""
        position, kept = np.maximum(np.cumsum(states, dtype=np.int32) - 1, 0), list(compress(self.states, states))
        return replace(self, states=kept, state=position[self.state], next_state=position[self.next_state])

    def with_column(self, name: str, column: Floats) -> "Rows":
        return replace(self, numbers={**self.numbers, name: column})

    def noting(self, note: str, wanted: bool = True) -> "Rows":
        return replace(self, notes=(*self.notes, note)) if wanted else self

    def show(self, name: str, row: int) -> str:
        return self.cell(name, row) if self.cell else f"{self.numbers[name][row]:.12g}"

    def choice(self, row: int) -> str:
        """The state and action of a row, for a message."""
        return f"state {quote(self.states[self.state[row]])}, action {quote(self.actions[self.action[row]])}"
