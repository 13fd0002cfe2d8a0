"""Rows from a function, by exploring the states that a start can reach."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from pandas.api.types import is_hashable

from riskmdp import limits
from riskmdp.errors import ModelError
from riskmdp.formats.headings import END, RESERVED_COLUMNS, TIME_COLUMNS, canonical
from riskmdp.formats.table import Table
from riskmdp.labels import plain
from riskmdp.model.assembly import without_impossible_states
from riskmdp.model.rows import Rows
from riskmdp.model.tabular import rows_of_table
from riskmdp.text import quote

Outcome: TypeAlias = tuple[Hashable, float] | tuple[Hashable, float, Mapping[str, float]]
Actions: TypeAlias = Iterable[Hashable] | Callable[..., Iterable[Hashable]]

_SOURCE = "the function"
_SHAPE = (
    "An outcome is (next_state, probability) or (next_state, probability, {signal: value}), and a state is hashable."
)


def explore(
    outcomes: Callable[..., Iterable[Outcome]],
    starts: Sequence[Hashable],
    actions: Actions,
    stages: int | None,
    weight: str,
) -> Rows:
    """The rows of every reachable state. Those that are left without any are ends."""
    listed = [] if callable(actions) else list(actions)
    waiting: deque[tuple[Hashable, int | None]] = deque((state, None if stages is None else 0) for state in starts)
    seen = set(waiting)
    columns: dict[str, list[Any]] = {"state": [], "action": [], "next_state": [], weight: []}
    while waiting:
        state, stage = waiting.popleft()
        dated = {} if stage is None else {"stage": stage}
        for action in actions(state, *dated.values()) if callable(actions) else listed:
            action, first, reached = _label(action), len(columns["state"]), []
            for next_state, mass, signals in _outcomes(outcomes(state, action, *dated.values()), state, action):
                row = {**signals, **dated, "state": state, "action": action, "next_state": next_state, weight: mass}
                _append(columns, row)
                following = (next_state, None if stage is None else stage + 1)
                if following not in seen and (stages is None or following[1] != stages) and _goes_on(mass, signals):
                    reached.append(following)
            if reached and not _is_forbidden(columns, first, weight):
                waiting.extend(dict.fromkeys(reached))
                seen.update(reached)
                limits.require("explored_states", len(seen), "The number of states reached")

    def place(row: int) -> str:
        return f"{_SOURCE}, for state {quote(columns['state'][row])}, action {quote(columns['action'][row])}"

    rows = without_impossible_states(rows_of_table(Table.of(columns, _SOURCE, ModelError), starts))
    acting = set(columns["state"]).difference(rows.ends)
    return replace(rows, place=place, ends=tuple(state for state in rows.states if state not in acting))


def _outcomes(given: Any, state: Hashable, action: Hashable) -> Iterator[tuple[Hashable, float, Mapping[str, float]]]:
    """What the function gave, checked."""

    def fault(what: str, advice: str) -> ModelError:
        return ModelError(f"For state {quote(state)}, action {quote(action)} the function gives {what}. {advice}")

    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise fault(quote(given), f"It must return or yield outcomes. {_SHAPE}")
    outcome = None
    for outcome in given:
        shaped = isinstance(outcome, tuple | list) and len(outcome) in (2, 3)
        if not shaped or not is_hashable(_label(outcome[0])) or not all(isinstance(x, Mapping) for x in outcome[2:]):
            raise fault(quote(outcome), _SHAPE)
        signals = outcome[2] if len(outcome) == 3 else {}
        for name in filter(_is_taken, signals):
            raise fault(f"a signal {quote(name)}", "A table keeps that name for itself, so choose another.")
        yield _label(outcome[0]), outcome[1], signals
    if outcome is None:
        raise fault("no outcome", "Leave that action out of `actions`.")


def _label(given: Any) -> Any:
    return plain(given) if isinstance(given, np.ndarray) else given


def _goes_on(mass: Any, signals: Mapping[str, Any]) -> bool:
    return not (isinstance(mass, float | Real) and mass <= 0) and signals.get(END) != 1


def _is_forbidden(columns: Mapping[str, list[Any]], first: int, weight: str) -> bool:
    """Whether a possible outcome, in the rows from `first` on, has an infinite signal."""
    signals = (cells for name, cells in columns.items() if name not in RESERVED_COLUMNS)
    return any(
        isinstance(cell, float | np.floating) and math.isinf(cell) and mass != 0
        for cells in signals
        for cell, mass in zip(cells[first:], columns[weight][first:], strict=True)
    )


@lru_cache(maxsize=256)
def _is_taken(signal: Hashable) -> bool:
    return canonical(str(signal)) in set(RESERVED_COLUMNS) - set(TIME_COLUMNS)


def _append(columns: dict[str, list[Any]], row: Mapping[str, Any]) -> None:
    """A signal that only some outcomes give is left empty in the others, and refused there later."""
    length = len(columns["state"])
    limits.require("rows", length + 1, "The number of rows")
    for name in row:
        if name not in columns:
            columns[name] = [None] * length
    for name, cells in columns.items():
        cells.append(row.get(name))
