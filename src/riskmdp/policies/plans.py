"""Controllers before they have labels, and the ways to put them together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from riskmdp.arrays import Floats, Indices, Integers, Offsets, members, offsets
from riskmdp.model import Process
from riskmdp.policies.chain import Chain, Layer

IDLE = -1  # in place of a choice: the run is over


@dataclass(frozen=True, eq=False)
class Nodes:
    """One stage of a controller. A node takes one choice, and has a successor for each outcome of it."""

    state: Indices  # (nodes,)
    choice: Offsets  # (nodes,), or IDLE, which has no outcomes
    successor: Indices  # nodes of the next stage, node after node

    @classmethod
    def taking(cls, process: Process, choice: Offsets) -> "Nodes":
        """A stage without memory: node x is state x, which takes ``choice[x]``."""
        successor = process.next_state[process.outcomes_of(choice[choice != IDLE])[0]]
        return cls(np.arange(process.size, dtype=np.int32), choice, successor)

    def same_as(self, other: "Nodes") -> bool:
        pairs = (self.state, other.state), (self.choice, other.choice), (self.successor, other.successor)
        return all(np.array_equal(*pair) for pair in pairs)

    def layer(self, process: Process, stage: int) -> Layer:
        """An IDLE node is stuck, and gets a meaningless move."""
        idle, successor = self.choice == IDLE, self.successor
        choice = np.where(idle, process.choices(stage)[0], self.choice)
        if idle.any():
            acting = np.repeat(~idle, process.widths[choice])
            successor = np.zeros(len(acting), np.int32)
            successor[acting] = self.successor
        return Layer(process, stage, self.state, choice, idle, successor.astype(np.int32, copy=False))


@dataclass(frozen=True, eq=False)
class Plan:
    """A controller before it has labels: its choices are those of a process.

    The last stage leads to itself. A plan for a finite horizon ends with a stage of IDLE nodes.
    Outcomes of a choice that agree in their next state and in `columns` must have one successor.
    """

    stages: Sequence[Nodes]
    roots: Indices  # (branches, states): the first node, by a toss at the start and the first state
    weights: Floats  # (branches,)
    columns: Iterable[str] = ()

    @classmethod
    def tossing(cls, process: Process, tables: Sequence[Sequence[Offsets]], weights: Floats) -> "Plan":
        """One toss at the start, between deterministic tables. Each has choices by stage and state."""
        roots = np.arange(process.size, dtype=np.int32)[None]
        plans = [cls([Nodes.taking(process, choice) for choice in table], roots, np.ones(1)) for table in tables]
        return cls.joined(plans, weights)

    @classmethod
    def joined(cls, plans: Sequence["Plan"], weights: Floats, columns: Iterable[str] = ()) -> "Plan":
        """One toss at the start, between plans that toss no coin of their own."""
        stages, first = side_by_side([plan.stages for plan in plans])
        return cls(stages, np.vstack([plan.roots for plan in plans]) + first[:, None], weights, columns)

    def pruned(self, process: Process) -> "Plan":
        """The same plan without the nodes that no run reaches. The last stage is kept whole."""
        if len(self.stages) == 1:
            return self
        stages = []
        kept: Integers
        kept, roots = np.unique(self.roots, return_inverse=True)
        for stage, nodes in enumerate(self.stages[:-1]):
            successor = nodes.successor[members(offsets(_widths(process, nodes.choice)), kept)[0]]
            state, choice = nodes.state[kept], nodes.choice[kept]
            if stage + 2 < len(self.stages):
                reached = np.bincount(successor, minlength=len(self.stages[stage + 1].state)) > 0
                kept, successor = np.flatnonzero(reached), (np.cumsum(reached, dtype=np.int32) - 1)[successor]
            stages.append(Nodes(state, choice, successor))
        return replace(self, stages=[*stages, self.stages[-1]], roots=roots.reshape(self.roots.shape).astype(np.int32))

    def chain(self, process: Process) -> Chain:
        """The chain that the plan makes of the process that it was written for."""
        layer, last = lru_cache(maxsize=2)(lambda stage: self.stages[stage].layer(process, stage)), len(self.stages) - 1
        return Chain(process, lambda stage: layer(min(stage, last)), last, self.roots, self.weights)


def side_by_side(graphs: Sequence[Sequence[Nodes]], *, one_end: bool = False) -> tuple[list[Nodes], Indices]:
    """The stages of these graphs' union, and where each graph's first nodes begin in it.

    Each graph's last stage leads to itself. With `one_end`, they are of one length and lead on to the same nodes.
    """

    def parts(stage: int) -> list[Nodes]:
        return [graph[min(stage, len(graph) - 1)] for graph in graphs]

    def firsts(stage: int) -> Indices:
        sizes = [0 if one_end and stage == length else len(part.state) for part in parts(stage)[:-1]]
        return np.cumsum([0, *sizes], dtype=np.int32)

    length = max(map(len, graphs))
    stages = [
        Nodes(
            np.concatenate([part.state for part in parts(stage)]),
            np.concatenate([part.choice for part in parts(stage)]),
            np.concatenate(
                [part.successor + first for part, first in zip(parts(stage), firsts(stage + 1), strict=True)]
            ),
        )
        for stage in range(length)
    ]
    return stages, firsts(0)


def _widths(process: Process, choice: Offsets) -> Offsets:
    return np.where(choice == IDLE, 0, process.widths[choice])
