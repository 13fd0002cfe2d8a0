"""A chain that is the same at every stage, and values that come with their error."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Offsets, offsets, owners
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.endless import gather, surplus
from riskmdp.model import Process
from riskmdp.model.structure import components, reaching

ROUNDING = 16 * float(np.finfo(float).eps)  # a difference below this share of its terms counts as none
TINY = 1e-270  # the least size of a term: rounding is not relative near underflow


@dataclass(frozen=True, eq=False)
class Estimate:
    """The truth is from value − below to value + above. A value is NaN where the total has no limit."""

    value: Floats
    below: Floats | float = 0.0
    above: Floats | float = 0.0

    @property
    def lower(self) -> Floats:
        return self.value - np.where(np.isfinite(self.value), self.below, 0.0)

    @property
    def upper(self) -> Floats:
        return self.value + np.where(np.isfinite(self.value), self.above, 0.0)

    def carried(self, value: Floats, factor: float) -> "Estimate":
        """For values that were backed up from these: no backup widens an error, and the discount shrinks it."""
        return Estimate(value, *(factor * float(np.max(x)) if factor else 0.0 for x in (self.below, self.above)))


@dataclass(frozen=True, eq=False)
class Walk:
    """Nodes own edges, as contiguous ranges. A run that comes to a node without edges stops there."""

    start: Offsets  # (nodes + 1,)
    target: Indices  # (edges,)
    probability: Floats  # (edges,)

    @classmethod
    def taking(cls, process: Process, choices: Offsets) -> "Walk":
        """The walk that takes one choice in each state."""
        start = offsets(process.outcome_start[choices + 1] - process.outcome_start[choices])
        walk = cls(start, np.empty(start[-1], np.int32), np.empty(start[-1]))
        walk.rewrite(process, choices, np.arange(walk.size))
        return walk

    def rewrite(self, process: Process, choices: Offsets, states: Offsets) -> None:
        """In place, give these states the outcomes of their choices, which must be as many as their edges."""
        arrays = process.outcome_start, process.next_state, process.probability
        task = partial(gather, *arrays, choices, states, self.start, self.target, self.probability)
        spread(task, 0, len(states), len(states) / self.size * len(self.target) / 2)

    @property
    def size(self) -> int:
        return len(self.start) - 1

    @cached_property
    def source(self) -> Offsets:
        return owners(self.start)

    @cached_property
    def group(self) -> Indices:
        """(nodes,): the strongly connected component of each."""
        return components(self.size, self.source, self.target)

    @cached_property
    def recurrent(self) -> Flags:
        """The nodes of the components that no edge leaves."""
        return ~self.in_group_with(self.group[self.source] != self.group[self.target])

    def in_group_with(self, edges: Flags) -> Flags:
        """The nodes whose component is the source of one of these edges."""
        return np.bincount(self.group[self.source[edges]], minlength=self.size)[self.group] > 0

    def total(self, amounts: Floats) -> Floats:
        """(nodes,): the sum over each one's edges."""
        return np.bincount(self.source, amounts, self.size).astype(np.float64, copy=False)

    def reaching(self, goals: Flags) -> Flags:
        return reaching(goals, self.source, self.target)

    def reached(self, first: Flags) -> Flags:
        return reaching(first, self.target, self.source)

    def only(self, nodes: Flags) -> tuple["Walk", Flags]:
        """The walk that stops at every other node, and which edges it keeps."""
        kept = nodes[self.source]
        return Walk(offsets(np.diff(self.start) * nodes), self.target[kept], self.probability[kept]), kept

    def back_up(self, step: Floats, values: Floats, aversion: float) -> Floats:
        """CE(step + values[target]) at each node, where values may be infinite."""
        return surplus(self.start, self.target, self.probability, step, values, np.zeros(self.size), aversion)[0]

    def averaged(self, step: Floats) -> Floats:
        """(edges,): the mean step of each edge's source. Where its steps cancel, that is exactly 0."""
        mean, size = self.total(self.probability * step), self.total(self.probability * np.abs(step))
        return np.where(np.abs(mean) > ROUNDING * size, mean, 0.0)[self.source]
