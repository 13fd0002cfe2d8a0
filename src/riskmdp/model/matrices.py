"""Rows from transition matrices, in the layouts of pymdptoolbox and QuantEcon."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from riskmdp.arrays import Floats, Integers, owners
from riskmdp.errors import ModelError
from riskmdp.formats.alignment import ArrayAxis
from riskmdp.labels import plain
from riskmdp.model.conventions import interpreted
from riskmdp.model.rows import Rows
from riskmdp.text import count, quote

_SOURCE = "the arrays"
_Names = Sequence[Hashable] | None


def rows_of_arrays(transitions: Any, signals: Mapping[str, Any], states: _Names, actions: _Names) -> Rows:
    notes: list[str] = []
    states, actions = _labels(states, "state"), _labels(actions, "action")
    by_state = ArrayAxis("states", ModelError, notes, states)
    if states is None and (frames := _frames(transitions)):
        by_state.labels = frames[0].index.tolist()
        states = by_state.labels if _are_numbers(by_state.labels) else None
    matrix = _stacked(_aligned(transitions, "A transition matrix", by_state, by_state), "The transitions")
    size = matrix.shape[1]
    action, state = np.divmod(np.arange(matrix.shape[0]), size)
    by_state.labels = by_state.labels or range(size)
    by_action = ArrayAxis("actions", ModelError, notes, actions or range(len(state) // size))
    by_pair = {}
    for name, signal in signals.items():
        what = f"Signal {quote(name)}"
        signal = _aligned(signal, what, by_state, by_action if isinstance(signal, pd.DataFrame) else by_state)
        if hasattr(signal, "toarray"):  # one sparse matrix: states × actions
            signal = signal.toarray()
        if _holds_sparse(signal):
            by_pair[name] = _stacked(signal, what)
            continue
        values = _numbers(signal, what)
        if values.shape == (size,):
            by_pair[name] = values[state]
        elif values.shape == (size, len(state) // size):
            by_pair[name] = values[state, action]
        elif values.shape == (len(state) // size, size, size):
            by_pair[name] = values.reshape(-1, size)
        else:
            raise ModelError(
                f"{what} has shape {values.shape}. With {size:,} states and {len(state) // size:,} actions "
                "it must be (states,), (states, actions) or (actions, states, states)."
            )
    return _rows(state, action, matrix, by_pair, (states, actions), notes)


def rows_of_pairs(
    state: Any, action: Any, transitions: Any, signals: Mapping[str, Any], states: _Names, actions: _Names
) -> Rows:
    notes: list[str] = []
    states, actions = _labels(states, "state"), _labels(actions, "action")
    by_pair, by_state = ArrayAxis("pairs", ModelError, notes), ArrayAxis("states", ModelError, notes, states)
    if isinstance(transitions, pd.DataFrame):
        columns = transitions.columns.tolist()
        by_state.labels = states or (range(len(columns)) if _are_numbers(columns) else columns)
    state, action = _aligned(state, "The state index", by_pair), _aligned(action, "The action index", by_pair)
    matrix = _matrix(_aligned(transitions, "The transition matrix", by_pair, by_state), "The transitions")
    by_state.labels = by_state.labels or range(matrix.shape[1])
    signals = {name: _aligned(signal, f"Signal {quote(name)}", by_pair, by_state) for name, signal in signals.items()}
    return _rows(state, action, matrix, signals, (states, actions), notes)


def _rows(
    state: Any, action: Any, matrix: Any, signals: Mapping[str, Any], labels: tuple[_Names, _Names], notes: list[str]
) -> Rows:
    (states, actions), (pairs, size) = labels, matrix.shape
    state, action = _positions(state, pairs, "state"), _positions(action, pairs, "action")
    if state.max() >= size:
        raise ModelError(f"State index {state.max()} is past the {count(size, 'column')} of the transitions.")
    keys = np.sort(state * (action.max() + 1) + action, kind="stable")  # which is quick on sorted keys
    for key in keys[1:][keys[1:] == keys[:-1]]:
        twice = divmod(int(key), int(action.max()) + 1)
        raise ModelError(f"State {twice[0]} and action {twice[1]} are listed as a pair more than once.")
    start, counts, next_state = matrix.indptr, np.diff(matrix.indptr), matrix.indices.astype(np.int32, copy=False)
    numbers = {"probability": matrix.data}
    for name, signal in signals.items():
        if name in ("probability", "state", "action", "next_state"):
            raise ModelError(f"A signal cannot be called {quote(name)}.")
        values = _matrix(signal, name) if sparse.issparse(signal) else _numbers(signal, f"Signal {quote(name)}")
        if values.shape not in ((pairs,), (pairs, size)):
            raise ModelError(f"Signal {quote(name)} has shape {values.shape}, not ({pairs},) or {(pairs, size)}.")
        numbers[name] = np.repeat(values, counts) if values.ndim == 1 else np.asarray(values[owners(start), next_state])
    absent = int((counts == 0).sum())

    def place(row: int) -> str:
        pair = np.searchsorted(start, row, "right") - 1
        return f"{_SOURCE}, state {state[pair]}, action {action[pair]}, next state {next_state[row]}"

    rows = Rows(
        _names(states, size, "state"),
        _names(actions, int(action.max()) + 1, "action"),
        np.repeat(state.astype(np.int32), counts),
        np.repeat(action.astype(np.int32), counts),
        next_state,
        numbers,
        place,
        source=_SOURCE,
        notes=tuple(dict.fromkeys(notes)),
    )
    zeros = f"{count(absent, 'row')} of zeros in the transitions: those actions are absent."
    return interpreted(rows.noting(zeros, absent > 0))


def _aligned(values: Any, what: str, *axes: ArrayAxis) -> Any:
    """A Series, a data frame or a list of data frames, in the order of these axes. Anything else stays as it is."""
    if _frames(values):
        return [_aligned(entry, what, *axes) for entry in values]
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    array = values.to_numpy()
    for dimension, (index, axis) in enumerate(zip(values.axes, axes, strict=False)):
        array = array[(slice(None),) * dimension + (axis.order(index, what),)]
    return array


def _frames(values: Any) -> list[pd.DataFrame]:
    """The data frames in a list of matrices."""
    return [entry for entry in values if isinstance(entry, pd.DataFrame)] if isinstance(values, list | tuple) else []


def _are_numbers(labels: Sequence[Hashable]) -> bool:
    """Whether these are the states' own numbers, in some order."""
    return set(labels) == set(range(len(labels)))


def _holds_sparse(values: Any) -> bool:
    listed = isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype == object)
    return listed and any(sparse.issparse(entry) for entry in values)


def _numbers(values: Any, what: str) -> Floats:
    try:
        if isinstance(values, np.ma.MaskedArray):  # what lies under the mask is no value
            values = np.ma.filled(values.astype(np.float64), np.nan)
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} must be an array of numbers: {error}") from None


def _matrix(values: Any, what: str) -> Any:
    if not sparse.issparse(values):
        values = _numbers(values, what)
    if values.ndim != 2 or 0 in values.shape:
        raise ModelError(f"{what} must be a matrix with at least one row and column, not of shape {values.shape}.")
    matrix = sparse.csr_array(values, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _stacked(values: Any, what: str) -> Any:
    """One square matrix for each action, stacked."""
    if sparse.issparse(values) or not np.iterable(values):
        raise ModelError(f"{what} must be a list with one states × states matrix for each action.")
    matrices = [_matrix(entry, f"{what} of action {index}") for index, entry in enumerate(values)]
    shapes = {matrix.shape for matrix in matrices}
    if len(shapes) != 1 or len(set(*shapes)) != 1:
        raise ModelError(f"{what} must be actions × states × states, but the matrices have shapes {sorted(shapes)}.")
    return sparse.csr_array(sparse.vstack(matrices, format="csr"))


def _positions(values: Any, pairs: int, kind: str) -> Integers:
    positions = np.asarray(values)
    if positions.shape != (pairs,) or positions.dtype.kind not in "iu" or positions.min() < 0:
        raise ModelError(f"The {kind} indices must be {pairs:,} whole numbers from 0, one for each row of transitions.")
    return positions.astype(np.int64)


def _labels(given: Any, kind: str) -> _Names:
    """The rows of an array or of a data frame are tuples."""
    if isinstance(given, set | frozenset):
        raise ModelError(f"{kind}_labels must be in the order of the arrays, and a set has none. Give a list.")
    if isinstance(given, pd.DataFrame):
        given = given.itertuples(index=False, name=None)
    return None if given is None else [plain(label) for label in given]


def _names(names: _Names, size: int, kind: str) -> Sequence[Hashable]:
    if names is None:
        return range(size)
    if len(names) != size or len(set(names)) != size:
        raise ModelError(f"The arrays have {count(size, kind)}, but there are {len(set(names)):,} distinct labels.")
    return names
