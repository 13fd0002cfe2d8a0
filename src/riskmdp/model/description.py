"""What can be said of a model without solving it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp.arrays import Flags, Integers
from riskmdp.formats.faults import Faults
from riskmdp.model.assembly import dead_ends, without_impossible_states
from riskmdp.model.model import Model, Start
from riskmdp.model.reading import Source
from riskmdp.text import count, listing, nearest, printable, quote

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


def describe(model: Model, reading: str, initial: Start | None, absorbing: Iterable[Hashable]) -> Description:
    """The graph is that of every action at every stage."""
    process, size = model.process, len(model.states)
    ends, starts = absorbing_states(model, absorbing), start_states(model, initial)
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

    def extremes(name: str) -> tuple[float, float]:
        sure, drawn = model.amounts(name)
        low, high = (pick.reduceat(drawn, process.law_start[:-1])[law] for pick in (np.minimum, np.maximum))
        added = 0.0 if sure is None else sure
        return float((low + added).min()), float((high + added).max())

    return Description(
        model.source,
        reading,
        size,
        len(model.actions),
        process.rows,
        process.stages.tolist(),
        {name: extremes(name) for name in (*model.signals, *["duration"] * (model.duration is not None))},
        named(np.array(starts, np.int64)),
        named(np.flatnonzero(~reached)) if size > 1 else [],
        named(np.flatnonzero(np.bincount(source, minlength=size) == 0)),
        list(classes.values()),
        {name: len(states) for name, states in model.state_sets.items()},
        model.notes,
    )


def absorbing_states(model: Model, named: Iterable[Hashable]) -> Flags:
    """(states,): the model's own ends, and those that are named."""
    ends = np.zeros(len(model.states), bool)
    for state in (*model.absorbing, *named):
        ends[model.locate(state, "absorbing")] = True
    return ends


def start_states(model: Model, initial: Start | None) -> list[int]:
    """The positions of the states in which the process may start."""
    initial = model.initial if initial is None else initial
    chances = initial if isinstance(initial, Mapping) else {} if initial is None else {initial: 1.0}
    return sorted({at for state, chance in chances.items() if chance for at in model.locate(state, "initial")})


def report_dead_ends(source: Source, absorbing: Iterable[Hashable], faults: Faults) -> None:
    """One fault for each state that has no rows and is not named as absorbing. The rows need not be sound."""
    rows, named = without_impossible_states(source.rows), {str(name) for name in absorbing}
    named |= {state for name in named for state in source.state_sets.get(name, ())}
    ends = dead_ends(rows)
    acting = [state for position, state in enumerate(rows.states) if position not in ends]
    for position, place in ends.items():
        if (state := rows.states[position]) not in named and state != "":
            near = nearest(state, acting)
            hint = f" Did you mean {quote(near)}?" if near else ""
            faults.add(f"{place}: state {quote(state)} has no rows.{hint} If the process ends there, use --absorbing.")


def _states(labels: list[str]) -> str:
    return f"{count(len(labels), 'state')}: {listing(labels)}" if labels else "none"
