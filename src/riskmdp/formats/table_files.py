"""The one way in and the one way out for tables: models, policies and logs alike."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.errors import Error, FileError
from riskmdp.formats.asides import without_asides
from riskmdp.formats.delimited import read_delimited, write_delimited
from riskmdp.formats.faults import Faults
from riskmdp.formats.files import read_bytes, replacing
from riskmdp.formats.foreign import refuse_foreign
from riskmdp.formats.grid import RawCells
from riskmdp.formats.guarding import guard, unguard
from riskmdp.formats.headings import LABEL_COLUMNS
from riskmdp.formats.numerals import MARKS
from riskmdp.formats.table import Table, blank
from riskmdp.text import printable, quote

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
BINARY_SUFFIXES = (".xlsx", ".parquet", ".arrow", ".feather")

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COLUMNAR_STARTS = (b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")


def read_table(
    path: Path,
    error: type[Error] | Faults = FileError,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """The file's content tells its format. `error` is what a bad cell raises, or where it is recorded."""
    if decimal not in (None, *MARKS):
        raise FileError(f"decimal must be '.' or ',', not {quote(decimal)}.")
    faults = error if isinstance(error, Faults) else Faults(error)
    grid = _read_grid(path, sheet, encoding, faults)
    columns, notes = {}, list(grid.notes)
    for position, (heading, cells) in enumerate(zip(grid.header, grid.columns, strict=True), 1):
        name = unguard(heading)
        if name in columns:
            raise FileError(f"{printable(path)} has two columns named {quote(name)}.")
        if name:
            columns[name] = cells
        elif not blank(cells).all():
            notes.append(f"Column {position} of {printable(path)} has no heading, so it was left out.")
    rows = grid.row_numbers
    left_out = len(notes) > len(grid.notes)  # a jotting beside the table does not make a row of it
    if left_out and columns and all(blank(cells).any() for cells in columns.values()):
        filled = np.logical_or.reduce([~blank(cells) for cells in columns.values()])
        columns, rows = {name: cells[filled] for name, cells in columns.items()}, rows[filled]
    table = Table(
        printable(path), columns, rows, faults, tuple(notes), grid.reading, decimal, grid.point_is_usual, grid.place
    )
    return without_asides(table.with_canonical_names())


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """In the format that the suffix names, or else as CSV.

    No cell is one that a spreadsheet would run, and a missing value is an empty cell.
    """
    guarded = pd.DataFrame({guard(name): _guarded(cells) for name, cells in frame.reset_index(drop=True).items()})
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        from riskmdp.formats.workbooks import write_workbook

        write_workbook({"Sheet1": guarded}, path)
    elif suffix in BINARY_SUFFIXES:
        from riskmdp.formats.columnar import write_columnar

        write_columnar(guarded, path, parquet=suffix == ".parquet")
    else:
        write_delimited(guarded, path)


def save_table(frame: pd.DataFrame, path: Path) -> None:
    """As `write_table`, but whole or not at all."""
    with replacing(path) as (draft,):
        write_table(frame, draft)


def _read_grid(path: Path, sheet: str | None, encoding: str | None, faults: Faults) -> RawCells:
    data = read_bytes(path)
    if b"\0" in data[:1024]:  # binary: its first bytes say what it is
        refuse_foreign(path, data[:128], by_name=False)
    if data.startswith(_WORKBOOK_STARTS):
        from riskmdp.formats.workbooks import read_workbook

        return read_workbook(path, data, sheet)
    if data.startswith(_COLUMNAR_STARTS):
        from riskmdp.formats.columnar import read_columnar

        return read_columnar(path, data)
    return read_delimited(path, data, encoding, faults)


def _guarded(cells: "pd.Series[Any]") -> "pd.Series[Any]":
    if cells.dtype.kind in "biuf":
        return cells
    codes, texts = pd.factorize(np.array([str(cell) for cell in cells.tolist()], object))
    if cells.name not in LABEL_COLUMNS:  # in those, None and "" are labels like any other
        codes[cells.isna().to_numpy() | (texts == "")[codes]] = -1
    return pd.Series(np.array([*map(guard, texts), None], object)[codes], dtype=object)
