"""Named variables, whose combinations are the states, the actions or the noise of a model."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskmdp import limits
from riskmdp.arrays import Flags, Integers, Offsets
from riskmdp.errors import ModelError
from riskmdp.numerics.tolerances import ON_A_VALUE
from riskmdp.text import listing, quote


class Variable:
    """One variable's values, in the order given: all numbers, or all text."""

    def __init__(self, name: str, values: Iterable[Any]) -> None:
        if isinstance(values, str | bytes | set | frozenset) or not isinstance(values, Iterable):
            raise ModelError(f"The values of {quote(name)} must be a list or a range, not {quote(values)}.")
        self.labels: Sequence[Hashable]
        if isinstance(values, range):
            limits.require("rows", (values.stop - values.start) // values.step, f"The range of {quote(name)}")
            self.labels = values
        else:
            listed = list(itertools.islice(values, limits.explored_states + 1))  # an iterator may have no end
            limits.require("explored_states", len(listed), f"The list of values of {quote(name)}")
            self.labels = [value.item() if isinstance(value, np.generic) else value for value in listed]
            _check_values(name, self.labels)
        if not self.labels:
            raise ModelError(f"The variable {quote(name)} has no values.")

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def values(self) -> NDArray[Any]:
        """Made on first use, which is after the model's size has been checked."""
        given = self.labels
        return np.arange(given.start, given.stop, given.step) if isinstance(given, range) else np.array(given)

    @cached_property
    def _counts_up(self) -> bool:
        return self.values.dtype.kind == "i" and bool((np.diff(self.values) == 1).all())

    @cached_property
    def _sorted(self) -> tuple[Integers, NDArray[Any]]:
        order = np.argsort(self.values)
        return order, self.values[order]

    def __str__(self) -> str:
        return f"{self.labels[0]} to {self.labels[-1]}" if self._counts_up else listing(self.labels)

    def locate(self, given: NDArray[Any]) -> tuple[Integers, Flags]:
        """The position of each of these values, and which of them have none."""
        if self._counts_up and given.dtype.kind in "ib":
            position = np.subtract(given, self.values[0], dtype=np.int64)
            return position, position.view(np.uint64) >= len(self)
        if given.dtype.kind == "O":
            given = np.array(given.tolist())
        if given.dtype.kind not in ("U" if self.values.dtype.kind == "U" else "biuf") or given.ndim != 1:
            return np.zeros(len(given), np.int64), np.ones(len(given), bool)
        order, ordered = self._sorted
        above = np.minimum(np.searchsorted(ordered, given), len(self) - 1)
        if given.dtype.kind != "f" or len(self) == 1:
            return order[above], ordered[above] != given
        # Arithmetic rounds: 0.1 + 0.2 is to find 0.3.
        ordered, above = ordered.astype(np.float64), np.maximum(above, 1)
        nearest = above - (given - ordered[above - 1] < ordered[above] - given)
        return order[nearest], ~(np.abs(ordered[nearest] - given) <= ON_A_VALUE * np.diff(ordered).min())


class Variables(Mapping[str, NDArray[Any]]):
    """Every combination of some variables, the last varying fastest.

    As a mapping, it gives each variable's value in every combination: ``variables["stock"][state]``.
    """

    def __init__(self, each: Mapping[str, Variable] | None = None) -> None:
        self.each = dict(each or {})
        sizes = [len(variable) for variable in self.each.values()]
        self.size, self._columns = math.prod(sizes), dict[str, NDArray[Any]]()
        self.strides = {name: math.prod(sizes[place + 1 :]) for place, name in enumerate(self.each)}

    @classmethod
    def of(cls, role: str, given: Mapping[str, Iterable[Any]]) -> "Variables":
        if not isinstance(given, Mapping) or not all(isinstance(name, str) and name.isidentifier() for name in given):
            raise ModelError(
                f"{role} must map names that a function can take to their values, as in {{'stock': range(10)}}, "
                f"not {quote(given)}."
            )
        return cls({name: Variable(name, values) for name, values in given.items()})

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._columns:
            self._columns[name] = self.each[name].values[self.position(name, np.arange(self.size))]
        return self._columns[name]

    def __contains__(self, name: object) -> bool:
        return name in self.each

    def __iter__(self) -> Iterator[str]:
        return iter(self.each)

    def __len__(self) -> int:
        return len(self.each)

    def position(self, name: str, combination: Integers) -> Offsets:
        """The variable's place among its values, in each of these combinations."""
        return combination // self.strides[name] % len(self.each[name])

    def restricted(self, names: Iterable[str], combination: Integers) -> Offsets:
        """The same combinations, with every variable but these at its first value."""
        kept = (self.position(name, combination) * self.strides[name] for name in names if name in self)
        return sum(kept, np.zeros(len(combination), np.int64))

    def labels(self) -> Sequence[Hashable]:
        """The plain values of one variable, or tuples of several."""
        each = [variable.labels for variable in self.each.values()]
        return each[0] if len(each) == 1 else list(itertools.product(*each))


def _check_values(name: str, values: Sequence[Any]) -> None:
    text, seen = bool(values) and isinstance(values[0], str), set()
    for value in values:
        if not (isinstance(value, str) if text else isinstance(value, int | float) and abs(value) < 2**63):
            raise ModelError(
                f"The values of {quote(name)} must be all finite numbers or all text, and one is {quote(value)}."
            )
        if value in seen:
            raise ModelError(f"The variable {quote(name)} lists the value {quote(value)} twice.")
        seen.add(value)
