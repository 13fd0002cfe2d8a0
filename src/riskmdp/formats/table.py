"""A table from any source, whose cells are read as labels or as numbers on request."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats, Indices, Integers
from riskmdp.errors import Error, FileError
from riskmdp.text import printable, quote, suggestion


@dataclass(frozen=True)
class Table:
    """Named columns of equal length, and where each row came from."""

    source: str
    columns: Mapping[str, "pd.Series[Any]"]
    row_numbers: Integers | None = None  # as the user counts them; from 0 if None
    error: type[Error] = FileError
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: "pd.DataFrame | Mapping[str, Any]", source: str, error: type[Error]) -> "Table":
        """Wrap a data frame or a dict of columns."""
        if not isinstance(data, pd.DataFrame | Mapping):
            raise error(f"{source} must be a data frame or a dict of columns, not {type(data).__name__}.")
        columns: dict[str, pd.Series[Any]] = {}
        for name, cells in data.items():
            if str(name) in columns:
                raise error(f"{source} has two columns named {quote(name)}.")
            if isinstance(cells, str) or not hasattr(cells, "__len__") or getattr(cells, "ndim", 1) != 1:
                raise error(f"{source}: column {quote(name)} must be a list with one cell for each row.")
            typed = isinstance(cells, np.ndarray | pd.Series)
            columns[str(name)] = pd.Series(cells if typed else list(cells), dtype=None if typed else object)
        if len({len(cells) for cells in columns.values()}) > 1:
            lengths = ", ".join(f"{quote(name)} has {len(cells)}" for name, cells in columns.items())
            raise error(f"{source}: the columns differ in length: {lengths}.")
        return cls(source, columns, error=error)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return f"{printable(self.source)}, row {row if self.row_numbers is None else self.row_numbers[row]}"

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self.columns:
                others = [column for column in self.columns if column not in names]
                hint = suggestion(name, others or self.columns).replace("Did you mean", "Is it misspelt as")
                raise self.error(f"{printable(self.source)}: there is no {quote(name)} column.{hint}")

    def labels(self, name: str) -> tuple[Indices, list[Hashable]]:
        """The column's distinct labels, and each row's position among them."""
        try:
            codes, distinct = pd.factorize(self.columns[name])
        except TypeError as error:
            raise self.error(f"{self.source}: a label in {quote(name)} cannot be a key ({error}).") from None
        labels = [label.item() if isinstance(label, np.generic) else label for label in distinct.tolist()]
        blank = (codes < 0) | (codes == labels.index("")) if "" in labels else codes < 0
        if blank.any():
            raise self.error(f"{self.place(int(blank.argmax()))}: the {quote(name)} is missing.")
        return codes.astype(np.int32), labels

    def numbers(self, name: str) -> Floats:
        """The column as numbers, with NaN for an empty cell. Anything else is an error that quotes it."""
        cells = self.columns[name]
        if cells.dtype.kind in "biuf":
            return np.array(cells.to_numpy(np.float64, na_value=np.nan))
        codes, distinct = pd.factorize(cells.astype(str).where(cells.notna()))
        values = np.full(len(distinct) + 1, np.nan)  # the last is for code −1, an empty cell
        for position, cell in enumerate(distinct.tolist()):
            value = _number(cell)
            if value is None:
                row = int((codes == position).argmax())
                raise self.error(f"{self.place(row)}: {quote(name)} is {quote(cell)}, which is not a number.")
            values[position] = value
        return values[codes]

    def is_text(self, name: str) -> bool:
        """Whether no cell of the column is a number, as in a column of remarks."""
        cells = self.columns[name]
        if cells.dtype.kind in "biuf":
            return False
        return not any(cell and _number(cell) is not None for cell in cells.dropna().astype(str).unique())

    def cell(self, name: str, row: int) -> str:
        """A cell as a message shows it."""
        cell = self.columns[name].iloc[row]
        return "missing" if cell is None or cell is pd.NA or str(cell) == "" else quote(cell)


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float({"": "nan", "True": "1", "False": "0"}.get(cell, cell))
    except ValueError:
        return None
