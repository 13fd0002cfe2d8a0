"""Array types, and the index arithmetic of offset arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int32]  # into states, actions or nodes
Offsets: TypeAlias = NDArray[np.int64]  # into choices or outcomes
Integers: TypeAlias = NDArray[np.signedinteger[Any]]
Flags: TypeAlias = NDArray[np.bool_]


def offsets(counts: Integers) -> Offsets:
    """Where each group starts, then the total: [2, 0, 3] gives [0, 2, 2, 5]."""
    start = np.zeros(len(counts) + 1, np.int64)
    np.add.accumulate(counts, dtype=np.int64, out=start[1:])
    return start


def owners(start: Integers) -> Offsets:
    """The group of each member: [0, 2, 2, 5] gives [0, 0, 2, 2, 2]."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def members(start: Offsets, groups: Integers) -> tuple[Offsets, Offsets]:
    """The members of `groups`, in order, and the offsets of those groups within that list."""
    first = start[groups]
    counts = start[groups + 1] - first
    packed = offsets(counts)
    return np.repeat(first - packed[:-1], counts) + np.arange(packed[-1]), packed


def ranked(keys: Integers) -> tuple[Offsets, Indices]:
    """The distinct keys in order, and the place of each, without sorting: [7, 2, 7] gives [2, 7], [1, 0, 1]."""
    present = np.zeros(int(keys.max(initial=0)) + 1, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[keys]
