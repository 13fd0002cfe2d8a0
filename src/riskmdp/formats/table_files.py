"""Comma-separated text."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from riskmdp.errors import Error, FileError
from riskmdp.formats.files import read_text
from riskmdp.formats.table import Table
from riskmdp.text import printable, quote

_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def read_table(path: Path, error: type[Error] = FileError) -> Table:
    """Every cell as text. `error` is what a bad cell raises later, when it is read."""
    reader = csv.reader(io.StringIO(read_text(path)), skipinitialspace=True)
    try:
        numbered = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as fault:
        raise FileError(f"{printable(path)}, row {reader.line_num}: {fault}.") from None
    if not numbered:
        raise FileError(f"{printable(path)} is empty.")
    header = [_unguard(name) for name in numbered[0][1]]
    for name in header:
        if header.count(name) > 1:
            raise FileError(f"{printable(path)} has two columns named {quote(name)}.")
    for line, row in numbered[1:]:
        if len(row) != len(header):
            raise FileError(f"{printable(path)}, row {line}: {len(row)} cells under {len(header)} headings.")
    columns = {
        name: pd.Series([_unguard(row[position]) for _, row in numbered[1:]], dtype=object)
        for position, name in enumerate(header)
    }
    return Table(str(path), columns, np.array([line for line, _ in numbered[1:]], np.int64), error)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """UTF-8, with numbers at full precision, and no cell that a spreadsheet would run."""
    guarded = {
        _guard(name): cells if cells.dtype.kind in "biuf" else cells.map(_guard) for name, cells in frame.items()
    }
    pd.DataFrame(guarded).to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def _guard(label: object) -> str:
    text = str(label)
    risky = (text.startswith(_FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(text)) or text[:1].isspace()
    return f"'{text}" if risky else text


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") else cell.strip()
