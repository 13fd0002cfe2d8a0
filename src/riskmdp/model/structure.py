"""Where a process can go, and where it can stay. Only the graph matters here."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp.arrays import Flags, Floats, Indices, Integers, Offsets, offsets, owners
from riskmdp.kernels.endless import cascade


def components(size: int, source: Integers, target: Integers) -> Indices:
    """Each node's strongly connected component."""
    return csgraph.connected_components(_graph(size, source, target), connection="strong")[1].astype(np.int32)


def distances(goals: Flags, source: Integers, target: Integers) -> Floats:
    """The fewest edges from each node to a goal; infinite where there is no way."""
    if goals.all() or not goals.any():
        return np.where(goals, 0.0, np.inf)
    backwards = _graph(len(goals), target, source)
    return np.asarray(csgraph.dijkstra(backwards, indices=np.flatnonzero(goals), unweighted=True, min_only=True))


def reaching(goals: Flags, source: Integers, target: Integers) -> Flags:
    """The goals, and the nodes with a way to one."""
    return np.isfinite(distances(goals, source, target))


def _graph(size: int, source: Integers, target: Integers) -> "sparse.csr_array[np.float64]":
    edges = source.astype(np.int32, copy=False), target.astype(np.int32, copy=False)
    return sparse.csr_array((np.ones(len(source)), edges), shape=(size, size))


@dataclass(frozen=True, eq=False)
class Structure:
    """States own choices and choices own outcomes, as in one layer of a process."""

    choice_start: Offsets  # (states + 1,); every state has a choice
    outcome_start: Offsets  # (choices + 1,)
    target: Indices  # (outcomes,)
    probability: Floats  # (outcomes,)

    @property
    def size(self) -> int:
        return len(self.choice_start) - 1

    @cached_property
    def owner(self) -> Indices:
        """(choices,): the state of each."""
        return owners(self.choice_start).astype(np.int32)

    @cached_property
    def choice(self) -> Offsets:
        """(outcomes,): the choice of each."""
        return owners(self.outcome_start)

    @cached_property
    def source(self) -> Indices:
        """(outcomes,): the state that each leaves."""
        return self.owner[self.choice]

    def total(self, amounts: Floats) -> Floats:
        """(choices,): the sum over each one's outcomes."""
        return np.bincount(self.choice, amounts, len(self.owner)).astype(np.float64, copy=False)

    def having(self, outcomes: Flags) -> Flags:
        """The choices with one of these outcomes."""
        return np.bincount(self.choice[outcomes], minlength=len(self.owner)) > 0

    def owning(self, choices: Flags) -> Flags:
        """The states with one of these choices."""
        return np.bincount(self.owner[choices], minlength=self.size) > 0

    def least(self, worth: Floats) -> Offsets:
        """Each state's first choice of least worth. No worth may be NaN."""
        attains = np.flatnonzero(worth == np.minimum.reduceat(worth, self.choice_start[:-1])[self.owner])
        return attains[np.searchsorted(attains, self.choice_start[:-1])]

    def end_components(self, allowed: Flags) -> tuple[Flags, Indices]:
        """The allowed choices that a run can repeat for ever, and the states' groups under those choices.

        Within a group, those choices lead from any state to any other, and never out.
        """
        moves = self.having(self.source != self.target)
        stays, allowed = allowed & ~moves & (np.diff(self.outcome_start) > 0), allowed & moves
        while True:
            allowed = self._avoiding_dead_ends(allowed, np.zeros(self.size, bool))
            used = allowed[self.choice]
            group = components(self.size, self.source[used], self.target[used])
            leaves = self.having(used & (group[self.source] != group[self.target]))
            if not leaves.any():
                return allowed | stays, group
            allowed &= ~leaves

    def toward(self, goals: Flags, allowed: Flags) -> tuple[Offsets, Flags]:
        """Each state's allowed choice that is likeliest to bring a goal nearer, and whether one can be reached."""
        used = allowed[self.choice]
        distance = distances(goals, self.source[used], self.target[used])
        progress = self.total(self.probability * (distance[self.target] < distance[self.source]))
        return self.least(np.where(allowed, -progress, 1.0)), np.isfinite(distance)

    def surely_toward(self, goals: Flags) -> tuple[Offsets, Flags]:
        """As `toward`, where a goal must be reached with probability 1."""
        allowed = self.having(self.source != self.target) & ~goals[self.owner]
        while True:
            allowed = self._avoiding_dead_ends(allowed, goals)
            choices, able = self.toward(goals, allowed)
            if able[self.owner[allowed]].all():
                return choices, able
            allowed &= able[self.owner]

    def _avoiding_dead_ends(self, allowed: Flags, goals: Flags) -> Flags:
        """The most of these choices that lead only to goals, or to states that keep a choice."""
        allowed = allowed.copy()
        left = np.bincount(self.owner[allowed], minlength=self.size) + goals
        cascade(*self._entering, self.owner, left, allowed)
        return allowed

    @cached_property
    def _entering(self) -> tuple[Offsets, Offsets]:
        return offsets(np.bincount(self.target, minlength=self.size)), self.choice[np.argsort(self.target)]
