"""Rows from a function, by exploring the states that a start can reach."""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse, islice
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from pandas.api.types import is_hashable

from riskmdp import limits
from riskmdp.errors import ModelError
from riskmdp.formats.headings import END, LABEL_COLUMNS, TIME_COLUMNS, is_reserved
from riskmdp.formats.table import Table
from riskmdp.labels import plain
from riskmdp.model.assembly import without_impossible_states
from riskmdp.model.rows import Rows
from riskmdp.model.tabular import rows_of_table
from riskmdp.text import quote

Outcome: TypeAlias = tuple[Hashable, float] | tuple[Hashable, float, Mapping[str, float]]
Actions: TypeAlias = Iterable[Hashable] | Callable[..., Iterable[Hashable]]

_Checked: TypeAlias = tuple[Hashable, Any, dict[Any, Any]]  # the next state, its weight and the signals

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
    keys: list[tuple[Any, ...]] = []  # by row: state, action, next state, weight, and any stage
    signals: dict[str, list[Any]] = {}
    while waiting:
        state, stage = waiting.popleft()
        when, later = ((), None) if stage is None else ((stage,), stage + 1)
        for action in map(_label, actions(state, *when) if callable(actions) else listed):
            found = _checked(outcomes(state, action, *when), state, action)
            limits.require("rows", len(keys) + len(found), "The number of rows")
            for next_state, mass, amounts in found:
                for name in filterfalse(signals.__contains__, amounts):
                    if is_reserved(str(name)):
                        advice = "A table keeps that name for itself, so choose another."
                        raise _fault(state, action, f"a signal {quote(name)}", advice)
                    signals[name] = [None] * len(keys)
                for name, column in signals.items():  # one that only some outcomes give is refused later
                    column.append(amounts.get(name))
                keys.append((state, action, next_state, mass, *when))
            reached = [(each[0], later) for each in found if (each[0], later) not in seen and _goes_on(each)]
            if reached and (stages is None or later != stages) and not any(map(_forbids, found)):
                waiting.extend(dict.fromkeys(reached))
                seen.update(reached)
                limits.require("explored_states", len(seen), "The number of states reached")

    def place(row: int) -> str:
        return f"{_SOURCE}, for state {quote(keys[row][0])}, action {quote(keys[row][1])}"

    names = [*LABEL_COLUMNS, weight, *["stage"] * (stages is not None)]
    columns = {name: [row[position] for row in keys] for position, name in enumerate(names)} | signals
    rows = without_impossible_states(rows_of_table(Table.of(columns, _SOURCE, ModelError), starts))
    acting = set(columns["state"]).difference(rows.absorbing)
    return replace(rows, place=place, absorbing=tuple(state for state in rows.states if state not in acting))


def _checked(given: Any, state: Hashable, action: Hashable) -> list[_Checked]:
    """What the function gave. It may use one dict again and again, so each is copied."""
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise _fault(state, action, quote(given), f"It must return or yield outcomes. {_SHAPE}")
    found: list[_Checked] = []
    for outcome in islice(given, limits.rows + 1):
        match outcome:
            case (next_state, mass, {**signals}) if is_hashable(label := _label(next_state)):
                found.append((label, mass, signals))
            case (next_state, mass) if is_hashable(label := _label(next_state)):
                found.append((label, mass, {}))
            case _:
                raise _fault(state, action, quote(outcome), _SHAPE)
    if not found:
        raise _fault(state, action, "no outcome", "Leave that action out of `actions`.")
    return found


def _fault(state: Hashable, action: Hashable, what: str, advice: str) -> ModelError:
    return ModelError(f"For state {quote(state)}, action {quote(action)} the function gives {what}. {advice}")


def _label(given: Any) -> Any:
    return plain(given) if isinstance(given, np.ndarray) else given


def _goes_on(outcome: _Checked) -> bool:
    _, mass, signals = outcome
    return not (isinstance(mass, float | Real) and mass <= 0) and signals.get(END) != 1


def _forbids(outcome: _Checked) -> bool:
    """Whether it is possible, and has an infinite signal."""
    _, mass, signals = outcome
    amounts = (amount for name, amount in signals.items() if name not in TIME_COLUMNS)
    return any(isinstance(amount, float | np.floating) and math.isinf(amount) and mass != 0 for amount in amounts)
