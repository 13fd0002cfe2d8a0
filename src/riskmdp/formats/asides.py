"""Rows that people keep in a sheet, and that are no part of its table: totals, remarks and units."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from riskmdp.formats.guarding import unguard
from riskmdp.formats.headings import LABEL_COLUMNS
from riskmdp.formats.numerals import readings
from riskmdp.formats.table import Table, blank
from riskmdp.numerics.tolerances import SHOWN_SUM

TOTAL = re.compile(r"\b((sub)?totals?|sum|check(sum)?|summe|gesamt|totale|totaal|somme|suma|soma|итого|合計)\b|Σ", re.I)
_REMARK = re.compile(r" |^(//|```|\*|#(?![A-Z]+[/!?]))")  # but not a spreadsheet's #REF! or #N/A
_MOST_ASIDES = 100_000


def without_asides(table: Table) -> Table:
    """Only a row that lacks a label can be one, so no outcome is ever left out."""
    names = [name for name in LABEL_COLUMNS if name in table.columns]
    if table.row_numbers is None or "action" not in names or "state" not in names:
        return table
    lacking = np.logical_or.reduce([blank(table.columns[name]) for name in names])
    if not 0 < lacking.sum() <= _MOST_ASIDES:
        return table
    labels = {unguard(label) for name in names for label in table.columns[name][~lacking].unique()}
    found = dict(_asides(table, np.flatnonzero(lacking).tolist(), names, labels))
    if not found:
        return table
    kept = np.ones(len(table), bool)
    kept[list(found)] = False
    rows = ", ".join(map(str, table.row_numbers[~kept][:8])) + ", …" * (len(found) > 8)
    kinds = " or ".join(sorted(set(found.values())))
    note = f"Left out as {kinds}: row{'s' * (len(found) > 1)} {rows}."
    columns = {name: cells[kept] for name, cells in table.columns.items()}
    return replace(table, columns=columns, row_numbers=table.row_numbers[kept], notes=(*table.notes, note))


def _asides(table: Table, rows: list[int], names: list[str], labels: set[str]) -> Iterator[tuple[int, str]]:
    frame = pd.DataFrame({name: cells.iloc[rows].astype(object).to_numpy() for name, cells in table.columns.items()})
    for row, record in zip(rows, frame.to_dict("records"), strict=True):
        cells = {str(name): text for name, cell in record.items() if not pd.isna(cell) and (text := unguard(cell))}
        own = [text for name, text in cells.items() if name in names]
        words = [text for text in cells.values() if text not in labels and not readings(text)]
        if any(TOTAL.search(text) for text in words if text in own or not own):
            yield row, "totals"
        elif len(cells) == len(words) == 1 and _is_remark(words[0], labels):
            yield row, "remarks"
        elif not own and row == 0 and len(words) == len(cells):
            yield row, "units"
        elif not own and row == len(table) - 1 and all(_is_sum(table, name, text) for name, text in cells.items()):
            yield row, "totals"


def _is_remark(text: str, labels: set[str]) -> bool:
    """One word, or the start of a label, is more likely a row that was cut short."""
    return _REMARK.search(text) is not None and not any(label.startswith(text) for label in labels)


def _is_sum(table: Table, name: str, text: str) -> bool:
    """Whether the last cell of a column is the sum of the others, as far as a sheet would show it."""
    above = [readings(unguard(cell)) for cell in table.columns[name].iloc[:-1].tolist()]
    sums = (sum(values[side] for values in above if values) for side in (0, -1))
    return any(np.isclose(total, readings(text), rtol=SHOWN_SUM, atol=0).any() for total in sums)
