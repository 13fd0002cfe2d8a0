"""Finding the laws that a plain table repeats.

Two choices of one layer share a law if their outcomes agree in every bit, once each has put aside a sure amount of each
signal. An amount is put aside only where that rounds nothing, so no value or bound changes. A hash proposes each
match, and a comparison confirms it.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskmdp.arrays import Floats, Integers, Offsets, members, offsets
from riskmdp.model.assembly import Assembly
from riskmdp.model.process import Sharing
from riskmdp.numerics.tolerances import SURE_PART, typical_size

FEWEST_ROWS = 20_000  # below this, a stage's backup costs less than calling it
LEAST_GAIN = 2.5  # rows, for each choice and each outcome of a law, at which sharing repays its second pass
_SAMPLED_BITS = 5  # one choice in 32 is looked at first
_CHUNK = 1 << 16  # rows
_MIX = np.uint64(0x9E3779B97F4A7C15)


def with_shared_laws(parts: Assembly) -> Assembly:
    """The same model with its repeated laws stored once, or `parts` itself where that would not repay."""
    process, choices = parts.process, len(parts.process.action)
    if process.sharing or process.rows < max(FEWEST_ROWS, LEAST_GAIN * choices):
        return parts
    splitter = _Splitter(parts, step=process.rows // 1000 + 1)
    if not splitter.repays(sample := splitter.sample(), splitter.first_alike(sample)):
        return parts
    splitter, every = _Splitter(parts, step=1), np.arange(choices)  # a sample could hold nothing but penalties
    if not splitter.repays(every, first := splitter.first_alike(every)):
        return parts
    sure = {name: np.empty(choices) for name in parts.drawn}
    for piece in splitter.pieces(every):
        ours, theirs = splitter.split(piece), splitter.split(first[piece])
        differs = np.logical_or.reduce([a != b for a, b in zip(ours.columns, theirs.columns, strict=True)])
        first[piece] = np.where(np.logical_or.reduceat(differs, ours.start[:-1]), piece, first[piece])
        for name, values in ours.sure.items():
            sure[name][piece] = values
    examples = np.flatnonzero(first == every)
    laws, law = splitter.split(examples), np.searchsorted(examples, first).astype(np.int32)
    first_law = np.searchsorted(examples, process.choice_start[:: process.size])
    sharing = Sharing(law, np.arange(len(first_law) - 1, dtype=np.int32), first_law)
    next_state, probability, *others = laws.columns
    duration, shape = others[len(sure) :] or (None, None)
    return replace(
        parts,
        process=replace(process, law_start=laws.start, next_state=next_state, probability=probability, sharing=sharing),
        drawn=dict(zip(sure, others, strict=False)),
        sure={name: values for name, values in sure.items() if values.any()},
        duration=duration,
        shape=shape,
    )


class _Factored(NamedTuple):
    """Some choices, each as a sure part and a law."""

    start: Offsets
    columns: list[NDArray[Any]]  # by outcome: next state, probability, each signal's drawn part, any holding time
    sure: dict[str, Floats]


class _Splitter:
    """It takes the typical size of a signal from one row in `step`."""

    def __init__(self, parts: Assembly, step: int) -> None:
        self._parts, self._process = parts, parts.process
        self._room = {name: SURE_PART * typical_size(column[::step]) for name, column in parts.drawn.items()}

    def sample(self) -> Offsets:
        """Some of the choices, and with each all that could share its law."""
        process, first = self._process, self._process.law_start[:-1]
        group = process.probability[first].view(np.uint64)
        group += process.next_state[first].view(np.uint32)
        group *= _MIX
        group >>= np.uint64(64 - _SAMPLED_BITS)
        return np.flatnonzero(group == group[len(group) // 2])

    def repays(self, choices: Offsets, first: Offsets) -> bool:
        widths = self._process.law_start[choices + 1] - self._process.law_start[choices]
        return bool(widths.sum() >= LEAST_GAIN * (len(choices) + widths[first == choices].sum()))

    def first_alike(self, choices: Offsets) -> Offsets:
        """For each of these choices, the first of them with its layer, its number of outcomes and its hash."""
        process = self._process
        layer = np.searchsorted(process.choice_start[:: process.size], choices, side="right")
        widths = process.law_start[choices + 1] - process.law_start[choices]
        hashes = np.concatenate([_hashes(self.split(piece)) for piece in self.pieces(choices)])
        key = (hashes * _MIX + layer.view(np.uint64)) * _MIX + widths.view(np.uint64)
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        first = first[group]
        return np.where((layer[first] == layer) & (widths[first] == widths), choices[first], choices)

    def pieces(self, choices: Offsets) -> Iterator[Offsets]:
        start = offsets(self._process.law_start[choices + 1] - self._process.law_start[choices])
        cuts = np.unique(np.searchsorted(start, [*range(0, start[-1], _CHUNK), start[-1]]))
        return (choices[low:high] for low, high in pairwise(cuts))

    def split(self, choices: Integers) -> _Factored:
        parts, (outcome, start) = self._parts, members(self._process.law_start, choices)
        columns: list[NDArray[Any]] = [parts.process.next_state[outcome], parts.process.probability[outcome]]
        sure = {}
        for name, column in parts.drawn.items():
            sure[name], drawn = _sure_and_drawn(column[outcome], start, self._room[name])
            columns.append(drawn)
        return _Factored(start, columns + [x[outcome] for x in (parts.duration, parts.shape) if x is not None], sure)


def _sure_and_drawn(values: Floats, start: Offsets, room: float) -> tuple[Floats, Floats]:
    """The sure part is the least value, unless taking that out would round, or leave a large sum that cancels."""
    least, most = np.minimum.reduceat(values, start[:-1]), np.maximum.reduceat(values, start[:-1])
    sure = np.where((least >= -room) | (least == most), least, 0.0)
    with np.errstate(over="ignore"):
        each = np.repeat(sure, np.diff(start))
        drawn = values - each
        rounded = (drawn + each != values) | (values - drawn != each)
    if rounded.any():
        sure[np.logical_or.reduceat(rounded, start[:-1])] = 0
        drawn = values - np.repeat(sure, np.diff(start))
    return sure, drawn


def _hashes(split: _Factored) -> NDArray[np.uint64]:
    """Of each law. Outcomes are in a fixed order, so their own places need not count."""
    mixed = split.columns[0].astype(np.uint64)
    for column in split.columns[1:]:
        mixed = mixed * _MIX + (column + 0.0).view(np.uint64)
        mixed ^= mixed >> np.uint64(29)
    return np.add.reduceat(mixed * _MIX ^ (mixed >> np.uint64(17)), split.start[:-1])
