"""Controllers for the head of a horizon: scoring them exactly, and joining several into one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members
from riskmdp.criteria.program import Program
from riskmdp.evaluation.finite import back_up
from riskmdp.kernels.backup import over
from riskmdp.policies.controller import IDLE, Nodes, Plan
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.oracles.weights.augmented import first_memories, memory_columns


@dataclass(frozen=True, eq=False)
class Head:
    """Its last stage stands for the tails: node tail × states + state."""

    stages: Sequence[Nodes]
    values: Sequence[Floats]  # by channel, then node of stage 0

    @property
    def edges(self) -> int:
        return sum(len(nodes.successor) for nodes in self.stages)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A deterministic policy. Many may share a head."""

    head: Head
    roots: Indices  # a node for each state that some channel starts in
    values: Sequence[float]  # by channel


class Heads:
    def __init__(self, program: Program, truncation: Truncation) -> None:
        self.program, self.truncation = program, truncation
        self.entry, self.first = first_memories(program.channels)
        state = np.tile(np.arange(program.process.size, dtype=np.int32), len(truncation.tails))
        self._tails = Nodes(state, np.full(len(state), IDLE), np.zeros(0, np.int32))

    def scored(self, stages: Sequence[Nodes], roots: Indices) -> Head:
        """The part that can be reached from `roots`, which rise and become its nodes 0, 1 and so on."""
        plan = Plan([*stages, self._tails], roots[None], np.ones(1)).pruned(self.program.process)
        values: Sequence[Floats] = ()
        for earlier in self.backward(plan):
            values = earlier
        return Head(plan.stages, values)

    def backward(self, plan: Plan) -> Iterator[list[Floats]]:
        """Each channel's values on the nodes, from the end of the head back to stage 0."""
        channels, chain = self.program.channels, plan.chain(self.program.process)
        values = [np.concatenate([tail.values[i] for tail in self.truncation.tails]) for i in range(len(channels))]
        yield values
        for stage in reversed(range(self.truncation.stage)):
            layer = chain.layer(stage)
            values = [back_up(layer, channel, value, stage) for channel, value in zip(channels, values, strict=True)]
            yield values

    def candidate(self, head: Head, roots: Indices | None = None) -> Candidate:
        """By default, the roots are all of the head's first nodes."""
        roots = np.arange(len(self.entry), dtype=np.int32) if roots is None else roots
        pairs = zip(self.program.channels, head.values, strict=True)
        values = [over(value[roots], channel.start[self.first.state], channel.aversion) for channel, value in pairs]
        return Candidate(head, roots, values)

    def markov(self, choices: Sequence[Offsets], tail: int, values: Sequence[Floats]) -> Candidate:
        """A Markov policy whose values, by channel and state, are known."""
        return self.candidate(Head([*self.memoryless(choices, tail), self._tails], values), self.first.state)

    def memoryless(self, choices: Sequence[Offsets], tail: int) -> list[Nodes]:
        """The stages of a Markov policy."""
        process = self.program.process
        state = np.arange(process.size, dtype=np.int32)
        stages = [Nodes(state, each, process.next_state[members(process.outcome_start, each)[0]]) for each in choices]
        return [*stages[:-1], replace(stages[-1], successor=stages[-1].successor + np.int32(tail * process.size))]

    def joined(self, candidates: Sequence[Candidate], weights: Floats) -> Plan:
        """One head that tosses a coin between these. Its roots are for the states that channels start in."""
        heads = list(dict.fromkeys(candidate.head for candidate in candidates))
        stages, first = self._side_by_side([head.stages for head in heads])
        roots = np.array([each.roots + first[heads.index(each.head)] for each in candidates], np.int32)
        return Plan([*stages, self._tails], roots, weights).pruned(self.program.process)

    def plan(self, candidates: Sequence[Candidate], weights: Floats, elsewhere: Sequence[Offsets]) -> Plan:
        """The whole policy. From a state that no channel starts in, it takes the choices `elsewhere`."""
        process, joined = self.program.process, self.joined(candidates, weights)
        stages, first = self._side_by_side([joined.stages, self.memoryless(elsewhere, 0)])
        roots = np.tile(first[1] + np.arange(process.size, dtype=np.int32), (len(weights), 1))
        roots[:, self.first.state] = joined.roots
        return self.truncation.plan(process, stages, roots, weights, memory_columns(self.program))

    def _side_by_side(self, graphs: Sequence[Sequence[Nodes]]) -> tuple[list[Nodes], Indices]:
        """The stages of their union, and where each graph's first nodes begin. They share the tails."""
        stages, first = [], np.zeros(len(graphs), np.int32)
        for stage in reversed(range(self.truncation.stage)):
            parts = [graph[stage] for graph in graphs]
            successor = np.concatenate([part.successor + shift for part, shift in zip(parts, first, strict=True)])
            state, choice = np.concatenate([part.state for part in parts]), np.concatenate([p.choice for p in parts])
            stages.append(Nodes(state, choice, successor))
            first = np.cumsum([0, *(len(part.state) for part in parts[:-1])], dtype=np.int32)
        return stages[::-1], first
