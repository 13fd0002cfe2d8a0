"""Checking rows, and sorting them into a process."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Flags, Floats, Integers, Offsets, offsets
from riskmdp.errors import ModelError, ProblemError, RowError
from riskmdp.formats.headings import matching
from riskmdp.labels import Labels
from riskmdp.model.process import Process
from riskmdp.model.rows import Preamble, Rows
from riskmdp.numerics.tolerances import CHANCE_SUM, LEAST_MASS, UNNOTICED
from riskmdp.text import count, near_miss, option, quote, suggestion


@dataclass(frozen=True, eq=False, kw_only=True)
class Assembly(Preamble):
    """Everything that a model keeps of its rows."""

    states: Labels
    actions: Labels  # of all states
    process: Process
    drawn: dict[str, Floats]  # each signal, by outcome
    sure: dict[str, Floats] = field(default_factory=dict)  # by choice, where laws are shared: added to `drawn`
    duration: Floats | None = None  # by outcome, the mean holding time; None where every step takes one unit
    shape: Floats | None = None  # its gamma shape, infinite where the time is fixed; None likewise
    dead_ends: dict[int, str]  # each state without rows, and where it is first named

    def heading(self, name: str) -> str:
        """The column that `name` spells. Headings match in any case, with spaces for underscores."""
        return name if name in self.drawn else matching(name, (*self.drawn, *self.remarks, "duration"))

    def amounts(self, name: str) -> tuple[Floats | None, Floats]:
        """A signal's sure part by choice, if it has one, and its drawn part by outcome."""
        name = self.heading(name)
        if name in self.drawn:
            return self.sure.get(name), self.drawn[name]
        if name == "duration" and self.duration is not None:
            return None, self.duration
        if name in self.remarks:
            raise RowError(self.remarks[name])
        raise ProblemError(f"{self.source} has no signal column {quote(name)}.{suggestion(name, self.drawn)}")

    def extremes(self, name: str) -> tuple[float, float]:
        """The least and the greatest value of a signal."""
        sure, drawn = self.amounts(name)
        law, start = self.process.law_of(np.arange(len(self.process.action))), self.process.law_start[:-1]
        added = 0.0 if sure is None else sure
        with np.errstate(over="ignore"):
            low, high = (pick.reduceat(drawn, start)[law] + added for pick in (np.minimum, np.maximum))
        return float(low.min()), float(high.max())


def assemble(rows: Rows, *, rescale: bool) -> Assembly:
    limits.require("rows", len(rows.state), f"The number of rows in {rows.source}")
    _check_numbers(rows)
    weight = rows.weight
    rows = without_impossible_states(rows)
    states, actions = Labels(rows.states), Labels(rows.actions)
    states.refuse_collisions("state")
    actions.refuse_collisions("action")

    order, first, key, stages = _arrange(rows)
    mass = rows.numbers[weight][order]
    if rows.faults.found:  # a weight that is at fault is not blamed again for its sum
        mass = np.where(np.isfinite(mass) & (mass >= 0), mass, np.nan)
    with np.errstate(over="ignore"):
        total = np.add.reduceat(mass, first)
    row = first if isinstance(order, slice) else np.minimum.reduceat(order, first)
    if rows.forbidden is not None:  # only now, so that an action forbidden at one stage hides its standing rows
        allowed = ~rows.forbidden[row]
        first, key, total, row = first[allowed], key[allowed], total[allowed], row[allowed]
    rows = _with_totals_checked(rows, total, row, rescale)
    rows.faults.settle()

    if mass.all():
        counts = np.diff(first, append=len(mass))
    else:
        counts = np.add.reduceat(mass > 0, first, dtype=np.int64)
        order, mass = np.flatnonzero(mass) if isinstance(order, slice) else order[mass > 0], mass[mass > 0]
    numbers = {
        name: np.require(column[order], requirements=("C", "W"))
        for name, column in rows.numbers.items()
        if name not in (weight, "stage")
    }
    probability = np.repeat(total, counts)
    duration, shape = (1 / probability, np.ones(len(mass))) if weight == "rate" else holding_times(numbers, rows.source)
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
    return Assembly(
        **{each.name: getattr(rows, each.name) for each in fields(Preamble)},
        states=states,
        actions=actions,
        process=process,
        drawn={name: numbers[name] for name in rows.signals},
        duration=duration,
        shape=shape,
        dead_ends=dead_ends(rows, row),
    )


def _check_numbers(rows: Rows) -> None:
    """Report the bad cells."""
    numbers, source, weight = rows.numbers, rows.source, rows.weight
    for clash in ("probability", "duration", "duration_shape"):
        if weight == "rate" and clash in numbers:
            raise ModelError(
                f"{source} has both 'rate' and {quote(clash)}. Rates set the probabilities and the holding "
                "times, so keep one, or rename 'rate' if it is a signal."
            )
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
    if (possible := rows.possible).all():
        return rows
    keep = np.ones(len(rows.states), bool)
    keep[rows.next_state[~possible]] = False
    keep[rows.state] = keep[rows.next_state[possible]] = True
    return rows if keep.all() else rows.keeping(keep)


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
    layers, source = len(stages) + 1, rows.source
    limits.require("stage_states", layers * len(rows.states), f"Stages × states in {source}")
    limits.require("rows", len(dated) + layers * len(standing), f"The number of rows in {source}, over all stages,")
    dated_key = layer * width + key[dated]
    standing_key = (np.arange(layers)[:, None] * width + key[standing]).ravel()
    holds = ~np.isin(standing_key, dated_key)
    order = np.concatenate([dated, np.tile(standing, layers)[holds]])
    return order, np.concatenate([dated_key, standing_key[holds]]), stages


def _with_totals_checked(rows: Rows, total: Floats, row: Integers, rescale: bool) -> Rows:
    """Refuse a choice whose probabilities do not sum to 1, and note those that are to be rescaled."""
    weights = "rates" if rows.weight == "rate" else "probabilities"
    miss = np.abs(total - 1) if rows.weight == "probability" else np.zeros(len(total))
    empty = (total < LEAST_MASS) | np.isinf(total)
    bad = empty if rescale else empty | (miss > CHANCE_SUM + UNNOTICED)
    for choice in np.flatnonzero(bad)[row[bad].argsort()][: rows.faults.most]:
        where = f"{rows.place(int(row[choice]))}: the {weights} of {rows.choice(row[choice])}"
        advice = (
            ". Leave those rows out, or give the action an outcome."
            if empty[choice]
            else f", not 1. Correct them, or have them rescaled with {option('rescale', True)}."
        )
        rows.faults.add(f"{where} sum to {total[choice]:.10g}{advice}")
    rescaled = int((miss > UNNOTICED).sum())
    note = f"The probabilities of {count(rescaled, 'action')} missed 1 by up to {miss.max():.2g}, and were rescaled."
    return rows.noting(note, rescaled > 0)


def holding_times(columns: Mapping[str, Floats], source: str) -> tuple[Floats | None, Floats | None]:
    """Their means and shapes. One that is given no shape is fixed."""
    duration, shape = columns.get("duration"), columns.get("duration_shape")
    if duration is None and shape is not None:
        raise ModelError(f"In {source}, there is a 'duration_shape' but no 'duration'.")
    if duration is None:
        return None, None
    return duration, np.full(len(duration), np.inf) if shape is None else np.where(shape > 0, shape, np.inf)


def dead_ends(rows: Rows, allowed: Integers | Flags) -> dict[int, str]:
    """Each state with none of the `allowed` rows that is not declared absorbing, and where it is first named."""
    rowless = np.ones(len(rows.states), bool)
    rowless[rows.state[allowed]] = False
    if rows.absorbing:
        rowless[Labels(rows.absorbing).positions_in(Labels(rows.states))] = False
    if not rowless.any():
        return {}
    leading = np.flatnonzero(rowless[rows.next_state])
    states, first = np.unique(rows.next_state[leading], return_index=True)
    places = {int(state): rows.place(int(row)) for state, row in zip(states, leading[first], strict=True)}
    for row in np.flatnonzero(rowless[rows.state]).tolist():
        places[int(rows.state[row])] = f"{rows.place(row)} (an infinite signal forbids every action of this state)"
    return {int(state): places.get(int(state), rows.source) for state in np.flatnonzero(rowless)}


def dead_end_fault(states: Sequence[Hashable], places: Mapping[int, str], state: int) -> str:
    """`places` is from `dead_ends`."""
    hint = near_miss(states[state], (label for position, label in enumerate(states) if position not in places))
    return (
        f"{places[state]}: the next state {quote(states[state])} has no rows of its own.{hint} "
        f"If the process ends there, name it in {option('absorbing')}."
    )
