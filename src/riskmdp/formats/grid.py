"""What each kind of table file is parsed into."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from riskmdp import limits
from riskmdp.arrays import Integers
from riskmdp.text import printable


@dataclass(frozen=True)
class RawCells:
    """The header, and the cells under it by column, without the empty rows."""

    header: list[Any]
    columns: list["pd.Series[Any]"]
    row_numbers: Integers
    reading: str  # the format, in words
    notes: tuple[str, ...] = ()
    point_is_usual: bool = True
    place: Callable[[int], str] | None = None  # where a row comes from, if it is no row of the file


def require_rows(path: Path, rows: int) -> None:
    limits.require("rows", rows, f"The number of rows in {printable(path)}")
