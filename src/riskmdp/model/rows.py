"""Outcome rows as they arrive, from any source, before they are checked."""

import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from riskmdp.arrays import Floats, Indices
from riskmdp.errors import ModelError
from riskmdp.formats.faults import Faults
from riskmdp.formats.headings import LABEL_COLUMNS, RESERVED_COLUMNS, TIME_COLUMNS
from riskmdp.formats.table import Table
from riskmdp.labels import natural_key
from riskmdp.text import nearest, printable, quote

_UNSEEN = re.compile(r"[\x00-\x1f\xad\u200b-\u200f\u2060\ufeff]|(?<= ) ")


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

    def show(self, name: str, row: int) -> str:
        return self.cell(name, row) if self.cell else f"{self.numbers[name][row]:.12g}"

    def choice(self, row: int) -> str:
        """The state and action of a row, for a message."""
        return f"state {quote(self.states[self.state[row]])}, action {quote(self.actions[self.action[row]])}"


def rows_of_table(table: Table) -> Rows:
    table = table.with_canonical_names()
    table.require(*LABEL_COLUMNS, "rate" if "rate" in table.columns else "probability")
    if not len(table):
        raise ModelError(f"{printable(table.source)} has no rows.")
    (state, next_state), states = _sorted_labels(table, "state", "next_state")
    (action,), actions = _sorted_labels(table, "action")
    numbers, remarks, notes = {}, {}, list(table.notes)
    if table.row_numbers is not None:
        notes += [*_look_alikes("states", states), *_look_alikes("actions", actions)]
    for name in table.columns:
        if name in LABEL_COLUMNS:
            continue
        if name not in RESERVED_COLUMNS and table.is_text(name):
            remarks[name] = f"{table.place(0)}: {quote(name)} is {table.cell(name, 0)}, not a number."
            notes.append(f"Column {quote(name)} holds no numbers, so it is not a signal.")
            continue
        numbers[name] = table.numbers(name)
        near = nearest(name, [column for column in ("stage", *TIME_COLUMNS) if column not in table.columns], 0.85)
        if near and name not in RESERVED_COLUMNS:
            notes.append(f"Column {quote(name)} is read as a signal. If it means {quote(near)}, rename it.")
    return Rows(
        table.source,
        states,
        actions,
        state,
        action,
        next_state,
        numbers,
        table.place,
        table.cell,
        remarks,
        tuple(notes),
        table.faults,
    )


def _sorted_labels(table: Table, *names: str) -> tuple[list[Indices], list[Hashable]]:
    """The labels of these columns together, in natural order, and each column's positions among them."""
    columns = [table.labels(name) for name in names]
    spellings = dict.fromkeys(label for _, distinct in columns for label in distinct)
    twins = {} if table.row_numbers is None else _composed_twins(spellings)
    labels = sorted((label for label in spellings if label not in twins), key=natural_key)
    position = {label: index for index, label in enumerate(labels)}
    position |= {label: position[twin] for label, twin in twins.items()}
    return [np.array([position[x] for x in distinct], np.int32)[codes] for codes, distinct in columns], labels


def _look_alikes(kind: str, labels: Sequence[Hashable]) -> list[str]:
    """A note on the first two labels that may be one label typed in two ways."""
    seen: dict[str, Hashable] = {}
    for label in labels:
        plain = _UNSEEN.sub("", unicodedata.normalize("NFKC", str(label))).casefold()
        if (twin := seen.setdefault(plain, label)) != label:
            return [f"{quote(twin)} and {quote(label)} look alike, and are read as two {kind}."]
    return []


def _composed_twins(labels: Collection[Hashable]) -> dict[Hashable, str]:
    """A file may spell é as one character here and as two there. Both are the same label."""
    composed = {
        label: unicodedata.normalize("NFC", label) for label in labels if isinstance(label, str) and not label.isascii()
    }
    return {label: twin for label, twin in composed.items() if twin != label and twin in labels}
