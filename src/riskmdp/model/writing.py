"""Models to files, with an account of what each format cannot hold."""

import re
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.arrays import Flags, Floats, Integers, owners
from riskmdp.errors import FileError, UnsupportedError
from riskmdp.formats.checkers.drn import write_drn
from riskmdp.formats.checkers.explicit import Explicit
from riskmdp.formats.checkers.prism import prism_files, write_sections
from riskmdp.formats.files import PathLike, bare, kind_of, replacing
from riskmdp.formats.guarding import guard
from riskmdp.formats.headings import LABEL_COLUMNS
from riskmdp.formats.table_files import BINARY_SUFFIXES, TEXT_SUFFIXES, write_table
from riskmdp.model.arguments import StateReader
from riskmdp.model.model import Model
from riskmdp.model.rows import Start
from riskmdp.text import count, listing, printable, quote

_CHECKER_SUFFIXES = (".drn", ".tra", ".pexp")
_MOST_CELLS = 50_000_000


def write_model(
    model: Model,
    path: PathLike,
    *,
    initial: Start | None = None,
    absorbing: Iterable[Hashable] = (),
    matrices: bool = False,
) -> list[str]:
    """Write the model in the format that the suffix names. Returns a sentence on each thing that it cannot hold.

    A model checker's file also records the start, and makes the absorbing states loop and earn nothing.
    With `matrices`, a workbook has a sheet for each action and each signal.

    `model` goes to `path`, and `initial` and `absorbing` are as in a `Problem`.

    >>> notes = rm.write_model(rm.examples.queue().model, "queue.xlsx")
    """
    reader = StateReader(model.states)
    initial, absorbing = reader.start(initial), reader.subset(absorbing, "absorbing", prefer_one=True)
    path, starts, ends = Path(path), model.starts(initial), model.absorbing_with(absorbing)
    if matrices and path.suffix.lower() != ".xlsx":
        raise FileError(f"Matrices are sheets of a workbook, so {printable(path)} must end in .xlsx.")
    if len(model.process.stages) and (matrices or kind_of(path) in _CHECKER_SUFFIXES):
        raise UnsupportedError(
            f"{printable(path)} cannot hold rows that depend on the stage. Put the stage in the state."
        )
    if kind_of(path) in _CHECKER_SUFFIXES:
        return reader.notes + _write_numbered(model, path, starts, ends)
    if kind_of(path) not in TEXT_SUFFIXES and path.suffix.lower() not in BINARY_SUFFIXES:
        known = ", ".join((*TEXT_SUFFIXES, *BINARY_SUFFIXES, *_CHECKER_SUFFIXES))
        raise FileError(f"Cannot tell what to write as {printable(path)}. End its name with one of {known}.")
    notes = reader.notes
    with replacing(path) as (draft,):
        if matrices:
            _write_matrices(model, draft, notes)
        else:
            write_table(model.to_frame(), draft)
    lost: dict[str, Any] = {
        "the start": [model.states[state] for state in starts],
        "the absorbing states": [model.states[state] for state in np.flatnonzero(ends).tolist()],
    } | {f"the set {quote(name)}": states for name, states in model.state_sets.items() if name != "init"}
    notes += [f"A table cannot hold {what}: {listing(states, 20)}." for what, states in lost.items() if states]
    return notes + ["A workbook keeps 16 significant digits of each number."] * (kind_of(path) == ".xlsx")


def _write_matrices(model: Model, path: Path, notes: list[str]) -> None:
    from riskmdp.formats.matrix_sheets import ACTION_CORNER, SIGNAL_CORNER
    from riskmdp.formats.workbooks import require_sheet_names, write_workbook

    process, size, frame = model.process, len(model.states), model.to_frame()
    states, actions = [guard(state) for state in model.states], [str(action) for action in model.actions]
    signals = [name for name in frame.columns if name not in (*LABEL_COLUMNS, "probability")]
    require_sheet_names([*actions, *signals])
    if size**2 * len(actions) > _MOST_CELLS:
        raise FileError(f"These matrices would have more than {_MOST_CELLS:,} cells. Write a table of outcomes.")

    def sheet(corner: str, columns: list[str], values: Floats) -> pd.DataFrame:
        margin = pd.DataFrame({corner: states}, dtype=object)
        return pd.concat([margin, pd.DataFrame(values, columns=columns)], axis=1)

    choice = owners(process.outcome_start)
    moves = np.zeros((len(actions), size, size))
    np.add.at(moves, (process.action[choice], process.owner[choice], process.next_state), process.probability)
    moves[moves == 0] = np.nan
    used = np.unique(process.action).tolist()
    sheets, averaged = {actions[action]: sheet(ACTION_CORNER, states, moves[action]) for action in used}, []
    for name in signals:
        values = np.full((size, len(actions)), np.nan)
        column = frame[name].fillna(np.inf).to_numpy()  # a fixed duration has an infinite shape
        values[process.owner, process.action], varied = _means(column, process.probability, choice)
        values[np.isinf(values)] = np.nan
        sheets[name] = sheet(SIGNAL_CORNER, [guard(actions[action]) for action in used], values[:, used])
        averaged += [name] * varied
    notes += _on_averaging(averaged, "action")
    write_workbook(sheets, path)


def _on_averaging(signals: list[str], scope: str) -> list[str]:
    return [
        f"The file holds one reward for each {scope}, so {listing(signals)} had to be averaged. "
        "Means stay the same; measures of risk do not."
    ] * bool(signals)


def _write_numbered(model: Model, path: Path, starts: list[int], ends: Flags) -> list[str]:
    notes: list[str] = []
    explicit = _explicit(model.spelled_out, ends, kind_of(path) == ".drn", notes)
    if not starts:
        notes.append(f"There is no start, so state {quote(model.states[0])} is marked as initial.")
    elif len(starts) > 1:
        notes.append("The file marks the initial states, and cannot hold their probabilities.")
    sets: dict[str, Any] = {name: model.locate(name, "A set") for name in model.state_sets if name not in model.states}
    sets |= {"absorbing": np.flatnonzero(ends)} if ends.any() else {}
    sets["init"] = starts or [0]
    if kind_of(path) == ".drn" and (empty := [name for name, states in sets.items() if not len(states)]):
        notes.append(f"The file cannot hold a set without states: {listing(empty)}.")
    names = _identifiers(sets, "Sets of states", notes)
    explicit.labels = {names[name]: np.array(states, np.int64) for name, states in sets.items()}
    files = {path: []} if kind_of(path) == ".drn" else prism_files(explicit, path)
    key = path.with_name(f"{bare(path).stem}.states.csv")
    renumbered = any(str(label) != str(number) for number, label in enumerate(model.states))
    with replacing(*[key] * renumbered, *files) as drafts:
        if renumbered:
            write_table(
                pd.DataFrame({"number": range(explicit.states), "state": list(map(str, model.states))}), drafts[0]
            )
            notes.append(f"States are numbered from 0. Their names are in {printable(key)}.")
        for draft, sections in zip(drafts[renumbered:], files.values(), strict=True):
            write_sections(sections, draft) if sections else write_drn(explicit, draft)
    return notes


def _explicit(model: Model, ends: Flags, is_drn: bool, notes: list[str]) -> Explicit:
    """One branch for each choice and target, with the mean of each signal: over the whole choice, for DRN."""
    process = model.process
    looping = np.flatnonzero(ends | (np.diff(process.choice_start) == 0))
    kept = np.flatnonzero(~ends[process.owner[owners(process.outcome_start)]])
    if len(looping):
        notes.append(
            f"A loop that earns nothing stands for the end in {listing(model.states[x] for x in looping.tolist())}."
        )
    width = len(model.actions) + 1  # the last action is the loop's
    pair = (process.owner.astype(np.int64) * width + process.action)[owners(process.outcome_start)[kept]]
    pairs, choice = np.unique(np.append(pair, looping * width + width - 1), return_inverse=True)
    keys, branch = np.unique(choice * process.size + np.append(process.next_state[kept], looping), return_inverse=True)
    weight = np.append(process.probability[kept], np.ones(len(looping)))
    total = np.bincount(branch, weight).astype(np.float64)
    owner, action = np.divmod(pairs, width)
    names = _action_names(model, owner, action, is_drn, notes)
    explicit = Explicit("MDP", process.size, owner, names, *np.divmod(keys, process.size), total)
    columns = {name: model.column(name) for name in model.signals}
    if model.duration is not None:
        columns["holding_time" + "_mean" * ("holding_time" in columns)] = model.duration
        notes.append(
            f"Holding times are lost: each step takes one unit. Their means are the reward {quote([*columns][-1])}."
        )
    averaged = []
    for name, identifier in _identifiers(columns, "Signals", notes).items():
        values = np.append(columns[name][kept], np.zeros(len(looping)))
        means, varied = _means(values, weight, choice if is_drn else branch)
        explicit.branch_rewards[identifier] = means[explicit.choice] if is_drn else means
        averaged += [name] * varied
    notes += _on_averaging(averaged, "action" if is_drn else "action and next state")
    return explicit


def _means(values: Floats, weight: Floats, group: Integers) -> tuple[Floats, bool]:
    """The mean of each group, exact where its values agree, and whether any group's differ."""
    first = values[np.unique(group, return_index=True)[1]]
    varied = np.bincount(group, values != first[group]) > 0
    return np.where(varied, np.bincount(group, weight * values) / np.bincount(group, weight), first), bool(varied.any())


def _action_names(model: Model, owner: Integers, action: Integers, is_drn: bool, notes: list[str]) -> list[str]:
    """An action that is called by its position needs no name."""
    labels = [*map(str, model.actions), ""]
    positions = (np.arange(len(owner)) - np.searchsorted(owner, owner)).tolist()
    names = [
        "" if labels[at] == str(position) else labels[at]
        for at, position in zip(action.tolist(), positions, strict=True)
    ]
    identifiers = _identifiers(filter(None, names), "Actions", notes, digit_first=is_drn)
    return [name and identifiers[name] for name in names]


def _identifiers(names: Iterable[str], what: str, notes: list[str], *, digit_first: bool = False) -> dict[str, str]:
    """A distinct name of letters, digits and underscores for each. Those that are such already stay."""
    valid = re.compile(r"\w+" if digit_first else r"[A-Za-z_]\w*", re.ASCII)
    spelt = {name: name for name in names}
    changed, taken = [name for name in spelt if not valid.fullmatch(name)], set(spelt)
    for name in changed:
        plain = re.sub(r"\W", "_", name, flags=re.ASCII)
        spelt[name] = plain if valid.fullmatch(plain) else f"_{plain}"
        while spelt[name] in taken:
            spelt[name] += f"_{len(taken)}"
        taken.add(spelt[name])
    if changed:
        more = f", and {count(len(changed) - 8, 'other')}" if len(changed) > 8 else ""
        notes.append(
            f"{what} are renamed: {', '.join(f'{quote(name)} as {spelt[name]}' for name in changed[:8])}{more}."
        )
    return spelt
