"""What can be said of a model without solving it."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp.arrays import Integers
from riskmdp.model.assembly import dead_end_fault, dead_ends, without_impossible_states
from riskmdp.model.model import Model
from riskmdp.model.rows import Rows, Start
from riskmdp.text import count, listing, printable

_MOST_CLASSES = 5


@dataclass(frozen=True)
class Description:
    source: str
    reading: str
    states: int
    actions: int
    outcomes: int
    stages: list[int]  # those with rows of their own
    signals: dict[str, tuple[float, float]]  # the least and the greatest value
    initial: list[str]
    unreachable: list[str]  # from the start; with no start, the states that no other leads to
    absorbing: list[str]  # named so, or left by no action
    recurrent_classes: list[list[str]]  # no action leaves one, and within it each state can reach each other
    state_sets: dict[str, int]  # the size of each
    notes: tuple[str, ...]

    def __str__(self) -> str:
        sizes = [count(self.states, "state"), count(self.actions, "action"), count(self.outcomes, "outcome")]
        classes = [_states(members) for members in self.recurrent_classes[:_MOST_CLASSES]]
        since = "" if self.initial or not self.unreachable else " (from any other state; no start is given)"
        entries = {
            "Model": [self.source],
            "Read as": [self.reading],
            "Size": [", ".join(sizes + [f"rows for {count(len(self.stages), 'stage')}"] * bool(self.stages))],
            "Signals": [f"{printable(name)}: {low:.10g} to {high:.10g}" for name, (low, high) in self.signals.items()],
            "Sets": [f"{printable(name)}: {count(size, 'state')}" for name, size in self.state_sets.items()],
            "Start": [listing(self.initial)] * bool(self.initial),
            "Unreachable": [_states(self.unreachable) + since],
            "Absorbing": [_states(self.absorbing)],
            "Recurrent": [f"{len(self.recurrent_classes):,} closed class{'es' * (len(classes) != 1)}", *classes],
            "Note": list(self.notes),
        }
        return "\n".join(
            f"{'' if position else title:<12}{line}"
            for title, lines in entries.items()
            for position, line in enumerate(lines)
        )


def describe(model: Model, initial: Start | None, absorbing: Iterable[Hashable]) -> Description:
    """The graph is that of every action at every stage."""
    process, size = model.process, len(model.states)
    ends, starts = model.absorbing_with(absorbing), model.starts(initial)
    law = process.law_of(np.arange(len(process.action)))
    shape = len(process.law_start) - 1, size
    leads = sparse.csr_array((np.ones(len(process.next_state), bool), process.next_state, process.law_start), shape)
    source, target = (sparse.csr_array((np.ones(len(law), bool), (process.owner, law)), shape[::-1]) @ leads).nonzero()
    moves = (source != target) & ~ends[source]
    source, target = source[moves], target[moves]
    graph = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))
    if starts:
        reached = np.isfinite(csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True))
    else:
        reached = np.bincount(target, minlength=size) > 0
    group = csgraph.connected_components(graph, connection="strong")[1]
    classes: dict[int, list[str]] = {}
    for state in np.flatnonzero(~np.isin(group, group[source[group[source] != group[target]]])).tolist():
        classes.setdefault(int(group[state]), []).append(str(model.states[state]))

    def named(states: Integers) -> list[str]:
        return [str(model.states[state]) for state in states.tolist()]

    signals = (*model.signals, *["duration"] * (model.duration is not None))
    return Description(
        model.source,
        f"built by {model.recipe}" if model.recipe else model.reading,
        size,
        len(model.actions),
        process.rows,
        process.stages.tolist(),
        {name: model.extremes(name) for name in signals},
        named(np.array(starts, np.int64)),
        named(np.flatnonzero(~reached)) if size > 1 else [],
        named(np.flatnonzero(np.bincount(source, minlength=size) == 0)),
        list(classes.values()),
        {name: len(states) for name, states in model.state_sets.items()},
        model.notes,
    )


def report_dead_ends(rows: Rows, absorbing: Iterable[Hashable]) -> None:
    """One fault for each state that has no rows and is not named as absorbing. The rows need not be sound."""
    rows, named = without_impossible_states(rows), {str(name) for name in absorbing}
    excused = {"", *named, *(state for name in named for state in rows.state_sets.get(name, ()))}
    allowed = np.ones(len(rows.state), bool) if rows.forbidden is None else ~rows.forbidden
    for state in (places := dead_ends(rows, allowed)):
        if rows.states[state] not in excused:
            rows.faults.add(dead_end_fault(rows.states, places, state))


def _states(labels: list[str]) -> str:
    return f"{count(len(labels), 'state')}: {listing(labels)}" if labels else "none"
