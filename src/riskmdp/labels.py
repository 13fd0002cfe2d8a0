"""The user's names for states and actions, and their positions in our arrays."""

import re
import unicodedata
from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Indices, Integers
from riskmdp.errors import ModelError
from riskmdp.text import quote

_DIGITS = re.compile(r"[0-9]+")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
_WHOLE = re.compile(r"(-?[0-9]+)[.,]0{1,2}|(-?[0-9]+)\.0{4,}")  # 2.000 may be two thousand


class Labels(Sequence[Hashable]):
    """Distinct labels in a fixed order. A look-up falls back on ``str(label)``, so 3 finds "3", or else "3.0"."""

    def __init__(self, labels: Sequence[Hashable], variables: Mapping[str, NDArray[Any]] | None = None) -> None:
        self._labels = labels if isinstance(labels, range) else tuple(labels)
        self.variables = dict(
            variables or {}
        )  # where labels are made of named variables: each one's value, by position

    def __len__(self) -> int:
        return len(self._labels)

    @overload
    def __getitem__(self, index: int) -> Hashable: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Hashable]: ...
    def __getitem__(self, index: int | slice) -> Any:
        return self._labels[index]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels)

    def __contains__(self, label: object) -> bool:
        return self.find(label) is not None

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Labels | list | tuple) and tuple(self) == tuple(other)

    def __repr__(self) -> str:
        return repr(self._labels)

    def find(self, label: object) -> int | None:
        """The position of `label`, or None."""
        if isinstance(self._labels, range) and isinstance(label, int):
            return self._labels.index(label) if label in self._labels else None
        try:
            position = self._by_label.get(label)
        except TypeError:  # unhashable
            position = None
        if position is None:
            position = self._by_text.get(text := str(label))
        if position is None and not text.isascii():  # an accent can be one character or two
            position = self._by_composed_text.get(unicodedata.normalize("NFC", text))
        if position is None and isinstance(label, np.ndarray):
            position = self.find(plain(label))
        if position is None and text[-1:].isdigit():
            position = self._by_text.get(whole := without_point(text), self._by_text.get(f"{whole}.0"))
        return position

    def take(self, positions: Integers) -> NDArray[Any]:
        """The labels at these positions, as a column for a data frame."""
        if isinstance(self._labels, range):
            return np.asarray(self._labels)[positions]
        return np.fromiter(self._labels, object, len(self))[positions]

    def columns(self, positions: Integers, taken: Container[str], prefix: str = "") -> dict[str, NDArray[Any]]:
        """Each variable's values at these positions. A heading that is `taken` gets "_variable" at its end."""
        return {
            prefix + name + "_variable" * (prefix + name in taken): values[positions]
            for name, values in self.variables.items()
        }

    def positions_in(self, other: "Labels") -> Indices:
        """For each label here, its position in `other`, or −1."""
        if self == other:
            return np.arange(len(self), dtype=np.int32)
        return np.array([-1 if (found := other.find(label)) is None else found for label in self], np.int32)

    def refuse_collisions(self, kind: str) -> None:
        """Saving writes ``str(label)``, so no two labels may share that text."""
        if isinstance(self._labels, range) or len(self._by_text) == len(self):
            return
        position, label = next((i, x) for i, x in enumerate(self) if self._by_text[str(x)] != i)
        raise ModelError(
            f"Two {kind}s, {self[position]!r} and {self[self._by_text[str(label)]]!r}, would both be saved as "
            f"{quote(label)}. Give them distinct names, or one type."
        )

    @cached_property
    def _by_label(self) -> dict[object, int]:
        return {label: position for position, label in enumerate(self)}

    @cached_property
    def _by_text(self) -> dict[str, int]:
        return {str(label): position for position, label in enumerate(self)}

    @cached_property
    def _by_composed_text(self) -> dict[str, int]:
        return {unicodedata.normalize("NFC", text): position for text, position in self._by_text.items()}


def plain(label: Any) -> Any:
    """NumPy's scalar as Python's, and an array or a list as a tuple."""
    if isinstance(label, np.generic | np.ndarray):
        label = label.tolist()
    return tuple(map(plain, label)) if isinstance(label, list) else label


def without_point(text: str) -> str:
    """2 for 2.0, which is how a column of whole numbers is saved once it has been a column of floats."""
    match = _WHOLE.fullmatch(text)
    return match[1] or match[2] if match else text


def natural_key(label: Hashable) -> tuple[int, Any, str]:
    """Orders numbers by size and "s2" before "s10". Sorting by it makes the order of rows irrelevant."""
    text = str(label)
    if _NUMBER.fullmatch(text):
        return 0, float(text), text
    return 1, _DIGITS.sub(lambda digits: digits[0].zfill(20), text), text
