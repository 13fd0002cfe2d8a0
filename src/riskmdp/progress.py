"""Showing long work on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_COMPILING = "compiling for the first time; later runs skip this"


@contextmanager
def status_line(wanted: bool) -> Iterator[Callable[[str], None]]:
    """A function that shows one line on standard error until the work ends, on a terminal only.

    While a kernel is being compiled, the line says so.
    """
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda line: None
        return
    from rich.console import Console
    from rich.text import Text

    latest, compiling = "working", 0

    def show(line: str | None = None, *, change: int = 0) -> None:
        nonlocal latest, compiling
        latest, compiling = line or latest, compiling + change
        status.update(Text(f"{latest} ({_COMPILING})" if compiling else latest))

    with Console(stderr=True).status(Text(latest)) as status, _on_compiling(lambda change: show(change=change)):
        yield show


@contextmanager
def _on_compiling(tell: Callable[[int], None]) -> Iterator[None]:
    """Call ``tell(1)`` as Numba starts on a function, and ``tell(-1)`` as it ends. Loading from disk is silent."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            tell(1)

        def on_end(self, _: Any) -> None:
            tell(-1)

    with event.install_listener("numba:compile", Listener()):
        yield
