"""A table from any source, whose cells are read as labels or as numbers on request."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from riskmdp.arrays import Flags, Floats, Indices, Integers
from riskmdp.errors import Error
from riskmdp.formats.alignment import ArrayAxis
from riskmdp.formats.faults import Faults
from riskmdp.formats.guarding import unguard
from riskmdp.formats.headings import LABEL_COLUMNS, RESERVED_COLUMNS, canonical, folded, meant_by
from riskmdp.formats.numerals import (
    CURRENCIES,
    MARKS,
    is_dash,
    marks_shown,
    number,
    plain_numbers,
    readings,
    without_dust,
)
from riskmdp.labels import plain
from riskmdp.text import listing, nearest, option, quote

_SAMPLE = 200  # cells that usually show what a column holds
_REMARKS = re.compile(r"(notes?|remarks?|comments?|descriptions?|sources?|references?|memo)")
_NUMBERS = float | int | Real | Decimal | np.bool_  # the first two are quick to test for
_TRUE, _FALSE = ("1", "1.0", "true", "t", "yes", "y"), ("0", "0.0", "false", "f", "no", "n", "")


@dataclass(frozen=True)
class Table:
    """Named columns of equal length, and where each row came from."""

    source: str  # its name, fit to print
    columns: Mapping[str, "pd.Series[Any]"]
    row_numbers: Integers | None = None  # as the user counts them; None for a table from Python
    faults: Faults = field(default_factory=Faults)
    notes: tuple[str, ...] = ()  # what was guessed or left out
    reading: str = ""  # the format that the file turned out to have
    decimal: str | None = None  # the decimal mark, if the user named it
    point_is_usual: bool = True  # whether 1.234 has a decimal point when nothing else in the table says
    where: Callable[[int], str] | None = None  # in place of "row 3", where the file has no such rows
    marks_used: set[str] = field(default_factory=set)  # the decimal marks of the columns read so far
    dashed: set[str] = field(default_factory=set)  # those of them in which a dash stood for 0

    @classmethod
    def of(cls, data: "pd.DataFrame | Mapping[str, Any]", source: str, error: type[Error]) -> "Table":
        """Wrap a data frame or a dict of columns."""
        if not isinstance(data, pd.DataFrame | Mapping):
            raise error(f"{source} must be a data frame or a dict of columns, not {type(data).__name__}.")
        columns: dict[str, pd.Series[Any]] = {}
        rows = ArrayAxis("rows", error, [])
        for name, cells in data.items():
            if str(name) in columns:
                raise error(f"{source} has two columns named {quote(name)}.")
            if isinstance(cells, np.ndarray) and cells.ndim > 1 and canonical(str(name)) in LABEL_COLUMNS:
                cells = plain(cells)
            if isinstance(cells, Mapping):  # as from DataFrame.to_dict()
                cells = pd.Series(list(cells.values()), list(cells), dtype=object)
            if isinstance(cells, pd.Series):
                cells = cells.iloc[rows.order(cells.index, f"Column {quote(name)}")]
            if isinstance(cells, str | set) or not hasattr(cells, "__len__") or getattr(cells, "ndim", 1) != 1:
                raise error(f"{source}: column {quote(name)} must be a list with one cell for each row.")
            typed = isinstance(cells, np.ndarray | pd.Series)
            columns[str(name)] = pd.Series(cells if typed else list(cells), dtype=None if typed else object)
        if len({len(cells) for cells in columns.values()}) > 1:
            lengths = ", ".join(f"{quote(name)} has {len(cells)}" for name, cells in columns.items())
            raise error(f"{source}: the columns differ in length: {lengths}.")
        return cls(source, columns, faults=Faults(error), notes=tuple(rows.notes))

    @property
    def error(self) -> type[Error]:
        return self.faults.error

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        if self.where is not None:
            return f"{self.source}, {self.where(row)}"
        return f"{self.source}, row {row if self.row_numbers is None else self.row_numbers[row]}"

    def with_canonical_names(self, *needed: str) -> "Table":
        """This table with the reserved headings in our spelling.

        Where it lacks a state, an action or another `needed` column, one with a usual heading for that will do.
        """
        names, notes = [canonical(name) for name in self.columns], list(self.notes)
        for name in (name for position, name in enumerate(names) if name in names[:position]):
            raise self.error(f"{self.source} has two columns for {quote(name)}.")
        for name in (name for name in ("state", "action", *needed) if name not in names):
            usual = [heading for heading in names if meant_by(heading, [name])]
            if len(usual) == 1:
                names[names.index(usual[0])] = name
                notes.append(f"Column {quote(usual[0])} is read as {quote(name)}.")
        return replace(self, columns=dict(zip(names, self.columns.values(), strict=True)), notes=tuple(notes))

    def require(self, *names: str) -> None:
        missing = [name for name in names if name not in self.columns]
        others = [column for column in self.columns if column not in (*names, *RESERVED_COLUMNS)]
        for name in missing:
            near = nearest(name, others)
            hint = f" Is it misspelt as {quote(near)}?" if near else f" The headings are {listing(self.columns)}."
            self.faults.add(f"{self.source}: there is no {quote(name)} column.{hint}")
        if missing:
            self.faults.settle()

    def labels(self, name: str) -> tuple[Indices, list[Hashable]]:
        """Each row's position among the column's distinct labels, and those labels. From a file, they are text."""
        cells = self.columns[name]
        if self.row_numbers is not None and cells.dtype == object:  # as keys, True and 1.0 would be one
            cells = cells.map(lambda cell: str(cell) if isinstance(cell, bool) else cell)
        try:
            codes, distinct = _factorized(cells)
        except TypeError as error:
            raise self.error(f"{self.source}: a label in {quote(name)} cannot be a key ({error}).") from None
        labels = [label.item() if isinstance(label, np.generic) else label for label in distinct.to_numpy(object)]
        spaces = None if self.row_numbers is not None else ""
        blank = np.array([*(isinstance(label, str) and not label.strip(spaces) for label in labels), True])
        self.faults.add_rows(name, blank[codes], lambda row: f"{self.place(row)}: the {quote(name)} is missing.")
        if (codes < 0).any():
            codes, labels = np.where(codes < 0, len(labels), codes), [*labels, ""]
        if self.row_numbers is None:
            return codes.astype(np.int32), labels
        position: dict[Hashable, int] = {}
        merged = np.array([position.setdefault(unguard(label), len(position)) for label in labels], np.int32)
        return merged[codes], list(position)

    def numbers(self, name: str) -> Floats:
        """The column as numbers, with NaN for an empty cell. Anything else is an error that quotes it."""
        return without_dust(name, self._numbers(name))

    def flags(self, name: str) -> Flags:
        """The column as true or false; an empty cell is false."""
        words = self._words(name)
        self.faults.add_rows(
            name,
            ~words.isin([*_TRUE, *_FALSE]).to_numpy(),
            lambda row: f"{self.place(row)}: {quote(name)} is {self.cell(name, row)}; it must be true or false.",
        )
        return words.isin(_TRUE).to_numpy()

    def are_flags(self, name: str) -> bool:
        """Whether the column is meant as true or false, and not as numbers."""
        return all(number(word, ".") in (None, 0, 1) for word in self._words(name).unique())

    def is_text(self, name: str) -> bool:
        """Whether no cell of the column is a number, as in a column of remarks."""
        cells = self.columns[name]
        return not any(_kinds(part)[0].any() for part in (cells.iloc[:_SAMPLE], cells))

    def is_empty(self, name: str) -> bool:
        """Whether the column has nothing but blanks and dashes."""
        cells = self.columns[name]
        parts = (cells.iloc[:_SAMPLE], cells)
        return all((blank(part) | _kinds(part)[1]).all() for part in parts)

    def first_remark(self, name: str, counted: Flags) -> int | None:
        """The first row with no number, if the column holds remarks. Only the `counted` rows need one.

        It does if it has no number at all, if numbers are the fewer, or if its heading says so.
        """
        cells, headed = self.columns[name], _REMARKS.fullmatch(folded(name))
        if not headed and _kinds(cells.iloc[:: len(cells) // _SAMPLE + 1])[0].mean() > 0.5:
            return None  # plainly numbers, which need not be parsed twice
        numeric, dash = _kinds(cells)
        if not numeric.any():
            return 0
        other = counted & ~numeric & ~dash
        return int(other.argmax()) if other.sum() > (0 if headed else (numeric & counted).sum()) else None

    def _words(self, name: str) -> "pd.Series[str]":
        cells = self.columns[name].astype(object)
        return cells.where(cells.notna(), "").map(lambda cell: str(cell).strip().casefold())

    def _numbers(self, name: str) -> Floats:
        cells = self.columns[name]
        if _is_arrow_text(cells) and (values := plain_numbers(_arrow(cells), self._likely_mark(cells))) is not None:
            return values  # without a trimmed copy of the column
        typed, text = _split(cells)
        if text is None:
            assert typed is not None
            return typed
        if (values := plain_numbers(text, self._likely_mark(cells))) is None:
            values = self._written_numbers(name, text)
        return values if typed is None else np.where(np.isnan(typed), values, typed)

    def cell(self, name: str, row: int) -> str:
        """A cell as a message shows it."""
        cell = self.columns[name].iloc[row]
        return "missing" if cell is None or cell is pd.NA or not str(cell).strip() else quote(str(cell).strip())

    def _likely_mark(self, cells: "pd.Series[Any]") -> str | None:
        """The decimal mark with which to try the whole column at once, which is far quicker than cell by cell."""
        sample = _split(cells.iloc[:_SAMPLE])[1]
        shown = set() if sample is None else marks_shown(sample)
        if not shown and _is_arrow_text(cells):  # the first rows may all be like 7 or 1.234
            marked = cells[cells.str.contains("[.,]", na=False)]
            if len(marked):
                shown = marks_shown(_split(marked)[1]) or self._marks or ({"."} if self.point_is_usual else set())
        self.marks_used.update(shown)
        return self.decimal or (min(shown) if len(shown) == 1 else None)

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the table's numbers show."""
        texts = (_split(cells)[1] for name, cells in self.columns.items() if canonical(name) not in LABEL_COLUMNS)
        return {mark for text in texts if text is not None for mark in marks_shown(text)}

    def _written_numbers(self, name: str, text: pa.ChunkedArray) -> Floats:
        """Each distinct cell read with either decimal mark. Where the two differ, the rest of the table decides."""
        distinct = pc.unique(text).drop_null()
        cells, codes = distinct.to_pylist(), pc.index_in(text, distinct).fill_null(-1).to_numpy()
        values, complaints = np.full(len(cells) + 1, np.nan), {}  # the last value is for an empty cell
        marks = [self.decimal] if self.decimal else MARKS
        undecided = {}
        for code, cell in enumerate(cells):
            read = {mark: value for mark in marks if (value := number(cell, mark)) is not None}
            if is_dash(cell):
                if name not in ("stage", "duration_shape"):  # there it stands for none
                    values[code] = 0
                    self.dashed.add(name)
            elif not read:
                complaints[code] = "not a number" + (f" with the decimal mark {self.decimal!r}" if self.decimal else "")
            elif len(read) == 2 and abs(read["."] - read[","]) > 0:
                undecided[code] = read
            else:
                values[code] = read.popitem()[1]
        shown = (marks_shown(text) or self._marks) if undecided else set()
        for code, read in undecided.items():
            if len(shown) == 1:
                values[code] = read[min(shown)]
            elif not shown and self.point_is_usual and "," not in cells[code]:
                values[code] = read["."]
            elif name == "probability" and 1 in read.values():
                values[code] = 1
            else:
                ways = (f"{read[mark]:.15g} with {option('decimal', mark)}" for mark in MARKS)
                complaints[code] = f"ambiguous: {', and '.join(ways)}"
        self.faults.add_rows(
            name,
            np.isin(codes, list(complaints)),
            lambda row: (
                f"{self.place(row)}: {quote(name)} is {self.cell(name, row)}, which is {complaints[codes[row]]}."
            ),
        )
        if len(currencies := sorted(set(CURRENCIES).intersection("".join(cells)))) > 1:
            self.faults.add(f"{self.source}: {quote(name)} mixes the currencies {listing(currencies)}.")
        return np.asarray(values[codes])


def blank(cells: "pd.Series[Any]") -> Flags:
    """The cells that hold nothing, or only spaces."""
    if _is_arrow_text(cells):
        text = _arrow(cells)
        return np.asarray(pc.or_(pc.equal(text, ""), pc.utf8_is_space(text)).fill_null(True))
    missing = np.asarray(cells.isna())
    return missing if cells.dtype.kind in "biuf" else missing | np.array([not str(x).strip() for x in cells], bool)


def _kinds(cells: "pd.Series[Any]") -> tuple[Flags, Flags]:
    """The cells that are numbers, and those that are dashes. A dash with a currency symbol is both."""
    typed, text = _split(cells)
    numeric = np.zeros(len(cells), bool) if typed is None else ~np.isnan(typed)
    if text is None:
        return numeric, np.zeros(len(cells), bool)
    if plain_numbers(text, ".") is not None:
        return numeric | np.asarray(text.is_valid()), np.zeros(len(cells), bool)
    distinct = pc.unique(text).drop_null().to_pylist()
    dashes = [cell for cell in distinct if is_dash(cell)]
    numerals = [cell for cell in distinct if readings(cell)]
    numerals += [cell for cell in dashes if not set(cell).isdisjoint(CURRENCIES)]
    written, dashed = (np.asarray(pc.is_in(text, pa.array(some, text.type))) for some in (numerals, dashes))
    return numeric | written, dashed


def _factorized(cells: "pd.Series[Any]") -> tuple[Any, Any]:
    try:
        return pd.factorize(cells.array)
    except TypeError:  # arrays or lists
        return pd.factorize(cells.map(plain).array)


def _split(cells: "pd.Series[Any]") -> tuple[Floats | None, pa.ChunkedArray | None]:
    """The cells that are numbers already, NaN elsewhere; and those that are text, trimmed, null elsewhere."""
    if cells.dtype.kind in "biuf":
        return np.array(cells.to_numpy(np.float64, na_value=np.nan)), None
    typed = None
    if _is_arrow_text(cells):
        text = _arrow(cells)
    else:
        objects = cells.to_numpy(object)
        listed = np.where(pd.isna(objects), np.nan, objects).tolist()
        numeric = [isinstance(cell, _NUMBERS) for cell in listed]
        typed = np.array([_double(cell) if known else np.nan for cell, known in zip(listed, numeric, strict=True)])
        if all(numeric):
            return typed, None
        spelt = (
            None if known else str(cell).encode(errors="replace") for cell, known in zip(listed, numeric, strict=True)
        )
        text = pa.chunked_array([pa.array(spelt, pa.string())])
    text = pc.utf8_trim_whitespace(text)
    empty = pc.equal(text, "")
    return typed, pc.if_else(empty, None, text) if pc.any(empty).as_py() else text


def _is_arrow_text(cells: "pd.Series[Any]") -> bool:
    return isinstance(cells.dtype, pd.ArrowDtype) and cells.dtype.kind == "U"


def _arrow(cells: "pd.Series[Any]") -> pa.ChunkedArray:
    return pa.chunked_array(pa.array(cells))


def _double(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf
