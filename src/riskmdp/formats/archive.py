"""Named arrays with a JSON header, in NumPy's zip format. Nothing is pickled."""

import io
import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskmdp.errors import FileError, LimitError
from riskmdp.formats.files import read_bytes, require_size
from riskmdp.text import printable


def write_archive(path: Path, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
    members: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays}
    with path.open("wb") as file:
        np.savez_compressed(file, **members)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    data = io.BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(data) as members:
            _require_modest(members, path)
        with np.lib.npyio.NpzFile(data, allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
        return dict(json.loads(arrays.pop("header").tobytes())), arrays
    except (LimitError, MemoryError):
        raise
    except Exception:  # zipfile, zlib, json and NumPy's parser of headers raise a dozen kinds between them
        raise FileError(f"{printable(path)} is damaged, or riskmdp did not write it.") from None


def _require_modest(archive: zipfile.ZipFile, path: Path) -> None:
    """NumPy makes room for the shape that a member declares, before it reads any of it."""
    require_size(path, sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        with archive.open(member) as file:
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        if math.prod(shape) * dtype.itemsize > member.file_size:
            raise ValueError("an array is cut short")


def require_version(document: Mapping[str, Any], newest: int, path: Path) -> None:
    """Refuse stored output that a later release wrote."""
    version = document.get("format_version")
    if not isinstance(version, int) or version < 1:
        raise FileError(f"{printable(path)} has no format_version, so riskmdp did not write it.")
    if version > newest:
        raise FileError(
            f"{printable(path)} has format version {version}, and this release reads up to {newest}. Upgrade riskmdp."
        )
