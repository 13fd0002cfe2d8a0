"""Rows estimated from transitions that were logged, or drawn from a simulator."""

import os
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskmdp import limits
from riskmdp.errors import ModelError
from riskmdp.formats.headings import END, LABEL_COLUMNS, RESERVED_COLUMNS
from riskmdp.formats.table import Table
from riskmdp.formats.table_files import read_table
from riskmdp.model.conventions import with_ends
from riskmdp.model.rows import Rows
from riskmdp.model.simulators import Checked, is_simulator
from riskmdp.model.tabular import rows_of_table
from riskmdp.text import count, quote

FEW = 30  # samples of an action, below which a note is made

_FLAGS = (END, "truncated")
_EPISODE = 1_000  # steps on a simulator before it is reset, in case it is stuck in a corner


def estimate(source: Any, steps: int | None, seed: int, **options: str | None) -> Rows:
    """`options` are those of `read_table`."""
    if is_simulator(source):
        return _of_simulator(source, steps, seed)
    if steps is not None:
        raise ModelError("steps applies to a simulator. Of logged transitions, every row is used.")
    if isinstance(source, str | os.PathLike):
        return _of_log(read_table(Path(source), ModelError, **options))
    return _of_log(Table.of(source, "the log", ModelError))


def _of_log(table: Table) -> Rows:
    """Transitions that agree in every number are one outcome. No others are merged: that would hide risk."""
    folded = {name.strip().casefold(): name for name in table.columns}
    for name in folded.keys() & {"probability", "rate", "duration_shape"}:
        raise ModelError(
            f"{table.source} has a column {quote(name)}, but a log has one row for each transition that "
            "happened. Rename the column, or read a finished table with read_model."
        )
    terminated = table.flags(folded[END]) if END in folded else np.zeros(len(table), bool)
    ignored = {folded[name] for name in (*_FLAGS, "run", "episode") if name in folded}
    columns = {name: cells for name, cells in table.columns.items() if name not in ignored}
    log = rows_of_table(replace(table, columns=columns | {"probability": pd.Series(np.ones(len(table)))}))
    if log.forbidden is not None:  # what happened was not forbidden, so its infinite signal is refused
        log = replace(log, forbidden=None).with_column("probability", np.ones(len(table)))
    acting = [log.states[state] for state in np.unique(log.state).tolist()]  # a run may have begun in any of these
    log = with_ends(log, terminated, acting)

    keys = pd.DataFrame({"state": log.state, "action": log.action, "next_state": log.next_state, **log.numbers})
    choice = [name for name in ("stage", "state", "action") if name in keys]
    outcome = keys.groupby(list(keys), dropna=False).ngroup().to_numpy()
    _, first, seen = np.unique(outcome, return_index=True, return_counts=True)
    group = keys.groupby(choice, dropna=False).ngroup().to_numpy()
    sizes = np.bincount(group)
    samples = sizes[group[first]]
    numbers = {name: column[first] for name, column in log.numbers.items()} | {"probability": seen / samples}
    scarce = f"; {(sizes < FEW).sum():,} of {count(len(sizes), 'action')} had fewer than {FEW}" * int(sizes.min() < FEW)
    note = f"Estimated from {count(len(table), 'transition')}{scarce}. Values and bounds hold for the estimate only."
    rows = replace(
        log,
        state=log.state[first],
        action=log.action[first],
        next_state=log.next_state[first],
        numbers=numbers,
        place=lambda row: table.place(int(first[row])),
        cell=None,
        notes=(*log.notes, note),
    )
    return replace(rows, sampled=_counts(rows, seen, samples))


def _counts(rows: Rows, seen: Any, samples: Any) -> pd.DataFrame:
    states, actions = (np.fromiter(labels, object, len(labels)) for labels in (rows.states, rows.actions))
    labels = dict(zip(LABEL_COLUMNS, (states[rows.state], actions[rows.action], states[rows.next_state]), strict=True))
    numbers = {f"{name}_signal" if name in ("count", "samples") else name: x for name, x in rows.numbers.items()}
    return pd.DataFrame(labels | numbers | {"count": seen, "samples": samples})


def _of_simulator(source: Any, steps: float | None, seed: int) -> Rows:
    """Actions are taken at random. What the simulator hides could make any fixed order misleading."""
    steps = int(steps) if isinstance(steps, float) and steps.is_integer() else steps  # such as 1e6
    for name, value, least in (("steps", steps, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or value < least:
            raise ModelError(f"To sample a simulator, {name} must be a whole number from {least}, not {quote(value)}.")
    assert isinstance(steps, int | np.integer)
    steps = int(steps)
    limits.require("rows", steps, "The number of steps to sample")
    simulator, (random, own) = Checked(source), np.random.default_rng(seed).spawn(2)
    starts: Counter[Hashable] = Counter()
    log: list[dict[str, Any]] = []
    age = 0
    for draw in own.random(steps).tolist():
        if age == 0:
            starts[simulator.reset(random)] += 1
        state, actions = simulator.state, simulator.actions()
        action = actions[int(draw * len(actions))]
        step = simulator.step(action)
        for name in step.signals.keys() & {*RESERVED_COLUMNS, *_FLAGS, "run", "episode"}:
            raise ModelError(f"The simulator has a signal {quote(name)}, a name that a table keeps for itself.")
        log.append(
            {"state": state, "action": action, "next_state": step.next_state, "duration": step.duration}
            | {END: bool(step.terminated), **step.signals}
        )
        age = 0 if step.terminated or step.truncated else (age + 1) % _EPISODE
    kept = _without_loose_ends(log)
    acting = {row["state"] for row in kept}
    known = {state: times for state, times in starts.items() if state in acting}
    if not known:
        raise ModelError(f"In {count(steps, 'step')} no run ended or came back to a state. Take more steps.")
    names = dict.fromkeys(name for row in kept for name in row)
    columns = {name: [row.get(name) for row in kept] for name in names}
    if set(columns["duration"]) == {1}:
        del columns["duration"]
    total = sum(known.values())
    rows = _of_log(Table.of(columns, "the samples", ModelError))
    loose = f"Left out: {count(steps - len(kept), 'transition')} toward states whose own actions were never sampled."
    return replace(rows, start={x: times / total for x, times in known.items()}).noting(loose, len(kept) < steps)


def _without_loose_ends(log: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A run that is cut off may stop in a new state. The table cannot say what happens there."""
    leaving = Counter(row["state"] for row in log)
    entering: dict[Hashable, list[dict[str, Any]]] = {}
    for row in log:
        if not row[END]:
            entering.setdefault(row["next_state"], []).append(row)
    loose = [state for state in entering if not leaving[state]]
    for state in loose:  # grows as it goes
        for row in entering.get(state, ()):
            leaving[row["state"]] -= 1
            if not leaving[row["state"]]:
                loose.append(row["state"])
    return [row for row in log if row[END] or leaving[row["next_state"]]]
