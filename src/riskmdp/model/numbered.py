"""Rows from a model checker's numbered states and choices."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from riskmdp.arrays import Floats, offsets
from riskmdp.formats.checkers.explicit import Explicit
from riskmdp.formats.faults import Faults
from riskmdp.formats.headings import RESERVED_COLUMNS, canonical
from riskmdp.formats.numerals import without_dust
from riskmdp.labels import natural_key
from riskmdp.model.rows import Rows
from riskmdp.text import listing, quote


def rows_of_explicit(model: Explicit, source: str, tool: str, faults: Faults) -> Rows:
    labels = list(_action_labels(model))
    actions = sorted(set(labels), key=natural_key)
    position = {label: index for index, label in enumerate(actions)}
    numbers, notes = _signals(model)
    sets = {name: tuple(map(str, np.unique(states).tolist())) for name, states in model.labels.items()}
    if len(starts := sets.get("init") or ("0",)) > 1:
        notes.append(f"The file has {len(starts):,} initial states. Without `initial`, they are equally likely.")
    beside = f", with {listing((file.name for file in model.files), 20)}" if model.files else ""

    def place(row: int) -> str:
        return f"{source}, {f'branch {row}' if model.lines is None else f'line {model.lines[row]}'}"

    weight = "rate" if model.kind == "CTMC" else "probability"
    return Rows(
        [str(state) for state in range(model.states)],
        actions,
        model.owner[model.choice].astype(np.int32),
        np.array([position[label] for label in labels], np.int32)[model.choice],
        model.target.astype(np.int32),
        {weight: without_dust(weight, model.weight)} | numbers,
        place,
        faults=faults,
        source=source,
        reading=f"{model.tool or tool} {model.kind}{beside}",
        notes=tuple(notes),
        start=starts[0] if len(starts) == 1 else dict.fromkeys(starts, 1 / len(starts)),
        state_sets=sets,
    )


def _action_labels(model: Explicit) -> Iterator[str]:
    """A choice's name, or else its position. In a state where those repeat, all are name#position."""
    for first, last in pairwise(offsets(np.bincount(model.owner)).tolist()):
        names = [name or str(position) for position, name in enumerate(model.names[first:last])]
        distinct = len(set(names)) == len(names)
        yield from (name if distinct else f"{name}#{position}" for position, name in enumerate(names))


def _signals(model: Explicit) -> tuple[dict[str, Floats], list[str]]:
    """Each reward structure by branch, and notes on those whose names change."""
    signals: dict[str, Floats] = {}
    notes, structures = [], dict.fromkeys([*model.state_rewards, *model.branch_rewards])

    def add(structure: str, name: str, values: Floats) -> str:
        while name in signals or canonical(name) in RESERVED_COLUMNS or (name != structure and name in structures):
            name += "_reward"
        signals[name] = values
        return name

    for structure in structures:
        name = structure or "reward"
        by_state = model.state_rewards.get(structure, np.zeros(model.states))[model.owner[model.choice]]
        by_branch = model.branch_rewards.get(structure, np.zeros(len(model.choice)))
        if model.kind == "CTMC" and by_state.any():  # these accrue with time, so they cannot join the others
            rate = add(structure, f"{name}_per_time", by_state)
            jumps = (
                f", and the rest are {quote(add(structure, f'{name}_per_jump', by_branch))}" if by_branch.any() else ""
            )
            notes.append(f"The state rewards of {quote(name)} are {quote(rate)}, to be used as per_time{jumps}.")
            continue
        with np.errstate(all="ignore"):  # what is not finite is refused with the other numbers
            if (signal := add(structure, name, by_state + by_branch)) != name:
                notes.append(f"The reward structure {quote(name)} is the signal {quote(signal)}.")
    return signals, notes
