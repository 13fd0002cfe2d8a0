"""Models from files."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from riskmdp.errors import FileError, ModelError
from riskmdp.formats.faults import Faults
from riskmdp.formats.files import PathLike, bare, kind_of, within_memory
from riskmdp.formats.foreign import refuse_foreign
from riskmdp.formats.table_files import read_table
from riskmdp.model.model import Model
from riskmdp.model.rows import Rows
from riskmdp.model.tabular import rows_of_table
from riskmdp.text import printable

if TYPE_CHECKING:
    from riskmdp.formats.checkers.explicit import Explicit

CHECKER_FORMATS = {".tra": "PRISM", ".pexp": "PRISM", ".drn": "Storm DRN", ".umb": "UMB"}


def read_model(
    path: PathLike,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    rescale: bool = False,
) -> Model:
    """Read a table of outcomes (text, workbook, Parquet or Arrow), a workbook of matrices, or a model checker's files.

    Labels stay text. `sheet`, `decimal` ("." or ",") and `encoding` settle what a file leaves ambiguous.

    `path` is the file. `rescale` accepts probabilities that do not sum to 1. Returns a `Model`.

    >>> _ = rm.examples.write("queue", ".")
    >>> list(rm.read_model("queue.csv").actions)
    ['fast', 'slow']
    """
    with within_memory(Path(path)):
        rows = read_rows(Path(path), Faults(ModelError), sheet=sheet, decimal=decimal, encoding=encoding)
        return Model.of(rows, rescale=rescale)


def read_rows(path: Path, faults: Faults, *, sheet: str | None, decimal: str | None, encoding: str | None) -> Rows:
    if kind_of(path) in (".lab", ".sta", ".srew", ".trew", ".rew"):
        whole = printable(path.with_name(re.sub(r"(\.state|\.trans)?\.\w+$", ".tra", bare(path).name)))
        raise FileError(
            f"{printable(path)} is one part of a PRISM model, or of Storm's. Name its transitions, such as {whole}."
        )
    if kind_of(path) == ".toml":
        raise FileError(f"{printable(path)} is a problem file, not a model. In Python, read it with read_problem.")
    if kind_of(path) not in CHECKER_FORMATS:
        return rows_of_table(read_table(path, faults, sheet=sheet, decimal=decimal, encoding=encoding))

    from riskmdp.model.numbered import rows_of_explicit

    return rows_of_explicit(_read_explicit(path, encoding), printable(path), CHECKER_FORMATS[kind_of(path)], faults)


def _read_explicit(path: Path, encoding: str | None) -> "Explicit":
    if kind_of(path) == ".umb":
        from riskmdp.formats.checkers.umb import read_umb

        return read_umb(path)

    from riskmdp.formats.checkers import drn, prism, storm

    if kind_of(path) == ".drn":
        return drn.read_drn(path, encoding)
    section = prism.Sections(path, encoding)
    section.advance()
    if section.first.startswith("STATES "):
        refuse_foreign(path, section.first.encode())
    return (storm.read_storm if section.first.isalpha() else prism.read_prism)(section, encoding)
