"""Reading and writing whole files, with failures as messages."""

import glob
import gzip
import io
import lzma
import os
import secrets
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from riskmdp import limits
from riskmdp.errors import FileError, LimitError
from riskmdp.formats.decoding import as_utf8
from riskmdp.text import near_miss, printable

PathLike: TypeAlias = str | os.PathLike[str]


_PACKINGS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
_CHUNK = 1 << 24
_ABANDONED = 3600  # seconds without a write, after which a draft has no living author
_DRAFT_NAME = 50  # characters of the final name, with its suffix: the whole of a long one would not fit


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip or xz."""
    with within_memory(path):
        return _unpacked(path, _content(path))


@contextmanager
def within_memory(path: Path) -> Iterator[None]:
    """Name the file that is being read, should memory run out."""
    try:
        yield
    except MemoryError:
        raise LimitError(f"There is not enough memory to read {printable(path)}, once it is unpacked.") from None


def _content(path: Path) -> bytes:
    try:
        require_size(path, path.stat().st_size)
        with path.open("rb") as file:
            return file.read() if path.is_file() else b"".join(_chunks(file, path))  # a pipe states no size
    except FileNotFoundError:
        hint = near_miss(path.name, (entry.name for entry in path.parent.glob("*")), cutoff=0.8)
        raise FileError(f"{printable(path)}: no such file.{hint}") from None
    except (OSError, ValueError) as error:
        raise FileError(f"{printable(path)}: {getattr(error, 'strerror', None) or error}.") from None


def _unpacked(path: Path, data: bytes) -> bytes:
    unpack = next((opener for magic, opener in _PACKINGS.items() if data.startswith(magic)), None)
    if unpack is None:
        return data
    try:
        for _ in _chunks(unpack(io.BytesIO(data)), path):  # measured first, so that a refusal takes no memory
            pass
        return unpack(io.BytesIO(data)).read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise FileError(f"{printable(path)} is damaged, and cannot be unpacked: {printable(error)}.") from None


def read_text(path: Path, encoding: str | None = None) -> str:
    return as_text(read_bytes(path), path, encoding)


def as_text(data: bytes, path: Path, encoding: str | None = None) -> str:
    """The text of the file with this content, with its line ends made uniform."""
    text = as_utf8(data, printable(path), encoding).data.decode()
    return text.replace("\r\n", "\n").replace("\r", "\n")


def require_size(path: Path, size: int) -> None:
    limits.require("unpacked_bytes", size, f"The unpacked size of {printable(path)}, in bytes,")


def bare(path: Path) -> Path:
    """The path without the suffix of its packing: model.csv for model.csv.gz."""
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".xz") else path


def kind_of(path: Path) -> str:
    """The suffix that names the file's format."""
    return bare(path).suffix.lower()


def open_to_write(path: Path) -> IO[str]:
    """UTF-8 text with no translation of line ends, packed if the name says so."""
    opener: Any = {".gz": gzip.open, ".xz": lzma.open}.get(path.suffix.lower(), open)
    file: IO[str] = opener(path, "wt", encoding="utf-8", errors="backslashreplace", newline="")
    return file


def _chunks(file: io.BufferedIOBase, path: Path) -> Iterator[bytes]:
    size = 0
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        require_size(path, size)
        yield chunk


@contextmanager
def replacing(*paths: Path) -> Iterator[list[Path]]:
    """Drafts to write in place of `paths`. They take over, in order, only once all are written."""
    drafts = [path.with_name(f".{secrets.token_hex(4)}.{path.name[-_DRAFT_NAME:]}") for path in paths]
    try:
        for path in paths:
            if path.exists() and not path.is_file():  # found out later, it would leave the others replaced
                raise FileError(f"Cannot write {printable(path)}: it is a folder or a device.")
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned_drafts(path)
        try:
            yield drafts
            for draft, path in zip(drafts, paths, strict=True):
                draft.replace(path)
        finally:
            for draft in drafts:
                with suppress(OSError):
                    draft.unlink()
    except OSError as error:
        reason = "a file is in the way of its folder" if isinstance(error, FileExistsError) else error.strerror
        raise FileError(f"Cannot write {printable(paths[-1])}: {reason or printable(error)}.") from None


def _remove_abandoned_drafts(path: Path) -> None:
    """A process that is killed cannot remove its own."""
    for draft in path.parent.glob(f".{'[0-9a-f]' * 8}.{glob.escape(path.name[-_DRAFT_NAME:])}"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED:
                draft.unlink()
