"""Parquet and Arrow files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from riskmdp.errors import FileError
from riskmdp.formats.files import require_size
from riskmdp.formats.grid import RawCells, require_rows
from riskmdp.text import printable


def read_columnar(path: Path, data: bytes) -> RawCells:
    kind = "Parquet" if data.startswith(b"PAR1") else "Arrow"
    try:
        schema, batches = _parquet(path, data) if kind == "Parquet" else _arrow(data)
        kept, rows, size = [], 0, 0
        for batch in batches:
            batch.validate(full=True)
            rows, size = rows + len(batch), size + batch.nbytes
            require_rows(path, rows)
            require_size(path, size)
            kept.append(batch)
        table = pa.Table.from_batches(kept, schema)
        header = ["" if name.startswith("__index_level_") else name for name in table.column_names]
        columns = [_series(cells) for cells in table.columns]
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, OverflowError, ValueError) as error:
        raise FileError(f"{printable(path)} is a damaged {kind} file: {printable(error)}") from None
    filled = np.zeros(rows, bool)
    for name, cells in zip(header, columns, strict=True):
        filled |= cells.notna().to_numpy() & bool(name)
    return RawCells(header, columns if filled.all() else [c[filled] for c in columns], np.flatnonzero(filled) + 1, kind)


def write_columnar(frame: pd.DataFrame, path: Path, *, parquet: bool) -> None:
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    with path.open("wb") as file:
        if parquet:
            pyarrow.parquet.write_table(table, file)
        else:
            with pa.ipc.new_file(file, table.schema) as writer:
                writer.write_table(table)


def _parquet(path: Path, data: bytes) -> tuple[pa.Schema, Iterable[pa.RecordBatch]]:
    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    require_rows(path, file.metadata.num_rows)
    require_size(path, sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups)))
    return file.schema_arrow, file.iter_batches(use_threads=False)


def _arrow(data: bytes) -> tuple[pa.Schema, Iterable[pa.RecordBatch]]:
    if not data.startswith(b"ARROW1"):
        stream = pa.ipc.open_stream(data)
        return stream.schema, stream
    file = pa.ipc.open_file(data)
    return file.schema, map(file.get_batch, range(file.num_record_batches))


def _series(cells: pa.ChunkedArray) -> "pd.Series[Any]":
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_float32(cells.type):  # by way of its shortest spelling, so that 0.1 stays 0.1
        cells = cells.cast(pa.string()).cast(pa.float64())
    if cells.type == pa.float64():  # as a label, NaN would be the word "nan"
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    if pa.types.is_integer(cells.type) or cells.type in (pa.float64(), pa.string(), pa.large_string()):
        return pd.Series(pd.arrays.ArrowExtensionArray(cells))
    return pd.Series([_plain(cell) for cell in cells.to_pylist()], dtype=object)


def _plain(cell: object) -> object:
    return cell.decode() if isinstance(cell, bytes) else str(cell) if isinstance(cell, list | dict) else cell
