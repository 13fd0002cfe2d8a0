"""The deadline of the solve that is under way, which holds in every loop without being handed down to it.

A method stops itself, by asking its bracket. The deadline is the backstop: for a pass that is longer than the time
left, and for the evaluation of the policy, which knows nothing of brackets.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

AN_OUTCOME = 5e-8
"""The seconds that a few operations on arrays take for each outcome, on a slow machine."""

_due = ContextVar[Callable[[], float]]("due", default=lambda: math.inf)


class OverdueError(Exception):
    """The deadline passed. Whatever is under way is broken off."""


def now() -> float:
    return time.perf_counter()


def left() -> float:
    """The seconds until the deadline, for a step that cannot be interrupted."""
    return _due.get()() - now()


def check(needed: float = 0.0) -> None:
    """Call this in any loop that may run for more than a tenth of a second. Every kernel that is `spread` does.

    Before a long step that cannot be interrupted, give the seconds that it is expected to need.
    """
    if left() < needed:
        raise OverdueError


@contextmanager
def deadline(due: float) -> Iterator[None]:
    """Make `check` raise once `now` is past `due`. Time spent on compiling or loading kernels is added to it."""
    if due == math.inf:
        yield
        return
    from numba.core import event

    compiling = event.TimingListener()
    token = _due.set(lambda: due + (compiling.duration if compiling.done else 0))
    try:
        with event.install_listener("numba:compiler_lock", compiling):
            yield
    finally:
        _due.reset(token)
