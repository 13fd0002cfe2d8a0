"""The stages of the recursion on curves: over laws, then over choices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from threading import Lock
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from riskmdp import clock
from riskmdp.arrays import Floats, Indices, Offsets, offsets, owners
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.scratch import Scratch
from riskmdp.kernels.totals import ChoiceSteps, Curves, Shape, choose, expect
from riskmdp.model.process import Stage
from riskmdp.policies.tallies import FAR
from riskmdp.solvers.oracles.totals.oracle import TooLargeError
from riskmdp.solvers.oracles.totals.ruler import Reach

_BATCH = 50_000  # nodes that are made at once, so that they stay in the cache
_WIDE = 200  # nodes of a curve, from which the order of the states matters to the cache


class Ranges(NamedTuple):
    """One stage of a policy: a state's totals fall into ranges, each with its choice."""

    start: Offsets  # (states + 1,)
    until: Offsets  # (ranges,) the last total of each
    choice: Indices  # (ranges,)


_Runs = tuple[Offsets, Offsets, Indices]  # the state of each range, its last total and its choice


@dataclass(eq=False)
class Sweep:
    """It keeps its memory from stage to stage, so a stage's curves last only until the next is made."""

    shape: Shape
    keep: bool  # the best choices
    _stores: tuple[Scratch, ...] = field(default_factory=lambda: tuple(Scratch() for _ in range(4)))

    def back_up(
        self, now: Stage, shift: Floats, steps: ChoiceSteps, following: Curves, reach: Reach
    ) -> tuple[Curves, Ranges | None]:
        """A stage's curves from the next one's; and its best choices, if they are kept."""
        shape, states, laws = self.shape, np.arange(len(now.choice_start) - 1), np.arange(len(now.law_start) - 1)
        width, runs = float(following.length.mean()), list[_Runs]()
        work = width * (len(shift) + len(now.law)) / 4

        def of_laws(rows: Offsets) -> Curves:
            return _checked(expect(now, shift, following, reach.laws, shape, rows[0], rows[-1] + 1))

        def of_states(rows: Offsets, known: Curves, first_law: int) -> Curves:
            curves, best = choose(now, steps, known, first_law, reach.states, shape, rows)
            if len(_checked(curves).begin) and self.keep:
                runs.append(_runs(rows, curves, best))
            return curves

        def with_own_laws(rows: Offsets) -> Curves:
            first, last = now.choice_start[[rows[0], rows[-1] + 1]].tolist()
            return of_states(rows, of_laws(laws[first:last]), first)

        if len(laws) == len(now.law) and (np.diff(now.law) == 1).all():  # no law is shared, so none need be kept
            curves = self._gathered(with_own_laws, states, width * len(laws) / len(states), work, following)
        else:
            shared = self._gathered(of_laws, laws, width, work, following)
            order = _by_shared_laws(now) if width > _WIDE else states
            curves = self._gathered(lambda rows: of_states(rows, shared, 0), order, width, work, shared)
        return curves, _ranges(runs, steps.favourite) if self.keep else None

    def _gathered(
        self, make: Callable[[Offsets], Curves], rows: Offsets, nodes: float, work: float, in_use: Curves
    ) -> Curves:
        """The curves of all rows, made in batches of them. Each row takes about this many nodes to make."""
        values, bends = self._stores[2:] if self._stores[0].holds(in_use.values) else self._stores[:2]
        count, batch, used, lock = len(rows), max(int(_BATCH / nodes), 1), 0, Lock()
        heads = np.empty(count), np.empty(count, np.int64), np.empty(count, np.int64), np.empty((count, 2))

        def task(low: int, high: int) -> None:
            nonlocal used
            for first in range(low, high, batch):
                clock.check()
                made = make(own := rows[first : min(first + batch, high)])
                with lock:
                    before, used = used, used + len(made.values)
                    if used > self.shape.room:
                        raise TooLargeError
                    values.first(used, before)[before:] = made.values
                    if self.shape.bent:
                        bends.first(used, before)[before:] = made.bends
                for head, part in zip(heads, made._replace(begin=made.begin + before), strict=False):
                    head[own] = part

        spread(task, 0, count, work)
        return Curves(*heads, values.first(used), bends.first(used * self.shape.bent))


def _checked(curves: Curves) -> Curves:
    if len(curves.begin) < len(curves.length):
        raise TooLargeError
    return curves


def _by_shared_laws(now: Stage) -> Offsets:
    """The states, in an order that keeps together those that read the same curves."""
    state, size = owners(now.choice_start), len(now.choice_start) - 1
    user = np.zeros(len(now.law_start) - 1, np.int64)
    user[now.law] = state
    links = csr_array((np.ones(len(state), np.int8), user[now.law], now.choice_start), (size, size))
    return np.argsort(connected_components(links, directed=False)[1], kind="stable")


def _runs(states: Offsets, curves: Curves, best: Indices) -> _Runs:
    ends = np.append(best[:-1] != best[1:], True)
    ends[curves.begin + curves.length - 1] = True
    place = np.flatnonzero(ends)
    row = np.maximum(np.searchsorted(curves.begin, place, side="right") - 1, 0)
    node = place - curves.begin[row]
    kept = (node >= 0) & (node < curves.length[row])
    until = np.clip(curves.first, -FAR / 64, FAR / 64).astype(np.int64)[row] + node
    return states[row[kept]], until[kept], best[place[kept]]


def _ranges(runs: Sequence[_Runs], favourite: Offsets) -> Ranges:
    """The first and the last range of each state go on without end."""
    state, until, choice = map(np.concatenate, zip(*runs, strict=True))
    order, start = np.argsort(state, kind="stable"), offsets(np.bincount(state))
    until = until[order]
    until[start[1:] - 1] = FAR
    return Ranges(start, until, np.where(choice < 0, favourite[state], choice)[order].astype(np.int32))
