"""The one value iteration and the one policy iteration. Each equation supplies its steps.

Both yield what they find as they go, and the caller stops reading once its bounds are close enough. The loops
elsewhere in `dp` are parts of one such step: some sweeps, or Newton's method for one policy.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import TypeVar

from riskmdp import clock
from riskmdp.arrays import Floats, Offsets

Point = TypeVar("Point")  # what an equation knows after a step: values, choices, bounds

_MOST_POLICIES = 10_000


def never() -> bool:
    return False


def last(points: Iterator[Point]) -> Point:
    return deque(points, 1)[0]


def value_iteration(
    back_up: Callable[[Floats], Point],
    advance: Callable[[Point], Floats | None],
    values: Floats,
    most: float,
    should_stop: Callable[[], bool] = never,
) -> Iterator[Point]:
    """Back the values up, and `advance` from that to the next values; None where going on is no use.

    There is always a first point, and at most `most` more.
    """
    point = back_up(values)
    yield point
    while (most := most - 1) >= 0 and not should_stop() and (following := advance(point)) is not None:
        clock.check()
        point = back_up(following)
        yield point


def policy_iteration(
    evaluate: Callable[[Offsets], Point],
    improve: Callable[[Point], Offsets | None],
    choices: Offsets,
    should_stop: Callable[[], bool] = never,
) -> Iterator[Point]:
    """Evaluate the choices, and `improve` them; None where no choice is better beyond rounding.

    There is always a first point. Inexact evaluations can lead in a circle, which ends it too.
    """
    seen: set[int] = set()
    while len(seen) < _MOST_POLICIES:
        seen.add(hash(choices.tobytes()))
        point = evaluate(choices)
        yield point
        if (better := improve(point)) is None or hash(better.tobytes()) in seen or should_stop():
            return
        clock.check()
        choices = better
