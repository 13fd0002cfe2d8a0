"""Where a process can go, and where it can stay for ever."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp import clock
from riskmdp.arrays import Flags, Floats, Indices, Integers, Offsets, members, offsets, owners
from riskmdp.kernels.backup import Laws, amounts_by_law, select_least
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.endless import cascade, gather
from riskmdp.model.process import Process


@dataclass(frozen=True, eq=False)
class Graph:
    """One stage that repeats for ever: states own choices, a choice has a law, and laws own outcomes.

    In a *chain* each state has one choice. A run that takes a choice without outcomes stops there.
    """

    choice_start: Offsets  # (states + 1,); every state has a choice
    start: Offsets  # (laws + 1,)
    target: Indices  # (outcomes,)
    probability: Floats  # (outcomes,)
    law: Indices | None = None  # (choices,); None where choice c has law c

    @classmethod
    def of(cls, process: Process, stage: int | None = None) -> "Graph":
        """One stage, with its choices and outcomes numbered from 0. By default, the one that holds in the end."""
        now = process.at(process.settled if stage is None else stage)
        return cls(
            now.choice_start, now.law_start, now.next_state, now.probability, now.law if process.sharing else None
        )

    @classmethod
    def chain(cls, start: Offsets, target: Indices, probability: Floats) -> "Graph":
        return cls(np.arange(len(start)), start, target, probability)

    @property
    def size(self) -> int:
        return len(self.choice_start) - 1

    @property
    def laws(self) -> Laws:
        return Laws(self.start, self.target, self.probability)

    @cached_property
    def owner(self) -> Indices:
        """(choices,): the state of each."""
        return owners(self.choice_start).astype(np.int32)

    @cached_property
    def choice(self) -> Offsets:
        """(outcomes,): the choice of each, where no law is shared."""
        assert self.law is None
        return owners(self.start)

    @cached_property
    def source(self) -> Indices:
        """(outcomes,): the state that each leaves, likewise."""
        assert self.law is None
        return np.repeat(self.owner, np.diff(self.start))

    @cached_property
    def likeliest(self) -> Indices:
        """(laws,): the state that the likeliest outcome of each leads to."""
        return self.target[Graph(self.start, self.start, self.target, self.probability).least(-self.probability)[1]]

    # From outcomes to choices, and from choices to states.

    def by_choice(self, by_law: Floats) -> Floats:
        return by_law if self.law is None else by_law[self.law]

    def mean(self, amounts: Floats) -> Floats:
        """(choices,): the mean over each one's outcomes, of which it must have some."""
        return self.by_choice(amounts_by_law(self.start, self.probability, amounts, True))

    def total(self, amounts: Floats) -> Floats:
        """(choices,): the sum over each one's outcomes."""
        return np.bincount(self.choice, amounts, len(self.owner)).astype(np.float64, copy=False)

    def having(self, outcomes: Flags) -> Flags:
        """The choices with one of these outcomes."""
        return np.bincount(self.choice[outcomes], minlength=len(self.owner)) > 0

    def owning(self, choices: Flags) -> Flags:
        """The states with one of these choices."""
        return np.bincount(self.owner[choices], minlength=self.size) > 0

    def least(self, by_choice: Floats) -> tuple[Floats, Offsets]:
        """Each state's least entry, and its first choice that has it."""
        return select_least(self.choice_start, by_choice)

    def pushed(self, mass: Floats) -> Floats:
        """Of a chain: the mass in each state, one step later."""
        return np.bincount(self.target, self.probability * mass[self.source], self.size).astype(np.float64, copy=False)

    # Other graphs.

    def outcomes(self, choices: Integers) -> tuple[Offsets, Offsets]:
        """Those of these choices, in order, and where each choice starts in that list."""
        return members(self.start, choices if self.law is None else self.law[choices])

    def taking(self, choices: Offsets, earlier: "tuple[Offsets, Graph] | None" = None) -> "Graph":
        """The chain of one choice in each state. It may overwrite an `earlier` one, given with its choices."""
        law = choices if self.law is None else self.law[choices].astype(np.int64)
        states = np.arange(self.size) if earlier is None else np.flatnonzero(choices != earlier[0])
        widths = self.start[law[states] + 1] - self.start[law[states]]
        if earlier is None:
            chain = Graph.chain(offsets(widths), np.empty(widths.sum(), np.int32), np.empty(widths.sum()))
        elif np.array_equal(widths, earlier[1].start[states + 1] - earlier[1].start[states]):
            chain = Graph(earlier[1].choice_start, earlier[1].start, earlier[1].target, earlier[1].probability)
        else:
            return self.taking(choices)
        spread(partial(gather, self.laws, law, states, chain.laws), 0, len(states), widths.sum() / 2)
        return chain

    def part(self, states: Integers, choices: Integers) -> tuple["Graph", Offsets]:
        """These states, and these choices in their order, none of which leads elsewhere; and the outcomes kept."""
        position = np.zeros(self.size, np.int32)
        position[states] = np.arange(len(states))
        laws, law = (choices, None) if self.law is None else np.unique(self.law[choices], return_inverse=True)
        outcome, start = members(self.start, laws)
        choice_start = offsets(np.bincount(position[self.owner[choices]], minlength=len(states)))
        arrays = start, position[self.target[outcome]], self.probability[outcome]
        return Graph(choice_start, *arrays, None if law is None else law.astype(np.int32)), outcome

    def only(self, states: Flags) -> tuple["Graph", Flags]:
        """The chain that stops at every other state, and which outcomes it keeps."""
        kept = states[self.source]
        return Graph.chain(offsets(np.diff(self.start) * states), self.target[kept], self.probability[kept]), kept

    @cached_property
    def unshared(self) -> "Graph":
        """The same ways, where each shared law is a further state that its choices lead to."""
        if self.law is None:
            return self
        choices, laws = len(self.law), len(self.start) - 1
        return Graph(
            np.append(self.choice_start, choices + 1 + np.arange(laws)),
            np.append(np.arange(choices), choices + self.start),
            np.append(self.size + self.law, self.target),
            np.append(np.ones(choices), self.probability),
        )

    def moves(self, weights: Floats | None = None) -> sparse.csr_array:
        """States × states: the chances, or these weights, of the outcomes that lead to another state."""
        weights = self.probability if weights is None else weights
        away = (self.source != self.target) & (weights > 0)
        return sparse.csr_array((weights[away], (self.source[away], self.target[away])), shape=(self.size,) * 2)

    # Reachability. `allowed` marks choices, and is all of them by default.

    def reached(self, first: Flags, allowed: Flags | None = None) -> Flags:
        """These states, and those that they have a way to."""
        return np.isfinite(self._distances(first, allowed, backwards=False)[: self.size])

    def reaching(self, goals: Flags, allowed: Flags | None = None) -> Flags:
        """The goals, and the states with a way to one."""
        return np.isfinite(self._distances(goals, allowed, backwards=True)[: self.size])

    def steps_from(self, first: Flags) -> Floats:
        """By state of a chain, the fewest steps from one of these; infinite where there is no way."""
        return self._distances(first, None, backwards=False)

    def depth(self, goals: Flags) -> float:
        """The most steps that any state needs, at best, to reach a goal."""
        return float(self._distances(goals, None, backwards=True).max())

    def least_within_reach(self, amounts: Floats) -> Floats:
        """By state, the least of the amounts of the states that it has a way to, itself included."""
        (levels, rank), size = np.unique(amounts, return_inverse=True), self.size
        source, target = np.append(self.target, np.full(size, size)), np.concatenate([self.source, np.arange(size)])
        back = _arrows(size + 1, source, target)  # with a further state that leads to all
        back.data[:] = 1
        back.data[-size:] += rank * (size + 1.0)  # one rank outweighs any number of steps
        return np.asarray(levels[(csgraph.dijkstra(back, indices=[size])[0, :size] // (size + 1)).astype(np.int64)])

    def toward(self, goals: Flags, allowed: Flags | None = None) -> tuple[Offsets, Flags]:
        """Each state's allowed choice that is likeliest to bring a goal nearer, and whether one can be reached."""
        distance, plain = self._distances(goals, allowed, backwards=True), self.unshared
        progress = plain.total(plain.probability * (distance[plain.target] < distance[plain.source]))
        if self.law is not None:
            progress = progress[: len(self.law)] * progress[len(self.law) + self.law]
        ranking = -progress if allowed is None else np.where(allowed, -progress, 1.0)
        return self.least(ranking)[1], np.isfinite(distance[: self.size])

    def surely_toward(self, goals: Flags) -> tuple[Offsets, Flags]:
        """As `toward`, where a goal must be reached with probability 1."""
        allowed = self.having(self.source != self.target) & ~goals[self.owner]
        while True:
            allowed = self._avoiding_dead_ends(allowed, goals)
            choices, able = self.toward(goals, allowed)
            if able[self.owner[allowed]].all():
                return choices, able
            allowed &= able[self.owner]

    # Components.

    @cached_property
    def group(self) -> Indices:
        """(states,): the strongly connected component of each."""
        return _components(self._arrows(None))

    @cached_property
    def recurrent(self) -> Flags:
        """The states of the groups that no outcome leaves."""
        return ~self.in_group_with(self.group[self.source] != self.group[self.target])

    def in_group_with(self, outcomes: Flags) -> Flags:
        """The states whose group is the source of one of these outcomes."""
        return np.bincount(self.group[self.source[outcomes]], minlength=self.size)[self.group] > 0

    def end_components(self, allowed: Flags | None = None) -> tuple[Flags, Indices]:
        """The allowed choices that a run can repeat for ever, and the states' groups under those choices.

        Within a group, those choices lead from any state to any other, and never out.
        """
        if self.law is not None:
            staying, group = self.unshared.end_components(self._with_laws(allowed))
            return staying[: len(self.law)], group[: self.size]
        moves = self.having(self.source != self.target)
        allowed = np.diff(self.start) > 0 if allowed is None else allowed & (np.diff(self.start) > 0)
        stays, allowed = allowed & ~moves, allowed & moves
        while True:
            group = _components(self._arrows(allowed))
            leaves = allowed & self.having(group[self.source] != group[self.target])
            if not leaves.any():
                return allowed | stays, group
            allowed = self._avoiding_dead_ends(allowed & ~leaves, np.zeros(self.size, bool))

    @cached_property
    def classes(self) -> tuple[Flags, Indices]:
        """All `end_components`, numbered from 0, with −1 for a state in none. A chain's are its recurrent classes."""
        is_chain = self.law is None and len(self.owner) == self.size
        staying, group = (self.recurrent, self.group) if is_chain else self.end_components()
        inside, number = self.owning(staying), np.full(self.size, -1, np.int32)
        number[inside] = np.unique(group[inside], return_inverse=True)[1]
        return staying, number

    def _with_laws(self, allowed: Flags | None) -> Flags | None:
        """By choice of `unshared`."""
        return (
            allowed if allowed is None or self.law is None else np.append(allowed, np.ones(len(self.start) - 1, bool))
        )

    def _arrows(self, allowed: Flags | None) -> sparse.csr_array:
        used = slice(None) if allowed is None or allowed.all() else allowed[self.choice]
        return _arrows(self.size, self.source[used], self.target[used])

    def _distances(self, origins: Flags, allowed: Flags | None, *, backwards: bool) -> Floats:
        """By state of `unshared`: the fewest steps from an origin, or to one; infinite where there is no way."""
        plain = self.unshared
        origins = np.append(origins, np.zeros(plain.size - self.size, bool))
        if origins.all() or not origins.any():
            return np.where(origins, 0.0, np.inf)
        arrows = plain._arrows(self._with_laws(allowed))
        arrows = arrows.T.tocsr() if backwards else arrows
        return np.asarray(csgraph.dijkstra(arrows, indices=np.flatnonzero(origins), unweighted=True, min_only=True))

    def _avoiding_dead_ends(self, allowed: Flags, goals: Flags) -> Flags:
        """The most of these choices that lead only to goals, or to states that keep a choice."""
        allowed = allowed.copy()
        left = np.bincount(self.owner[allowed], minlength=self.size) + goals
        cascade(*self._entering, self.owner, left, allowed)
        return allowed

    @cached_property
    def _entering(self) -> tuple[Offsets, Offsets]:
        return offsets(np.bincount(self.target, minlength=self.size)), self.choice[np.argsort(self.target)]


def cycle(size: int, source: Integers, target: Integers) -> list[int]:
    """The positions of some arrows that form a cycle, in order; none if the arrows have no cycle."""
    label = _components(_arrows(size, source, target))
    onward = {int(source[arrow]): arrow for arrow in np.flatnonzero(label[source] == label[target]).tolist()}
    if not onward:
        return []
    state, walked = next(iter(onward)), dict[int, int]()
    while state not in walked:
        walked[state] = len(walked)
        state = int(target[onward[state]])
    return [onward[each] for each in list(walked)[walked[state] :]]


def _arrows(size: int, source: Integers, target: Integers) -> sparse.csr_array:
    clock.check()
    ends = source.astype(np.int32, copy=False), target.astype(np.int32, copy=False)
    return sparse.csr_array((np.ones(len(source)), ends), shape=(size, size))


def _components(arrows: sparse.csr_array) -> Indices:
    return csgraph.connected_components(arrows, connection="strong")[1].astype(np.int32)
