"""Models from files."""

from pathlib import Path

from riskmdp.errors import ModelError
from riskmdp.formats.files import PathLike
from riskmdp.formats.table_files import read_table
from riskmdp.model.model import Model
from riskmdp.model.rows import rows_of_table


def read_model(path: PathLike, *, rescale: bool = False) -> Model:
    """Read a table of outcomes from a CSV file. Its labels stay text."""
    return Model(rows_of_table(read_table(Path(path), ModelError)), rescale=rescale)
