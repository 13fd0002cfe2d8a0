"""Where a process without stages can go, and where it can stay for ever."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp.arrays import Flags, Floats, Indices, Integers, Offsets, members, offsets, owners
from riskmdp.model.process import Process


def sources(process: Process) -> Indices:
    """(outcomes,): the state that each outcome leaves."""
    return np.repeat(process.owner, np.diff(process.outcome_start))


def graph(process: Process, choice: Integers | None = None) -> sparse.csr_array:
    """States × states: the chances under these choices, which are in order of state. By default, all."""
    if choice is None:
        start, target, chance = process.outcome_start[process.choice_start], process.next_state, process.probability
    else:
        outcome, packed = members(process.outcome_start, choice)
        start = packed[offsets(np.bincount(process.owner[choice], minlength=process.size))]
        target, chance = process.next_state[outcome], process.probability[outcome]
    matrix = sparse.csr_array((chance, target, start.astype(np.int32)), shape=(process.size,) * 2, copy=True)
    matrix.sum_duplicates()
    return matrix


def part(process: Process, states: Integers, choice: Integers) -> tuple[Process, Offsets]:
    """The process of these states and choices, none of which leads elsewhere; and the outcomes kept.

    The choices are grouped by state, in the order of `states`.
    """
    position = np.zeros(process.size, np.int32)
    position[states] = np.arange(len(states))
    outcome, start = members(process.outcome_start, choice)
    choice_start = offsets(np.bincount(position[process.owner[choice]], minlength=len(states)))
    target, chance = position[process.next_state[outcome]], process.probability[outcome]
    return Process(len(states), choice_start, process.action[choice], start, target, chance), outcome


def distances(arrows: sparse.csr_array, origins: Flags) -> Floats:
    """The least number of arrows from any of the origins to each state; infinite where there is no way."""
    return np.asarray(csgraph.dijkstra(arrows, indices=np.flatnonzero(origins), unweighted=True, min_only=True))


def end_components(process: Process) -> tuple[Indices, Flags]:
    """The largest sets that some policy never leaves, and visits all of: for a chain, its recurrent classes.

    Returns each state's component, numbered from 0, or −1; and the choices that stay within theirs.
    """
    staying, source = np.ones(len(process.action), bool), sources(process)
    while True:
        arrows = graph(process, None if staying.all() else np.flatnonzero(staying))
        _, label = csgraph.connected_components(arrows, connection="strong")
        leaving = np.logical_or.reduceat(label[source] != label[process.next_state], process.outcome_start[:-1])
        if not (leaving & staying).any():
            break
        staying = _without_dead_ends(process, staying & ~leaving)
    inside = np.logical_or.reduceat(staying, process.choice_start[:-1])
    component = np.full(process.size, -1, np.int32)
    component[inside] = np.unique(label[inside], return_inverse=True)[1]
    return component, staying


def _without_dead_ends(process: Process, staying: Flags) -> Flags:
    """Drop each choice that can lead to a state with none left, and so on."""
    left = np.bincount(process.owner[staying], minlength=process.size)
    arriving = owners(process.outcome_start)[np.argsort(process.next_state, kind="stable")]
    arrivals = offsets(np.bincount(process.next_state, minlength=process.size))
    dead: Integers = np.flatnonzero(left == 0)
    while len(dead):
        choice = arriving[members(arrivals, dead)[0]]
        choice = np.unique(choice[staying[choice]])
        staying[choice] = False
        np.subtract.at(left, process.owner[choice], 1)
        dead = np.unique(process.owner[choice][left[process.owner[choice]] == 0])
    return staying


def instant_cycle(size: int, source: Integers, target: Integers) -> list[int]:
    """The positions of some arrows that form a cycle, in order; none if the arrows have no cycle."""
    arrows = sparse.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))
    _, label = csgraph.connected_components(arrows, connection="strong")
    onward = {int(source[arrow]): arrow for arrow in np.flatnonzero(label[source] == label[target]).tolist()}
    if not onward:
        return []
    state, walked = next(iter(onward)), dict[int, int]()
    while state not in walked:
        walked[state] = len(walked)
        state = int(target[onward[state]])
    return [onward[each] for each in list(walked)[walked[state] :]]
