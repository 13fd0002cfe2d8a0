"""Rows from transition matrices, in the layouts of pymdptoolbox and QuantEcon."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from riskmdp.arrays import Floats, Integers, owners
from riskmdp.errors import ModelError
from riskmdp.model.rows import Rows
from riskmdp.text import count, quote

_SOURCE = "the arrays"
_Names = Sequence[Hashable] | None


def rows_of_arrays(transitions: Any, signals: Mapping[str, Any], states: _Names, actions: _Names) -> Rows:
    matrix = _stacked(transitions, "The transitions")
    size = matrix.shape[1]
    action, state = np.divmod(np.arange(matrix.shape[0]), size)
    by_pair = {}
    for name, signal in signals.items():
        what = f"Signal {quote(name)}"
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
    return rows_of_pairs(state, action, matrix, by_pair, states, actions)


def rows_of_pairs(
    state: Any, action: Any, transitions: Any, signals: Mapping[str, Any], states: _Names, actions: _Names
) -> Rows:
    matrix = _matrix(transitions, "The transitions")
    pairs, size = matrix.shape
    state, action = _positions(state, pairs, "state"), _positions(action, pairs, "action")
    if state.max() >= size:
        raise ModelError(f"State index {state.max()} is past the {count(size, 'column')} of the transitions.")
    keys, repeats = np.unique(state * (action.max() + 1) + action, return_counts=True)
    if len(keys) < pairs:
        twice = divmod(int(keys[repeats.argmax()]), int(action.max()) + 1)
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

    return Rows(
        _SOURCE,
        _names(states, size, "state"),
        _names(actions, int(action.max()) + 1, "action"),
        np.repeat(state.astype(np.int32), counts),
        np.repeat(action.astype(np.int32), counts),
        next_state,
        numbers,
        place,
        notes=(f"{count(absent, 'row')} of zeros in the transitions: those actions are absent.",) * (absent > 0),
    )


def _holds_sparse(values: Any) -> bool:
    listed = isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype == object)
    return listed and any(sparse.issparse(entry) for entry in values)


def _numbers(values: Any, what: str) -> Floats:
    try:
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
    return sparse.vstack(matrices, format="csr")


def _positions(values: Any, pairs: int, kind: str) -> Integers:
    positions = np.asarray(values)
    if positions.shape != (pairs,) or positions.dtype.kind not in "iu" or positions.min() < 0:
        raise ModelError(f"The {kind} indices must be {pairs:,} whole numbers from 0, one for each row of transitions.")
    return positions.astype(np.int64)


def _names(names: _Names, size: int, kind: str) -> Sequence[Hashable]:
    if names is None:
        return range(size)
    if len(names) != size or len(set(names)) != size:
        raise ModelError(f"The arrays have {count(size, kind)}, but there are {len(set(names)):,} distinct labels.")
    return [name.item() if isinstance(name, np.generic) else name for name in names]
