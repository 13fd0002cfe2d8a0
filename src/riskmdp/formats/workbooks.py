"""Spreadsheets' own files."""

import io
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from riskmdp.errors import FileError
from riskmdp.formats.files import require_size
from riskmdp.formats.grid import RawCells, require_rows
from riskmdp.formats.headings import MOST_TITLE_ROWS, find_header, heads_a_table, matching
from riskmdp.formats.matrix_sheets import read_matrices
from riskmdp.text import listing, printable, quote, suggestion

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^<>]*?\br="([A-Z]{1,7})([0-9]{1,10})"[^<>/]*>')
_ERROR_CELL = re.compile(rb'(<(?:\w+:)?c\b[^<>]*?) t="e"')
_FORMULA_CELL = re.compile(  # one whose value is not text
    rb'<(?P<tag>(?:\w+:)?)c(?P<keys>(?:\s+(?!t=)[\w:]+="[^"<>]*")*+)(?:\s+t="n")?(?:\s+(?!t=)[\w:]+="[^"<>]*")*+>'
    rb"<(?P=tag)f\b[^<>]*(?:/>|>[^<>]*</(?P=tag)f>)"
    rb"(?:<(?P=tag)v */>|<(?P=tag)v>(?P<value>[^<>]*)</(?P=tag)v>)?</(?P=tag)c>"
)
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
_UNCOMPUTED = "\ue000uncomputed"  # stands in for such a formula's value
_SHEET_NAME = re.compile(r"(?![\s'])[^][:*?/\\\x00-\x1f]{1,31}(?<![\s'])")
_CELL_BYTES = 32  # the reader holds a sheet as a full rectangle of these
_SHEET_ROWS, _CELL_LENGTH = 1_048_576, 32_767


def read_workbook(path: Path, data: bytes, sheet: str | None) -> RawCells:
    try:
        if data.startswith(b"PK"):
            _require_modest(path, data)
            data = _with_gaps_as_text(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        ranks = {} if sheet is not None else _header_ranks(book)
        if ranks and not any(map(heads_a_table, ranks.values())):
            sheets = {name: _rows(book.get_sheet_by_name(name)) for name in ranks}
            if (grid := read_matrices(path, sheets)) is not None:
                return _computed(path, grid)
        name, notes = _choose_sheet(path, book, sheet, ranks)
        rows = _rows(book.get_sheet_by_name(name))
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise FileError(f"{printable(path)} is not a workbook that can be read: {printable(error)}.") from None
    rank, titles = find_header(rows[:MOST_TITLE_ROWS])
    if not any(rank):
        raise FileError(f"{printable(path)}: sheet {quote(name)} is empty, or has no header.")
    filled = [row for row in range(titles + 1, len(rows)) if any(str(cell).strip() for cell in rows[row])]
    require_rows(path, len(filled))
    columns = [pd.Series([rows[row][column] for row in filled], dtype=object) for column in range(len(rows[titles]))]
    reading = f"sheet {quote(name)} of a workbook, with the header on row {titles + 1}"
    return _computed(path, RawCells(rows[titles], columns, np.array(filled, np.int64) + 1, reading, notes))


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A workbook's numbers have 16 significant digits."""
    import xlsxwriter

    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        for title, frame in sheets.items():
            if len(frame) >= _SHEET_ROWS:
                raise FileError(f"A sheet holds {_SHEET_ROWS - 1:,} rows, and this table has {len(frame):,}. Use CSV.")
            sheet = book.add_worksheet(title)
            sheet.freeze_panes(1, 0)
            for column, (name, cells) in enumerate(frame.items()):
                filled = np.flatnonzero(cells.notna())
                for row, cell in zip([0, *(filled + 1).tolist()], [name, *cells.iloc[filled].tolist()], strict=True):
                    _write_cell(sheet, row, column, cell)
    path.write_bytes(buffer.getvalue())


def require_sheet_names(names: list[str]) -> None:
    taken = {"history"}  # spreadsheets keep that name
    for name in names:
        if not _SHEET_NAME.fullmatch(name) or name.casefold() in taken:
            raise FileError(
                f"{quote(name)} cannot name a sheet. That takes up to 31 characters, none of []:*?/\\, and must "
                "differ from the others in more than case. Rename it, or write a table of outcomes."
            )
        taken.add(name.casefold())


def _write_cell(sheet: Any, row: int, column: int, cell: Any) -> None:
    if not isinstance(cell, str) and np.isfinite(cell):
        sheet.write_number(row, column, cell)
    elif len(str(cell)) > _CELL_LENGTH:
        raise FileError(f"{quote(cell)} is too long for a cell of a workbook. Use CSV.")
    else:
        sheet.write_string(row, column, str(cell))


def _computed(path: Path, grid: RawCells) -> RawCells:
    for heading, cells in zip(grid.header, grid.columns, strict=True):
        for row in np.flatnonzero(cells.to_numpy() == _UNCOMPUTED).tolist() if heading else ():
            raise FileError(
                f"{printable(path)}, {grid.place(row) if grid.place else f'row {grid.row_numbers[row]}'}: "
                f"{quote(heading)} is a formula that has never been computed. "
                "Open the workbook in a spreadsheet, recalculate it and save it."
            )
    return grid


def _require_modest(path: Path, data: bytes) -> None:
    """Refuse a workbook that is huge when unpacked, or in which one far cell makes a huge rectangle."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_size(path, sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            height, letters = 0, set()
            for cell in _FILLED_CELL.finditer(archive.read(member)):  # reading also proves the declared size
                letters.add(cell[1])
                height = max(height, int(cell[2]))
            widths = (sum((x - ord("@")) * 26**place for place, x in enumerate(name[::-1])) for name in letters)
            require_size(path, height * max(widths, default=0) * _CELL_BYTES)


def _with_gaps_as_text(data: bytes) -> bytes:
    """The reader takes #REF! for an empty cell, and an uncomputed formula for that or 0. As text, they are refused."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        stale = "xl/workbook.xml" in names and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        changed = {}
        for name in (name for name in names if "worksheets/" in name):
            sheet = archive.read(name)
            marked = _ERROR_CELL.sub(rb'\1 t="str"', sheet) if b' t="e"' in sheet else sheet
            if (marked := _with_uncomputed_marked(marked, stale)) != sheet:
                changed[name] = marked
        if not changed:
            return data
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as copy:
            for name in dict.fromkeys(names):
                copy.writestr(name, changed.get(name) or archive.read(name))
    return buffer.getvalue()


def _with_uncomputed_marked(sheet: bytes, stale: bool) -> bytes:
    """A library that writes formulas saves no value, or 0 for every one in a workbook that it flags as `stale`."""
    if not _FORMULA.search(sheet):
        return sheet
    zeros = stale and all(cell["value"] in (None, b"", b"0") for cell in _FORMULA_CELL.finditer(sheet))
    text = rb'<\g<tag>c\g<keys> t="str"><\g<tag>v>' + _UNCOMPUTED.encode() + rb"</\g<tag>v></\g<tag>c>"
    return _FORMULA_CELL.sub(lambda cell: cell.expand(text) if zeros or not cell["value"] else cell[0], sheet)


def _header_ranks(book: CalamineWorkbook) -> dict[str, tuple[int, ...]]:
    """How much each visible sheet looks like a table."""
    sheets = (sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet)
    visible = (sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible)
    return {name: find_header(book.get_sheet_by_name(name).to_python(nrows=MOST_TITLE_ROWS))[0] for name in visible}


def _choose_sheet(
    path: Path, book: CalamineWorkbook, wanted: str | None, ranks: Mapping[str, tuple[int, ...]]
) -> tuple[str, tuple[str, ...]]:
    """The sheet that was asked for; or else the only visible one that holds a table."""
    names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        if matching(wanted, names) not in names:
            raise FileError(f"{printable(path)} has no sheet {quote(wanted)}.{suggestion(wanted, names)}")
        return matching(wanted, names), ()
    if len(names) == 1:
        return names[0], ()
    filled = [name for name, rank in ranks.items() if any(rank)]
    tables = [name for name in filled if ranks[name][0] == max(ranks.values())[0]]
    if not tables:
        raise FileError(f"{printable(path)} is empty.")
    if len(tables) > 1:
        raise FileError(
            f"{printable(path)} has several sheets: {listing(tables)}. "
            "Choose one with sheet= (--sheet, or --policy-sheet for a policy)."
            + " Matrices need the names of their states above them and on their left."
            * (not ranks[tables[0]][0])
        )
    note = f"Sheet {quote(tables[0])} was read, as the only one with 'state' and 'action' columns."
    return tables[0], (note,) * (len(filled) > 1)


def _rows(sheet: CalamineSheet) -> list[list[Any]]:
    """The cells from A1 on. A cell that is merged downwards counts in each of its rows."""
    rows: list[list[Any]] = sheet.to_python(skip_empty_area=False) if sheet.height else []
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and any(cell != "" for cell in row):
                row[left] = rows[top][left]
    return rows
