"""What people mean by certain numbers: dust below zero, an infinite penalty, and a flag that ends the run."""

import re
from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np

from riskmdp.arrays import Flags, Integers
from riskmdp.errors import ModelError
from riskmdp.formats.headings import END, folded
from riskmdp.formats.numerals import without_dust
from riskmdp.model.rows import Rows
from riskmdp.text import count, listing, quote

_GOOD_INFINITY = {"cost|loss|penalt|expense": -np.inf, "reward|profit|utility|gain|payoff|revenue": np.inf}
_LIKE_AN_END = re.compile(r"(is_?)?(dones?|terminals?|terminates?|terminations?|terminated|absorbing|end|ended|final)")
_OF_PROBLEM = ("initial", "absorbing", "terminal", "discount", "horizon")


def interpreted(rows: Rows, starts: Iterable[Hashable] = ()) -> Rows:
    """The rows as they were meant. `starts` are states where a run is known to begin."""
    rows = replace(rows, numbers={name: without_dust(name, column) for name, column in rows.numbers.items()})
    rows = _without_forbidden_actions(rows)
    for name in rows.signals:
        column = rows.numbers[name]
        flags = _LIKE_AN_END.fullmatch(folded(name)) and np.isin(column[~np.isnan(column)], (0, 1)).all()
        if flags and folded(name) == END:
            rows = rows.with_column(name, np.nan_to_num(column))
            rows = with_ends(rows, column == 1, [*starts, *_going_on(rows)])
            note = f"A run ends where {quote(name)} is true, in {listing(rows.absorbing)}."
            rows = rows.noting(note, bool(rows.absorbing))
        elif flags or folded(name) == END:
            rows = rows.noting(f"{quote(name)} is read as a signal. To end a run, give {quote(END)} as true or false.")
        elif folded(name) in _OF_PROBLEM:
            rows = rows.noting(f"{quote(name)} is read as a signal. The setting of that name belongs to the problem.")
    return rows


def with_ends(rows: Rows, terminated: Flags, starts: Iterable[Hashable]) -> Rows:
    """Turn ends, which are flagged on outcomes, into absorbing states.

    The states that they lead to will do, unless a run can also be in one and go on. Then every end
    leads to one new state.
    """
    possible, ends = rows.possible, np.zeros(len(rows.states), bool)
    ends[rows.next_state[terminated & possible]] = True
    labels = tuple(rows.states[state] for state in np.flatnonzero(ends).tolist())
    entered = ends[rows.next_state] & possible & ~terminated & ~ends[rows.state]
    if not entered.any() and set(starts).isdisjoint(labels):
        return replace(rows, absorbing=labels)
    end, taken = END, set(map(str, rows.states))
    while end in taken:
        end += "_"
    acting = np.zeros(len(rows.states) + 1, bool)
    acting[rows.state] = acting[rows.next_state[~terminated]] = acting[-1] = True
    next_state = np.where(terminated, -1, rows.next_state)
    return replace(rows, states=[*rows.states, end], next_state=next_state, absorbing=(end,)).keeping(acting)


def _going_on(rows: Rows) -> list[Hashable]:
    """The states whose own rows do more than stay and earn nothing."""
    active = rows.state != rows.next_state
    for name in rows.signals:
        active |= (rows.numbers[name] != 0) & (folded(name) != END)
    return [rows.states[state] for state in np.unique(rows.state[active & rows.possible]).tolist()]


def _without_forbidden_actions(rows: Rows) -> Rows:
    """An action that can be infinitely bad is absent, and its other numbers need not make sense."""
    infinite = {name: where for name in rows.signals if (where := np.isinf(rows.numbers[name])).any()}
    if not infinite:
        return rows
    choice, weight = _choices(rows), rows.numbers[rows.weight]
    counted = (weight != 0) | (np.bincount(choice, weight != 0) == 0)[choice]
    banned, forbidding = np.zeros(choice.max() + 1, bool), {}
    for name, where in infinite.items():
        column = rows.numbers[name]
        good = [value for words, value in _GOOD_INFINITY.items() if re.search(words, folded(name))]
        signs = np.setdiff1d(column[where & counted], good)
        if len(signs) == 1:  # otherwise they are refused with the other numbers
            banned[choice[(column == signs[0]) & counted]] = True
            forbidding[name] = float(signs[0])
    if not forbidding:
        return rows
    forbidden, names = banned[choice], (f"{quote(name)} is {amount}" for name, amount in forbidding.items())
    rows = replace(rows, forbidden=forbidden, forbidding=forbidding)
    rows = rows.with_column(rows.weight, np.where(forbidden, 0, weight))
    return rows.noting(f"Left out as infinitely bad: {count(int(banned.sum()), 'action')} where {' or '.join(names)}.")


def refuse_several_models(rows: Rows, name: str, model: Integers) -> None:
    """Refuse rows that the column `name` splits into whole models, which rescaling would blend in silence."""
    chance = rows.numbers[rows.weight]
    whole, part = (np.bincount(group, chance) for group in (_choices(rows), _choices(rows, model)))
    if whole.max() > 1.5 and part.max() < 1.1:
        raise ModelError(
            f"{rows.source} holds several models, told apart by {quote(name)}. Keep the rows of one. "
            "To draw one afresh at each step, multiply its probabilities by its weight."
        )


def _choices(rows: Rows, *columns: Integers) -> Integers:
    """A number for each row, shared by those of one stage, state and action that also agree in these columns."""
    group: Integers = rows.state.astype(np.int64) * len(rows.actions) + rows.action
    for column in (*columns, *(rows.numbers[name] for name in rows.numbers if name == "stage")):
        values, code = np.unique(column, return_inverse=True)
        group = np.unique(group, return_inverse=True)[1] * len(values) + code
    return np.unique(group, return_inverse=True)[1]
