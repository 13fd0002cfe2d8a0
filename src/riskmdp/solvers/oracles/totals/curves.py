"""One stage of the recursion on curves: over laws, then over choices."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, offsets
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.totals import Curves, Options, Shape, choose, expect
from riskmdp.model.process import Stage
from riskmdp.policies.tallies import FAR
from riskmdp.solvers.oracles.totals.oracle import TooLargeError
from riskmdp.solvers.oracles.totals.ruler import Reach

_BATCH = 100_000  # nodes of laws that are made and used at once, so that they stay in the cache


class Ranges(NamedTuple):
    """One stage of a policy: a state's totals fall into ranges, each with its choice."""

    start: Offsets  # (states + 1,)
    until: Offsets  # (ranges,) the last total of each
    choice: Indices  # (ranges,)


def back_up(
    now: Stage, shift: Floats, options: Options, following: Curves, reach: Reach, shape: Shape, keep: bool
) -> tuple[Curves, Ranges | None]:
    """A stage's curves from the next one's; and its best choices, if they are to be kept."""
    states, laws = len(now.choice_start) - 1, len(now.law_start) - 1
    width = float(following.length.mean())
    work = width * (len(shift) + len(now.law)) / 4

    def of_laws(low: int, high: int) -> Curves:
        return _checked(expect(now, shift, following, reach.laws, shape, low, high))

    def of_states(known: Curves, first_law: int, low: int, high: int) -> tuple[Curves, Ranges | None]:
        curves, best = choose(now, options, known, first_law, reach.states, shape, low, high)
        return _checked(curves), _ranges(curves, best) if keep else None

    if laws == len(now.law) and (np.diff(now.law) == 1).all():  # no law is shared, so none need be kept
        batch = max(int(_BATCH * states / laws / width), 1)

        def task(low: int, high: int) -> Iterator[tuple[Curves, Ranges | None]]:
            for first in range(low, high, batch):
                last = min(first + batch, high)
                first_law = int(now.choice_start[first])
                yield of_states(of_laws(first_law, int(now.choice_start[last])), first_law, first, last)

        pieces = [each for part in spread(lambda low, high: list(task(low, high)), 0, states, work) for each in part]
    else:
        shared = _joined(spread(of_laws, 0, laws, work), shape)
        pieces = spread(lambda low, high: of_states(shared, 0, low, high), 0, states, work)
    curves, ranges = _joined([each for each, _ in pieces], shape), [each for _, each in pieces if each]
    if not keep:
        return curves, None
    start = offsets(np.concatenate([np.diff(each.start) for each in ranges]))
    return curves, Ranges(start, np.concatenate([x.until for x in ranges]), np.concatenate([x.choice for x in ranges]))


def _checked(curves: Curves) -> Curves:
    if len(curves.begin) < len(curves.length):
        raise TooLargeError
    return curves


def _joined(parts: Sequence[Curves], shape: Shape) -> Curves:
    if len(parts) == 1:
        return parts[0]
    sizes = offsets(np.array([len(each.values) for each in parts]))
    if sizes[-1] > shape.room:
        raise TooLargeError
    moved = (each._replace(begin=each.begin + size) for each, size in zip(parts, sizes, strict=False))
    return Curves(*map(np.concatenate, zip(*moved, strict=True)))


def _ranges(curves: Curves, best: Indices) -> Ranges:
    """The first and the last range of each state go on without end."""
    ends = np.append(best[:-1] != best[1:], True)
    ends[curves.begin + curves.length - 1] = True
    place = np.flatnonzero(ends)
    state = np.maximum(np.searchsorted(curves.begin, place, side="right") - 1, 0)
    node = place - curves.begin[state]
    kept = (node >= 0) & (node < curves.length[state])
    state, node = state[kept], node[kept]
    until = np.clip(curves.first, -FAR / 2, FAR / 2).astype(np.int64)[state] + node
    start = offsets(np.bincount(state))
    until[start[1:] - 1] = FAR
    return Ranges(start, until, best[place[kept]])
