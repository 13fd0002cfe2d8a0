"""Checking rows, and sorting them into a process."""

from dataclasses import dataclass, field, replace

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Flags, Floats, Integers, Offsets, offsets
from riskmdp.errors import ModelError
from riskmdp.labels import Labels
from riskmdp.model.process import Process
from riskmdp.model.rows import Rows
from riskmdp.numerics.tolerances import UNNOTICED
from riskmdp.text import count, option, printable, quote

ROUNDING = 1e-5  # probabilities that sum to within this of 1 are rescaled unasked


@dataclass(frozen=True)
class Assembly:
    """Everything that a model keeps of its rows. Columns are by outcome of the process."""

    source: str
    states: Labels
    actions: Labels
    process: Process
    signals: dict[str, Floats]
    duration: Floats | None  # mean holding times
    shape: Floats | None  # their gamma shapes; infinite where the time is fixed
    dead_ends: dict[int, str]  # each state without rows, and where it is first named
    remarks: dict[str, str]
    notes: tuple[str, ...]
    sure: dict[str, Floats] = field(default_factory=dict)  # by choice, where laws are shared: added to `signals`
    forbidding: dict[str, float] = field(default_factory=dict)  # by signal, the infinity that left actions out


def assemble(rows: Rows, *, rescale: bool) -> Assembly:
    limits.require("rows", len(rows.state), f"The number of rows in {printable(rows.source)}")
    _check_numbers(rows)
    weight = rows.weight
    rows = without_impossible_states(rows)
    states, actions = Labels(rows.states), Labels(rows.actions)
    states.refuse_collisions("state")
    actions.refuse_collisions("action")

    order, first, key, stages = _arrange(rows)
    mass = rows.numbers[weight][order]
    with np.errstate(over="ignore"):
        total = np.add.reduceat(np.where(np.isfinite(mass) & (mass >= 0), mass, np.nan), first)  # NaN: reported
    row = first if isinstance(order, slice) else np.minimum.reduceat(order, first)
    if rows.forbidden is not None:  # only now, so that an action forbidden at one stage hides its standing rows
        allowed = ~rows.forbidden[row]
        first, key, total, row = first[allowed], key[allowed], total[allowed], row[allowed]
    notes = _check_totals(rows, weight, total, row, rescale)
    rows.faults.settle()

    counts = np.add.reduceat(mass > 0, first, dtype=np.int64)
    if counts.sum() < len(mass):
        order, mass = np.flatnonzero(mass) if isinstance(order, slice) else order[mass > 0], mass[mass > 0]
    numbers = {
        name: np.require(column[order], requirements=("C", "W"))
        for name, column in rows.numbers.items()
        if name not in (weight, "stage")
    }
    probability = np.repeat(total, counts)
    duration, shape = (1 / probability, np.ones(len(mass))) if weight == "rate" else _holding_times(numbers)
    np.divide(mass, probability, out=probability)
    owner, action = np.divmod(key, len(actions))
    process = Process(
        len(states),
        offsets(np.bincount(owner, minlength=(len(stages) + 1) * len(states))),
        action.astype(np.int32),
        offsets(counts),
        np.require(rows.next_state[order], requirements=("C", "W")),
        probability,
        stages,
    )
    signals = {name: numbers[name] for name in rows.signals}
    return Assembly(
        rows.source,
        states,
        actions,
        process,
        signals,
        duration,
        shape,
        dead_ends(rows),
        dict(rows.remarks),
        rows.notes + notes,
        forbidding=dict(rows.forbidding),
    )


def _check_numbers(rows: Rows) -> None:
    """Report the bad cells."""
    numbers, source, weight = rows.numbers, printable(rows.source), rows.weight
    for clash in ("probability", "duration", "duration_shape"):
        if weight == "rate" and clash in numbers:
            raise ModelError(
                f"{source} has both 'rate' and {quote(clash)}. Rates set the probabilities and the holding "
                "times, so keep one, or rename 'rate' if it is a signal."
            )
    if "duration_shape" in numbers and "duration" not in numbers:
        raise ModelError(f"{source} has 'duration_shape' but no 'duration' column.")
    if not len(rows.state):
        raise ModelError(f"{source} has no rows.")
    if rows.forbidden is not None and rows.forbidden.all():
        raise ModelError(f"Every action of {source} has an infinite signal, which forbids it.")

    def refuse(name: str, bad: Flags, rule: str) -> None:
        rows.faults.add_rows(
            name, bad, lambda row: f"{rows.place(row)}: {quote(name)} is {rows.show(name, row)}; it must be {rule}."
        )

    refuse(weight, ~np.isfinite(numbers[weight]), "a finite number")
    refuse(weight, numbers[weight] < 0, "0 or more")
    possible = numbers[weight] > 0
    for name, column in numbers.items():
        if name == "stage":
            whole = (column >= 0) & (column == np.floor(column)) & (column < 2**31)
            refuse(name, ~whole & ~np.isnan(column), "a whole number from 0, or empty for every stage")
        elif name == "duration_shape":
            refuse(name, possible & (column <= 0), "above 0, or empty for a fixed duration")
        elif name != weight:
            refuse(name, possible & ~np.isfinite(column), "a finite number")
    if "duration" in numbers:
        refuse("duration", possible & (numbers["duration"] < 0), "0 or more")
    if any(isinstance(culprit, tuple) and culprit[0] == "stage" for culprit in rows.faults.found):
        rows.faults.settle()  # without their stages, the rows cannot be grouped


def without_impossible_states(rows: Rows) -> Rows:
    """Forget the states that only rows of probability 0 name."""
    possible = rows.numbers[rows.weight] != 0
    if possible.all():
        return rows
    keep = np.ones(len(rows.states), bool)
    keep[rows.next_state[~possible]] = False
    keep[rows.state] = keep[rows.next_state[possible]] = True
    if keep.all():
        return rows
    position = np.maximum(np.cumsum(keep, dtype=np.int32) - 1, 0)
    states = [state for state, kept in zip(rows.states, keep, strict=True) if kept]
    return replace(rows, states=states, state=position[rows.state], next_state=position[rows.next_state])


def _arrange(rows: Rows) -> tuple[Offsets | slice, Offsets, Offsets, Offsets]:
    """The rows' canonical order; where each choice starts in it, and its (layer, state, action) key; the stages named.

    For rows that are in order already, it is a slice, so that no column is copied.
    """
    width = len(rows.states) * len(rows.actions)
    key = rows.state.astype(np.int64) * len(rows.actions) + rows.action
    order: Offsets | slice = slice(None)
    stages = np.zeros(0, np.int64)
    if "stage" in rows.numbers:
        order, key, stages = _into_layers(rows, key, width)
    target = rows.next_state[order]
    if not ((key[1:] > key[:-1]) | ((key[1:] == key[:-1]) & (target[1:] > target[:-1]))).all():
        order, key = _sorted(rows, np.arange(len(rows.state))[order], key)
    first = np.flatnonzero(np.append(True, key[1:] != key[:-1]))
    return order, first, key[first], stages


def _sorted(rows: Rows, order: Offsets, key: Offsets) -> tuple[Offsets, Offsets]:
    """By key, then by next state, then by the numbers."""
    rank = key if (int(key.max()) + 1) * len(rows.states) < 2**63 else np.unique(key, return_inverse=True)[1]
    full = rank * len(rows.states) + rows.next_state[order]
    by_key = np.argsort(full, kind="stable")
    order, key, full = order[by_key], key[by_key], full[by_key]
    same = np.diff(full) == 0
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    ties: list[Floats | Integers] = [rows.numbers[name][order[tied]] for name in sorted(rows.numbers)]
    ties.append(full[tied])
    order[tied] = order[tied][np.lexsort(ties)]
    return order, key


def _into_layers(rows: Rows, key: Offsets, width: int) -> tuple[Offsets, Offsets, Offsets]:
    """Rows without a stage hold at every stage where their state and action have none of their own."""
    stage = rows.numbers["stage"]
    dated, standing = np.flatnonzero(~np.isnan(stage)), np.flatnonzero(np.isnan(stage))
    stages, layer = np.unique(stage[dated].astype(np.int64), return_inverse=True)
    layers, source = len(stages) + 1, printable(rows.source)
    limits.require("stage_states", layers * len(rows.states), f"Stages × states in {source}")
    limits.require("rows", len(dated) + layers * len(standing), f"The number of rows in {source}, over all stages,")
    dated_key = layer * width + key[dated]
    standing_key = (np.arange(layers)[:, None] * width + key[standing]).ravel()
    holds = ~np.isin(standing_key, dated_key)
    order = np.concatenate([dated, np.tile(standing, layers)[holds]])
    return order, np.concatenate([dated_key, standing_key[holds]]), stages


def _check_totals(rows: Rows, weight: str, total: Floats, row: Integers, rescale: bool) -> tuple[str, ...]:
    """Refuse a choice whose probabilities do not sum to 1. Returns the note on those to be rescaled."""
    miss = np.abs(total - 1) if weight == "probability" else np.zeros(len(total))
    empty = (total < 1e-300) | np.isinf(total)  # a rate so small has no finite holding time
    bad = empty if rescale else empty | (miss > ROUNDING + UNNOTICED)
    for choice in np.flatnonzero(bad)[row[bad].argsort()][: rows.faults.most]:
        where = f"{rows.place(int(row[choice]))}: the {'rates' if weight == 'rate' else 'probabilities'}"
        advice = (
            ". Leave those rows out, or give the action an outcome."
            if empty[choice]
            else f", not 1. Correct them, or have them rescaled with {option('rescale', True)}."
        )
        rows.faults.add(f"{where} of {rows.choice(row[choice])} sum to {total[choice]:.10g}{advice}")
    if miss.max() <= UNNOTICED:
        return ()
    rescaled = count(int((miss > UNNOTICED).sum()), "action")
    return (f"The probabilities of {rescaled} missed 1 by up to {miss.max():.2g}, and were rescaled.",)


def _holding_times(numbers: dict[str, Floats]) -> tuple[Floats | None, Floats | None]:
    if "duration" not in numbers:
        return None, None
    shape = numbers.get("duration_shape", np.full(len(numbers["duration"]), np.inf))
    return numbers["duration"], np.where(np.isnan(shape), np.inf, shape)


def dead_ends(rows: Rows) -> dict[int, str]:
    """Each state without rows that the source does not declare an end, and where it is first named."""
    allowed = slice(None) if rows.forbidden is None else ~rows.forbidden
    rowless = np.bincount(rows.state[allowed], minlength=len(rows.states)) == 0
    if rows.ends:
        rowless[Labels(rows.ends).positions_in(Labels(rows.states))] = False
    if not rowless.any():
        return {}
    leading = np.flatnonzero(rowless[rows.next_state])
    states, first = np.unique(rows.next_state[leading], return_index=True)
    places = {int(state): rows.place(int(row)) for state, row in zip(states, leading[first], strict=True)}
    for row in np.flatnonzero(rowless[rows.state]).tolist():
        places[int(rows.state[row])] = f"{rows.place(row)} (an infinite signal forbids every action of this state)"
    return {int(state): places.get(int(state), printable(rows.source)) for state in np.flatnonzero(rowless)}
