"""Text with commas, semicolons, tabs or bars between its cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from riskmdp.arrays import Integers
from riskmdp.errors import FileError
from riskmdp.formats.decoding import as_utf8
from riskmdp.formats.faults import Faults
from riskmdp.formats.files import kind_of, open_to_write
from riskmdp.formats.foreign import refuse_foreign
from riskmdp.formats.grid import RawCells, require_rows
from riskmdp.formats.headings import MOST_TITLE_ROWS, find_header, heads_a_table
from riskmdp.text import printable, quote

_DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # any delimiter, since a spreadsheet may split on any
_TOP_BYTES = 1 << 18
_BLOCK_BYTES = 1 << 22
_BLOCK_ROWS = 50_000
_MOST_COLUMNS = 16_384  # as in a spreadsheet

_Block: TypeAlias = tuple[Integers, list[pa.Array]]  # row numbers, and the cells by column


def read_delimited(path: Path, data: bytes, encoding: str | None, faults: Faults) -> RawCells:
    """Rows are numbered as a spreadsheet would show them, which is by line unless a cell holds a line break."""
    data, encoding, notes = as_utf8(data, printable(path), encoding)
    top = data[:_TOP_BYTES]
    present = [delimiter for delimiter in _DELIMITERS if delimiter.encode() in top] or [","]
    tops = {delimiter: _top_rows(top, delimiter) for delimiter in present}
    found = {delimiter: find_header(rows) for delimiter, rows in tops.items()}
    delimiter = max(found, key=lambda delimiter: found[delimiter][0])
    rank, titles = found[delimiter]
    if not heads_a_table(rank):
        refuse_foreign(path, data)
    if b"\0" in top and not rank[0]:
        raise FileError(f"{printable(path)} is not text, nor a workbook, Parquet or Arrow file.")
    if not any(rank):
        raise FileError(f"{printable(path)} {'has no header near its top' if data.strip() else 'is empty'}.")
    header = tops[delimiter][titles]
    if len(header) > _MOST_COLUMNS:
        raise FileError(f"{printable(path)} has more than {_MOST_COLUMNS:,} columns.")
    try:
        numbers, columns = _gather(path, len(header), _regular_blocks(data, delimiter, titles + 1, len(header)))
    except pa.ArrowInvalid:
        rows = islice(_numbered_rows(path, data, delimiter, titles + 1), titles + 1, None)
        numbers, columns = _gather(path, len(header), _ragged_blocks(path, rows, len(header), faults))
    if delimiter == ",":
        _report_split_numbers(path, header, columns, numbers, faults)
    reading = f"{encoding} text separated by {_DELIMITERS[delimiter]}, with the header on row {titles + 1}"
    return RawCells(list(header), columns, numbers, reading, notes, point_is_usual=delimiter != ";")


def write_delimited(frame: pd.DataFrame, path: Path) -> None:
    delimiter = "\t" if kind_of(path) == ".tsv" else ","
    with open_to_write(path) as file:
        file.write(delimiter.join(map(_cell, frame.columns)) + "\n")
        for first in range(0, len(frame), _BLOCK_ROWS):
            columns = [_cells(cells) for _, cells in frame.iloc[first : first + _BLOCK_ROWS].items()]
            file.write("\n".join(map(delimiter.join, zip(*columns, strict=True))) + "\n")


def _cells(cells: "pd.Series[Any]") -> list[str]:
    codes, distinct = pd.factorize(cells)
    spell = str if cells.dtype.kind in "biuf" else _cell
    return list(np.array([*map(spell, distinct.tolist()), ""], object)[codes])


def _cell(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _top_rows(top: bytes, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):  # the rows before the fault still count
        text = _unpadded(top, delimiter).decode(errors="ignore")
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        rows.extend(islice(reader, MOST_TITLE_ROWS))
    return rows


def _unpadded(data: bytes, delimiter: str) -> bytes:
    """Without the spaces round quoted cells, which a parser takes for stray text."""
    edge, space = f"[{delimiter}\r\n]", "(?: |\xa0)" if delimiter == "\t" else "(?:[ \t]|\xa0)"
    if b'"' not in data or not re.search(f'"{space}|{space}"'.encode(), data):
        return data
    cell = f'(?:^|(?<={edge})){space}*+("(?:[^"]|"")*+"){space}*+(?={edge}|$)'
    return re.sub(cell.encode(), rb"\1", data)


def _regular_blocks(data: bytes, delimiter: str, skipped: int, width: int) -> Iterator[_Block]:
    """Arrow's fast parser. It raises ArrowInvalid unless each line is one full row, in plain quoting."""
    quoted = b'"' in data
    edges = [*data[:_TOP_BYTES].splitlines()[:skipped], data[data.rfind(b"\n") + 1 :]] if quoted else []
    if any(line.count(b'"') % 2 for line in edges):
        raise pa.ArrowInvalid("an open quote in the title, the header or the last line")
    names = [str(position) for position in range(width)]
    reader = pyarrow.csv.open_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, skip_rows=skipped, block_size=_BLOCK_BYTES, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=quoted),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    last = skipped
    for batch in reader:
        contents = (bytes(cells.buffers()[-1] or b"") for cells in batch.columns)
        if quoted and any(b'"' in text or b"\n" in text or b"\r" in text for text in contents):
            raise pa.ArrowInvalid("a quote or a line break in a cell, which a stray quote could cause")
        yield np.arange(last + 1, last + 1 + len(batch)), batch.columns
        last += len(batch)


def _numbered_rows(path: Path, data: bytes, delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    lines = io.TextIOWrapper(io.BytesIO(_unpadded(data, delimiter)), "utf-8", newline="")
    number = 0
    try:
        for strict, most in ((False, skipped), (True, None)):  # a title may use quotes as it likes
            for row in islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict), most):
                number += 1
                yield number, row
    except csv.Error as fault:
        raise FileError(
            f"{printable(path)}, row {number + 1}: a cell does not end where it should ({printable(fault)}). "
            "Close its quotes, and double any quote inside them."
        ) from None


def _ragged_blocks(path: Path, rows: Iterator[tuple[int, list[str]]], width: int, faults: Faults) -> Iterator[_Block]:
    """Short rows are filled with empty cells. A long one may have nothing in its extra cells."""
    filled = (numbered for numbered in rows if any(map(str.strip, numbered[1])))
    while block := list(islice(filled, _BLOCK_ROWS)):
        for number, row in block:
            if extra := [cell for cell in row[width:] if cell.strip()]:
                faults.add(
                    f"{printable(path)}, row {number}: there are {len(row)} cells under {width} headings, so "
                    f"{quote(extra[0])} has none. A cell that holds the separator needs double quotes."
                )
            row[width:] = [""] * (width - len(row))
        columns = zip(*(row for _, row in block), strict=True)
        yield np.array([number for number, _ in block]), [pa.array(cells, pa.string()) for cells in columns]


def _report_split_numbers(
    path: Path, header: list[str], columns: list["pd.Series[Any]"], numbers: Integers, faults: Faults
) -> None:
    """Without quotes, 1,234 is two cells. The second can land in an empty column, and would be left out."""
    for position in range(1, len(header)):
        if header[position - 1].strip() and not header[position].strip():
            left, right = columns[position - 1], columns[position]
            digits = right.str.fullmatch(r"[0-9][0-9.]*").to_numpy(bool)
            if digits.any() and not digits.all():
                for row in np.flatnonzero(digits & left.str.fullmatch(r".*[0-9]").to_numpy(bool))[: faults.most]:
                    faults.add(
                        f"{printable(path)}, row {numbers[row]}: {quote(right.iloc[row])} has no heading. If "
                        f"{quote(f'{left.iloc[row]},{right.iloc[row]}')} is one number, it needs double quotes."
                    )


def _gather(path: Path, width: int, blocks: Iterable[_Block]) -> tuple[Integers, list["pd.Series[Any]"]]:
    numbers: list[Integers] = [np.zeros(0, np.int64)]
    chunks: list[list[pa.Array]] = []
    total = 0
    for rows, columns in blocks:
        filled = np.zeros(len(rows), bool)
        for cells in columns:
            filled |= pc.binary_length(pc.utf8_trim_whitespace(cells)).to_numpy() > 0
            if filled.all():
                break
        numbers.append(rows[filled])
        chunks.append(columns if filled.all() else [cells.filter(filled) for cells in columns])
        total += len(numbers[-1])
        require_rows(path, total)
    joined = (pa.chunked_array([chunk[position] for chunk in chunks], pa.string()) for position in range(width))
    return np.concatenate(numbers), [pd.Series(pd.arrays.ArrowExtensionArray(cells)) for cells in joined]
