"""One model, with more or less of its repetition shared. Each form has the same labels, choices and rows."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from riskmdp import clock, limits
from riskmdp.arrays import Floats, Offsets, members, offsets
from riskmdp.model.assembly import Assembly
from riskmdp.model.process import Process

_Parts = TypeVar("_Parts", bound=Assembly)


def spelled_out(parts: _Parts) -> _Parts:
    """With a plain process: a row for each outcome of each choice at each stage."""
    process = parts.process
    limits.require("rows", process.rows, f"The table of outcomes of {parts.source}, which this needs in full,")
    clock.check(clock.AN_OUTCOME * process.rows)
    layers = [*process.stages.tolist(), process.settled]
    choices = [np.arange(*process.choices(stage)[[0, -1]]) for stage in layers]
    choice = np.concatenate(choices)
    outcome, start = process.outcomes_of(choice)
    cuts = start[offsets(np.array([len(each) for each in choices]))[1:-1]]
    plain = Process(
        process.size,
        offsets(np.concatenate([np.diff(process.choices(stage)) for stage in layers])),
        process.action[choice],
        start,
        process.next_state[outcome],
        np.concatenate([process.chances(*layer) for layer in zip(layers, np.split(outcome, cuts), strict=True)]),
        process.stages,
    )
    return _copied(parts, plain, outcome, {name: sure[choice] for name, sure in parts.sure.items()})


def with_drawn(parts: _Parts, names: Iterable[str]) -> _Parts:
    """With no sure part in these signals: a law is copied for each set of sure values that it is used with."""
    process, sharing = parts.process, parts.process.sharing
    moved = {name: parts.sure[name] for name in names if name in parts.sure}
    if not (moved and sharing):
        return parts
    law = sharing.law.astype(np.int64)
    for sure in moved.values():
        values, rank = np.unique(sure, return_inverse=True)
        _, example, law = np.unique(law * len(values) + rank, return_index=True, return_inverse=True)
    source = sharing.law[example]
    what = f"The number of outcomes of {parts.source}, once those with different sure parts are kept apart,"
    limits.require("rows", int(process.widths[example].sum()), what)
    outcome, start = members(process.law_start, source)
    sharing = replace(
        sharing,
        law=law.astype(np.int32),
        first_law=np.searchsorted(source, sharing.first_law),
        draw=None if sharing.draw is None else sharing.draw[outcome],
    )
    next_state, probability = process.next_state[outcome], process.probability[outcome]
    finer = replace(process, law_start=start, next_state=next_state, probability=probability, sharing=sharing)
    return _copied(parts, finer, outcome, {name: sure[example] for name, sure in moved.items()})


def _copied(parts: _Parts, process: Process, outcome: Offsets, moved: dict[str, Floats]) -> _Parts:
    """On a process whose outcomes are copies of these. `moved` holds sure parts, by law, that join the drawn ones."""
    signals = {name: drawn[outcome] for name, drawn in parts.drawn.items()}
    for name, sure in moved.items():
        signals[name] += np.repeat(sure, np.diff(process.law_start))
    duration, shape = (None if column is None else column[outcome] for column in (parts.duration, parts.shape))
    left = {name: sure for name, sure in parts.sure.items() if name not in moved}
    return replace(parts, process=process, drawn=signals, sure=left, duration=duration, shape=shape)
