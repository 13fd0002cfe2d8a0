"""Rows from a table of outcomes."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats, Indices
from riskmdp.errors import ModelError
from riskmdp.formats.headings import END, LABEL_COLUMNS, RESERVED_COLUMNS, TIME_COLUMNS, folded, meant_by
from riskmdp.formats.table import Table
from riskmdp.labels import natural_key, without_point
from riskmdp.model.conventions import interpreted, refuse_several_models
from riskmdp.model.rows import Rows
from riskmdp.text import listing, nearest, quote

_OF_MODELS = re.compile(r"(id_?)?(outcome|model|scenario|variant|version)(_?id)?")
_UNSEEN = re.compile(r"[\x00-\x1f\xad\u200b-\u200f\u2060\ufeff]|(?<= ) ")


def rows_of_table(table: Table, starts: Iterable[Hashable] = ()) -> Rows:
    """The rows as they were meant. `starts` are states where a run is known to begin."""
    table = _without_unused_columns(table.with_canonical_names())
    weight = "rate" if "rate" in table.columns else "probability"
    table = table.with_canonical_names("next_state", weight)
    table.require(*LABEL_COLUMNS, weight)
    if not len(table):
        raise ModelError(f"{table.source} has no rows.")
    notes = list(table.notes)
    (state, next_state), states = _sorted_labels(table, notes, "state", "next_state")
    (action,), actions = _sorted_labels(table, notes, "action")
    numbers, remarks = _numbers(table, weight, notes)
    marks = [table.decimal] if table.decimal else sorted(table.marks_used)
    rows = Rows(
        states,
        actions,
        state,
        action,
        next_state,
        numbers,
        table.place,
        table.cell,
        table.faults,
        source=table.source,
        reading=table.reading + (f"; decimal mark {listing(marks)}" if marks else ""),
        notes=tuple(notes),
        remarks=remarks,
    )
    for name in (name for name in table.columns if _OF_MODELS.fullmatch(folded(name)) and weight == "probability"):
        refuse_several_models(rows, name, pd.factorize(table.columns[name].astype(str))[0])
    return interpreted(rows, starts)


def _without_unused_columns(table: Table) -> Table:
    """A template has columns for every kind of model, and those not needed are left empty."""
    optional = [*TIME_COLUMNS, "rate", *["probability"] * ("rate" in table.columns)]
    unused = [name for name in optional if name in table.columns and len(table) and table.is_empty(name)]
    notes = (f"Column {quote(name)} is empty, so it was left out." for name in unused)
    columns = {name: cells for name, cells in table.columns.items() if name not in unused}
    return replace(table, columns=columns, notes=(*table.notes, *notes))


def _numbers(table: Table, weight: str, notes: list[str]) -> tuple[dict[str, Floats], dict[str, str]]:
    """The columns of numbers; and for each column of remarks, why it is no signal."""
    numbers, remarks = {weight: table.numbers(weight)}, {}
    absent = [name for name in ("stage", *TIME_COLUMNS) if name not in table.columns]
    for name in (name for name in table.columns if name not in (*LABEL_COLUMNS, weight)):
        if folded(name) == END and table.are_flags(name):
            numbers[name] = table.flags(name).astype(np.float64)
        elif name not in RESERVED_COLUMNS and (row := table.first_remark(name, numbers[weight] != 0)) is not None:
            remarks[name] = f"{table.place(row)}: {quote(name)} is {table.cell(name, row)}, not a number."
            notes.append(
                f"Column {quote(name)} holds {'no' if table.is_text(name) else 'few'} numbers, so it is not a signal."
            )
        else:
            numbers[name] = table.numbers(name)
            near = nearest(name, absent, 0.85) or meant_by(name, {"probability", *absent} - {weight})
            if near and name not in RESERVED_COLUMNS:
                notes.append(f"Column {quote(name)} is read as a signal. If it means {quote(near)}, rename it.")
    notes += [f"A dash in {quote(name)} is read as 0." for name in numbers if name in table.dashed]
    return numbers, remarks


def _sorted_labels(table: Table, notes: list[str], *names: str) -> tuple[list[Indices], list[Hashable]]:
    """The labels of these columns together, in natural order, and each column's positions among them."""
    columns = [table.labels(name) for name in names]
    spellings = dict.fromkeys(label for _, distinct in columns for label in distinct)
    twins = {}
    if table.row_numbers is not None:
        twins = _whole_twins(columns[0][1], columns[-1][1])
        notes += [f"{quote(label)} is read as the state {quote(twin)}." for label, twin in list(twins.items())[:1]]
        twins |= _composed_twins(spellings)
    labels = sorted(dict.fromkeys(twins.get(label, label) for label in spellings), key=natural_key)
    if table.row_numbers is not None:
        notes += _look_alikes(f"{names[0]}s", labels)
    position = {label: index for index, label in enumerate(labels)}
    position |= {label: position[twin] for label, twin in twins.items()}
    return [np.array([position[x] for x in distinct], np.int32)[codes] for codes, distinct in columns], labels


def _look_alikes(kind: str, labels: Sequence[Hashable]) -> list[str]:
    """A note on the first two labels that may be one label typed in two ways."""
    seen: dict[str, Hashable] = {}
    for label in labels:
        plain = str(label)
        if not (plain.isascii() and plain.isdigit()):  # the labels of most large models are plain already
            plain = without_point(_UNSEEN.sub("", unicodedata.normalize("NFKC", plain)).casefold())
        if (twin := seen.setdefault(plain, label)) != label:
            return [f"{quote(twin)} and {quote(label)} look alike, and are read as two {kind}."]
    return []


def _composed_twins(labels: Collection[Hashable]) -> dict[Hashable, str]:
    """A file may spell é as one character here and as two there. Both are the same label."""
    composed = {
        label: unicodedata.normalize("NFC", label) for label in labels if isinstance(label, str) and not label.isascii()
    }
    return {label: twin for label, twin in composed.items() if twin != label and twin in labels}


def _whole_twins(acting: Sequence[Hashable], entered: Sequence[Hashable]) -> dict[Hashable, str]:
    """One column may be saved as 2.0 and the other as 2. They are one state, unless both spellings have rows."""
    rowless = set(entered).difference(acting)
    whole = {without_point(str(label)) for label in acting} if rowless else set()
    if len(whole) < len(acting) or not any(without_point(str(label)) in whole for label in rowless):
        return {}
    return {label: twin for label in (*acting, *entered) if (twin := without_point(str(label))) != label}
