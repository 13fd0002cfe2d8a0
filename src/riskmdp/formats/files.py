"""Reading and writing whole files, with failures as messages."""

import codecs
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from riskmdp.errors import FileError
from riskmdp.text import nearest, printable, quote

PathLike: TypeAlias = str | os.PathLike[str]


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        near = nearest(path.name, (entry.name for entry in path.parent.glob("*")), cutoff=0.8)
        hint = f" Did you mean {quote(near)}?" if near else ""
        raise FileError(f"{printable(path)}: no such file.{hint}") from None
    except OSError as error:
        raise FileError(f"{printable(path)}: {error.strerror}.") from None


def read_text(path: Path) -> str:
    """The file's text, in UTF-8 or marked UTF-16, with its line ends made uniform."""
    data = read_bytes(path)
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FileError(f"{printable(path)}, line {line}: this is not UTF-8 text. Save it as UTF-8.") from None


@contextmanager
def replacing(*paths: Path) -> Iterator[list[Path]]:
    """Drafts to write in place of `paths`. They take over, in order, only once all are written."""
    drafts = [path.with_name(f".{secrets.token_hex(4)}.{path.name}") for path in paths]
    try:
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield drafts
            for draft, path in zip(drafts, paths, strict=True):
                draft.replace(path)
        finally:
            for draft in drafts:
                draft.unlink(missing_ok=True)
    except OSError as error:
        reason = "a file is in the way of its folder" if isinstance(error, FileExistsError) else error.strerror
        raise FileError(f"Cannot write {printable(paths[-1])}: {reason}.") from None
