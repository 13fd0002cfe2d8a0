"""Warnings about input that is allowed, but is probably not what was meant."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_withheld = ContextVar("withheld", default=False)


def warn(doubt: str, stacklevel: int) -> None:
    if not _withheld.get():
        warnings.warn(doubt, stacklevel=stacklevel + 1)


@contextmanager
def withheld() -> Iterator[None]:
    """Silence `warn` in this thread alone. Python's own filters belong to the whole process."""
    token = _withheld.set(True)
    try:
        yield
    finally:
        _withheld.reset(token)
