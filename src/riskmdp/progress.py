"""Showing long work on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def status_line(wanted: bool) -> Iterator[Callable[[str], None]]:
    """A function that shows one line on standard error until the work ends, on a terminal only."""
    if not (wanted and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda line: None
        return
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text("solving")) as status:
        yield lambda line: status.update(Text(line))
