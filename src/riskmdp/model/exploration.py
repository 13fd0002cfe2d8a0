"""Rows from a function, by exploring the states that a start can reach."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from riskmdp import limits
from riskmdp.errors import ModelError
from riskmdp.formats.table import Table
from riskmdp.model.rows import Rows, rows_of_table
from riskmdp.text import quote

Outcome: TypeAlias = tuple[Hashable, float] | tuple[Hashable, float, Mapping[str, float]]
Actions: TypeAlias = Iterable[Hashable] | Callable[..., Iterable[Hashable]]

_SOURCE = "the function"


def explore(
    outcomes: Callable[..., Iterable[Outcome]],
    starts: Iterable[Hashable],
    actions: Actions,
    stages: int | None,
    weight: str,
) -> tuple[Rows, list[Hashable]]:
    """The rows of every reachable state, and the states that were left without any."""
    listed = [] if callable(actions) else list(actions)
    waiting: deque[tuple[Hashable, int | None]] = deque((state, None if stages is None else 0) for state in starts)
    seen = set(waiting)
    columns: dict[str, list[Any]] = {"state": [], "action": [], "next_state": [], weight: []}
    while waiting:
        state, stage = waiting.popleft()
        dated = {} if stage is None else {"stage": stage}
        for action in actions(state, *dated.values()) if callable(actions) else listed:
            where = f"state {quote(state)}, action {quote(action)}"
            before = len(columns["state"])
            for outcome in outcomes(state, action, *dated.values()):
                next_state, mass, signals = _unpack(outcome, where)
                _append(
                    columns,
                    {
                        **signals,
                        **dated,
                        "state": state,
                        "action": action,
                        "next_state": next_state,
                        weight: mass,
                    },
                )
                following = (next_state, None if stage is None else stage + 1)
                if mass != 0 and following not in seen and (stages is None or following[1] != stages):
                    seen.add(following)
                    waiting.append(following)
                    limits.require("explored_states", len(seen), "The number of states reached")
            if len(columns["state"]) == before:
                raise ModelError(f"The function gives no outcome for {where}. Leave that action out of `actions`.")

    def place(row: int) -> str:
        return f"{_SOURCE}, for state {quote(columns['state'][row])}, action {quote(columns['action'][row])}"

    rows = rows_of_table(Table.of(columns, _SOURCE, ModelError))
    acting = set(columns["state"])
    return replace(rows, place=place), [state for state in rows.states if state not in acting]


def _unpack(outcome: Any, where: str) -> tuple[Hashable, float, Mapping[str, float]]:
    shaped = isinstance(outcome, tuple | list) and len(outcome) in (2, 3)
    if not shaped or not isinstance(outcome[0], Hashable) or not all(isinstance(x, Mapping) for x in outcome[2:]):
        raise ModelError(
            f"For {where} the function gives {quote(outcome)}. An outcome is (next_state, probability) or "
            "(next_state, probability, {signal: value}), and a state is hashable."
        )
    return outcome[0], outcome[1], outcome[2] if len(outcome) == 3 else {}


def _append(columns: dict[str, list[Any]], row: Mapping[str, Any]) -> None:
    """A signal that only some outcomes give is left empty in the others, and refused there later."""
    length = len(columns["state"])
    limits.require("rows", length + 1, "The number of rows")
    for name in row:
        if name not in columns:
            columns[name] = [None] * length
    for name, cells in columns.items():
        cells.append(row.get(name))
