"""Arguments that name states, in the forms that users of NumPy and pandas hold them.

A criterion is made before it meets a model, so an argument is read in two steps. `held` makes a copy that nobody
can change, and a `StateReader` turns that into labels. What has two readings is refused, or read with a note.
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from riskmdp.errors import Error, ProblemError
from riskmdp.labels import Labels, plain
from riskmdp.model.rows import Start
from riskmdp.numerics.tolerances import CHANCE_SUM
from riskmdp.text import count, listing, quote


class Entries(tuple[Any, ...]):
    """Those of a list, a set, an array, a Series or a data frame, with rows as tuples."""

    labels: tuple[Hashable, ...] | None = None  # a Series' index
    is_numbered: bool = False  # whether that index is pandas' own 0, 1, 2, …, which may mean nothing
    headings: tuple[Hashable, ...] = ()  # a data frame's columns

    @classmethod
    def of(cls, given: Iterable[Any]) -> Self:
        if isinstance(given, pd.DataFrame):
            if given.shape[1] == 1:
                return cls.of(given.iloc[:, 0])
            entries = cls(map(plain, given.itertuples(index=False, name=None)))
            entries.headings = tuple(given.columns)
            return entries
        entries = cls(map(plain, given))
        if isinstance(given, pd.Series):
            entries.labels = tuple(map(plain, given.index))
            entries.is_numbered = isinstance(given.index, pd.RangeIndex) and entries.labels == tuple(range(len(given)))
        return entries


class Named(tuple[Hashable, ...]):
    """Labels that have been read, and that a copy of their problem must not read again in another way."""


def held(given: Any) -> Any:
    """A copy of an argument: one label, a dict, or `Entries`."""
    if isinstance(given, Mapping):
        return {plain(key): plain(value) if isinstance(value, np.generic) else value for key, value in given.items()}
    if isinstance(given, np.generic | np.ndarray):
        given = given.tolist()
    if isinstance(given, str | bytes | tuple) or not isinstance(given, Iterable):
        return given
    return given if isinstance(given, frozenset) else Entries.of(given)


@dataclass
class StateReader:
    """Reads arguments against a model's states, or with None against a simulator's, which cannot be listed."""

    states: Labels | None
    error: type[Error] = ProblemError
    notes: list[str] = field(default_factory=list)

    def subset(self, given: Any, role: str, *, prefer_one: bool = False) -> tuple[Hashable, ...]:
        """One state, several, or a mask. Where a tuple could be one state or several, `prefer_one` decides."""
        return given if isinstance(given, Named) else Named(self._subset(held(given), role, prefer_one))

    def _subset(self, given: Any, role: str, prefer_one: bool) -> tuple[Hashable, ...]:
        if given is None:
            return ()
        if isinstance(given, dict):
            return tuple(key for key, flag in given.items() if not _is_bool(flag) or flag)
        if not isinstance(given, tuple | frozenset):
            return (self._one(given, role),)
        if given and self._has(given) and getattr(given, "labels", None) is None:
            both = all(map(self._has, given))
            one = not both or (prefer_one and not isinstance(given, Entries))
            if both:
                meant = "one state" if one else count(len(given), "state")
                self.notes.append(f"{role} is {quote(given)}, which is a state and also lists states: read as {meant}.")
            if one:
                return (plain(tuple(given)) if isinstance(given, tuple) else given,)
        if not isinstance(given, Entries):
            arrays = [each for each in given if isinstance(each, np.ndarray)]
            if len(given) == len(arrays) == 1 and not self._has(arrays[0]):  # what np.nonzero gives
                given = arrays[0]
            elif arrays and not all(map(self._has, arrays)):
                raise self.error(f"{role} is a tuple of arrays. Give the mask itself, or np.argwhere of it.")
            given = Entries.of(given)
        if self._is_mask(given, role):
            return tuple(state for state, flag in self.by_state(given, role, "mask").items() if flag)
        return tuple(self._one(label, role) for label in self._labels(given))

    def start(self, given: Any) -> Start | None:
        """One state, chances by state, or several states that are equally likely."""
        given, role = held(given), "initial"
        if isinstance(given, dict) and given and all(map(_is_bool, given.values())):
            return self._uniform(self.subset(given, role))
        if not isinstance(given, tuple | frozenset) or (not isinstance(given, Entries) and self._has(given)):
            return given if given is None or isinstance(given, dict) else self._one(given, role)
        entries = given if isinstance(given, Entries) else Entries.of(given)
        values, labels = _flattened(entries), self._labels(entries)
        numbers = bool(values) and all(isinstance(x, Real) and not _is_bool(x) for x in values)
        chances = numbers and min(values) >= 0 and abs(math.fsum(values) - 1) <= 2 * CHANCE_SUM
        indexed = entries.labels is not None and not entries.is_numbered and all(map(self._has, entries.labels))
        vector = chances and (entries.labels is not None or len(values) == len(self.states or ()))
        if entries.labels is None and self._has(entries):
            if vector:
                raise self.error(
                    f"initial is {quote(list(entries))}, which is both a state and a vector of chances. "
                    "For the state give a tuple, and for chances a dict."
                )
            return tuple(entries)
        listed = bool(labels) and all(map(self._has, labels))
        if vector or (numbers and (indexed or (not listed and any(isinstance(x, float) for x in values)))):
            if listed and len(set(labels)) == len(labels):
                self.notes.append("initial could list states or their chances, and is read as chances.")
            return {state: chance for state, chance in self.by_state(entries, role).items() if chance}
        if not isinstance(given, Entries) and not listed:
            return given  # a state that is misspelt, for the model to name
        return self._uniform(self.subset(entries, role))

    def by_state(self, given: Any, role: str, kind: str = "vector", *, rows: bool = False) -> dict[Hashable, Any]:
        """An entry for each state: by label from a dict or a Series, and otherwise in the order of the states.

        A table of entries is a grid of the states, unless its `rows` are the entries.
        """
        given = held(given)
        if isinstance(given, dict):
            return given
        if not isinstance(given, tuple):
            raise self.error(f"{role} must be a dict, a Series or a vector over the states, not {quote(given)}.")
        given = given if isinstance(given, Entries) else Entries.of(given)
        labels, states = given.labels, self.states
        if labels is not None and not (given.is_numbered and self._is_only_numbered(labels)):
            if len(set(labels)) < len(labels):
                twice = pd.Series(labels)[pd.Series(labels).duplicated()].iloc[0]
                raise self.error(f"{role} has two entries for {quote(twice)}.")
            return dict(zip(labels, given, strict=True))
        if states is None:
            raise self.error(f"{role} is a {kind}, and a simulator's states have no order. Name the states.")
        values, shape = (list(given), (len(given),)) if rows else _grid(given)
        spans = tuple(len(set(each.tolist())) for each in states.variables.values())
        flat = max(shape) == len(values)
        if len(values) != len(states) or (spans and not flat and shape != spans):
            size = f"the length {len(values):,}" if flat else f"the shape {shape}"
            layout = f", from variables of the sizes {spans}" * (len(spans) > 1)
            raise self.error(f"{role} is a {kind} of {size}, and there are {count(len(states), 'state')}{layout}.")
        if not flat and not spans and all(map(self._has, np.ndindex(shape))):
            return dict(zip(np.ndindex(shape), values, strict=True))
        if not spans and not (flat and all(str(label) == str(place) for place, label in enumerate(states))):
            self.notes.append(f"{role} is a {kind}, and is read in the order of model.states: {listing(states, 4)}.")
        return dict(zip(states, values, strict=True))

    def _has(self, label: object) -> bool:
        """Whether it is a state. True is not the state 1."""
        if self.states is None:
            return not _is_bool(label) and not isinstance(label, Entries | np.ndarray)
        position = self.states.find(label)
        if position is None:
            return False
        pairs = zip(_flattened([plain(label)]), _flattened([self.states[position]]), strict=False)
        return all(_is_bool(own) or isinstance(own, str) for given, own in pairs if _is_bool(given))

    def _one(self, label: Hashable, role: str) -> Hashable:
        if _is_bool(label) and not self._has(label):
            raise self.error(f"{role} names {label}, which is not a state. A mask has one entry for each state.")
        return label

    def _labels(self, entries: Entries) -> list[Hashable]:
        """The entries as labels. A frame's columns go in the order of the variables, and a row of one is its entry."""
        names = list(self.states.variables) if self.states else []
        if names and set(names) == set(entries.headings):
            return [tuple(row[entries.headings.index(name)] for name in names) for row in entries]
        return [x[0] if isinstance(x, tuple) and len(x) == 1 and not self._has(x) else x for x in entries]

    def _is_mask(self, entries: Entries, role: str) -> bool:
        values = _flattened(entries)
        if not values or not all(isinstance(x, Real) and x in (0, 1) for x in values):
            return False
        labels = self._labels(entries)
        named, fits = all(map(self._has, labels)), len(values) == len(self.states or ())
        if all(map(_is_bool, values)) and not named:
            return True
        if not fits or not named:
            return fits
        if len(set(labels)) < len(labels) or entries.labels is not None:
            raise self.error(
                f"{role} could be a mask over the states, or list the states {listing(dict.fromkeys(labels))}. For a "
                "mask, give True and False by label in a dict, or use .astype(bool); for a list, name each state once."
            )
        if len(labels) == len(values):
            self.notes.append(f"{role} is read as the states {listing(labels)}, and not as a mask over the states.")
        return False

    def _is_only_numbered(self, labels: Sequence[Hashable]) -> bool:
        """Whether an index of 0, 1, 2, … can only be the places of a vector."""
        return len(labels) == len(self.states or ()) and not all(map(self._has, labels))

    def _uniform(self, states: Sequence[Hashable]) -> Start:
        distinct = list(dict.fromkeys(states))
        if not distinct:
            raise self.error("initial names no state.")
        if len(distinct) < len(states):
            raise self.error("initial lists a state twice. Give each state once, or a vector of chances that sum to 1.")
        if len(distinct) == 1:
            return distinct[0]
        self.notes.append(f"initial names {count(len(distinct), 'state')}, which are taken to be equally likely.")
        return dict.fromkeys(distinct, 1 / len(distinct))


def _is_bool(value: object) -> bool:
    return isinstance(value, bool | np.bool_)


def _flattened(entries: Iterable[Any]) -> list[Any]:
    return [value for each in entries for value in (_flattened(each) if isinstance(each, tuple) else (each,))]


def _grid(entries: tuple[Any, ...]) -> tuple[list[Any], tuple[int, ...]]:
    """The values of nested tuples, row by row, and their shape."""
    shape: list[int] = []
    inner: Any = entries
    while isinstance(inner, tuple):
        shape.append(len(inner))
        inner = inner[0] if inner else None
    return _flattened(entries), tuple(shape)
