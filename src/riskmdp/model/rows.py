"""Outcome rows as they arrive, from any source, before they are checked."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from riskmdp.arrays import Flags, Floats, Indices
from riskmdp.errors import ModelError
from riskmdp.formats.faults import Faults
from riskmdp.formats.headings import RESERVED_COLUMNS
from riskmdp.text import quote


@dataclass(frozen=True)
class Rows:
    """One entry of each array for each outcome, in any order. A model may keep these arrays, so none is the user's."""

    source: str
    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    state: Indices
    action: Indices
    next_state: Indices
    numbers: Mapping[str, Floats]  # probability or rate, the optional columns, the signals; NaN where empty
    place: Callable[[int], str]  # where a row is, for a message
    cell: Callable[[str, int], str] | None = None  # a number as it was typed
    remarks: Mapping[str, str] = field(default_factory=dict)  # each text column, and why it is no signal
    notes: tuple[str, ...] = ()
    faults: Faults = field(default_factory=lambda: Faults(ModelError))
    ends: tuple[Hashable, ...] = ()  # the states that the source declares absorbing
    forbidden: Flags | None = None  # the rows of actions that are absent; their weight is 0
    forbidding: Mapping[str, float] = field(default_factory=dict)  # by signal, the infinity that made them so

    @property
    def weight(self) -> str:
        """The column that weighs the outcomes."""
        return "rate" if "rate" in self.numbers else "probability"

    @property
    def signals(self) -> list[str]:
        return [name for name in self.numbers if name not in RESERVED_COLUMNS]

    def noting(self, note: str, wanted: bool = True) -> "Rows":
        return replace(self, notes=(*self.notes, note)) if wanted else self

    def show(self, name: str, row: int) -> str:
        return self.cell(name, row) if self.cell else f"{self.numbers[name][row]:.12g}"

    def choice(self, row: int) -> str:
        """The state and action of a row, for a message."""
        return f"state {quote(self.states[self.state[row]])}, action {quote(self.actions[self.action[row]])}"
