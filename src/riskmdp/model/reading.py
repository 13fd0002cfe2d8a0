"""Models from files."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from riskmdp.errors import FileError, ModelError
from riskmdp.formats.faults import Faults
from riskmdp.formats.files import PathLike, bare, kind_of, within_memory
from riskmdp.formats.foreign import refuse_foreign
from riskmdp.formats.table_files import read_table
from riskmdp.model.model import Model, Start
from riskmdp.model.rows import Rows
from riskmdp.model.tabular import rows_of_table
from riskmdp.text import listing, printable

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
        source = read_source(Path(path), Faults(ModelError), sheet=sheet, decimal=decimal, encoding=encoding)
        return source.model(rescale)


@dataclass(frozen=True)
class Source:
    """What a file holds, not yet checked."""

    rows: Rows
    reading: str  # how it was read, in words
    initial: Start | None = None
    state_sets: dict[str, list[str]] = field(default_factory=dict)

    def model(self, rescale: bool) -> Model:
        return Model(self.rows, rescale=rescale, initial=self.initial, state_sets=self.state_sets)


def read_source(path: Path, faults: Faults, *, sheet: str | None, decimal: str | None, encoding: str | None) -> Source:
    if kind_of(path) in (".lab", ".sta", ".srew", ".trew", ".rew"):
        whole = printable(path.with_name(re.sub(r"(\.state|\.trans)?\.\w+$", ".tra", bare(path).name)))
        raise FileError(
            f"{printable(path)} is one part of a PRISM model, or of Storm's. Name its transitions, such as {whole}."
        )
    if kind_of(path) == ".toml":
        raise FileError(f"{printable(path)} is a problem file, not a model. In Python, read it with read_problem.")
    if kind_of(path) not in CHECKER_FORMATS:
        table = read_table(path, faults, sheet=sheet, decimal=decimal, encoding=encoding)
        rows = rows_of_table(table)
        marks = [table.decimal] if table.decimal else sorted(table.marks_used)
        return Source(rows, table.reading + (f"; decimal mark {listing(marks)}" if marks else ""))

    from riskmdp.model.numbered import rows_of_explicit

    explicit = _read_explicit(path, encoding)
    sets = {name: [str(state) for state in sorted(set(states.tolist()))] for name, states in explicit.labels.items()}
    starts = sets.get("init") or ["0"]
    beside = f", with {listing((file.name for file in explicit.files), 20)}" if explicit.files else ""
    return Source(
        rows_of_explicit(explicit, str(path), faults),
        f"{explicit.tool or CHECKER_FORMATS[kind_of(path)]} {explicit.kind}{beside}",
        starts[0] if len(starts) == 1 else dict.fromkeys(starts, 1 / len(starts)),
        sets,
    )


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
