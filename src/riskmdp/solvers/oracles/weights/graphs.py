"""Controllers up to the truncation, as graphs: scoring them exactly, and joining several into one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Indices
from riskmdp.evaluation.finite import node_values
from riskmdp.kernels.backup import over
from riskmdp.policies.plans import IDLE, Nodes, Plan, side_by_side
from riskmdp.solvers.oracles.weights.augmented import first_weights, memory_columns
from riskmdp.solvers.oracles.weights.guesses import Memoryless
from riskmdp.solvers.oracles.weights.lagrangian import Scored
from riskmdp.solvers.oracles.weights.regrets import Regrets

_MOST_KEPT, _MOST_EDGES_KEPT = 500, 30_000_000


@dataclass(frozen=True, eq=False)
class PolicyGraph:
    """Its last successors stand for the tails: tail × states + state."""

    stages: Sequence[Nodes]
    values: Sequence[Floats] = ()  # by channel, then node of stage 0


@dataclass(frozen=True, eq=False)
class Rooted:
    """A deterministic policy. Many may share a graph."""

    graph: PolicyGraph
    roots: Indices  # a node for each state that some channel starts in


class PolicyGraphs:
    """The work on graphs that depends on the program."""

    def __init__(self, regrets: Regrets) -> None:
        self.regrets, self.program, self.truncation = regrets, regrets.program, regrets.truncation
        self.entry, self.first = first_weights(self.program.channels)
        state = np.tile(np.arange(self.program.process.size, dtype=np.int32), len(self.truncation.tails))
        self._tails = Nodes(state, np.full(len(state), IDLE), np.zeros(0, np.int32))

    def reached(self, stages: Sequence[Nodes], roots: Indices) -> PolicyGraph:
        """The part that can be reached from `roots`, which rise and become its nodes 0, 1 and so on."""
        plan = Plan([*stages, self._tails], roots[None], np.ones(1)).pruned(self.program.process)
        values: Sequence[Floats] = ()
        for earlier in self.backward(plan):
            values = earlier
        return PolicyGraph(plan.stages[:-1], values)

    def backward(self, plan: Plan) -> Iterator[list[Floats]]:
        """Each channel's values on the nodes, from the truncation back to stage 0."""
        backups, chain = self.regrets.backups, plan.chain(self.program.process)
        values = [np.concatenate([tail.values[i] for tail in self.truncation.tails]) for i in range(len(backups))]
        yield values
        for stage in reversed(range(self.truncation.stage)):
            layer = chain.layer(stage)
            values = [node_values(layer, each, value, stage) for each, value in zip(backups, values, strict=True)]
            yield values

    def scored(self, graph: PolicyGraph, roots: Indices) -> Scored:
        pairs = zip(self.program.channels, graph.values, strict=True)
        values = [over(value[roots], channel.start[self.first.state], channel.aversion) for channel, value in pairs]
        return Scored(Rooted(graph, roots), values)

    def joined(self, policies: Sequence[Rooted | Memoryless], weights: Floats) -> Plan:
        """One graph that tosses a coin between these. Its roots are for the states that channels start in."""
        rooted = [each if isinstance(each, Rooted) else self._rooted(each) for each in policies]
        graphs = list(dict.fromkeys(each.graph for each in rooted))
        stages, first = side_by_side([graph.stages for graph in graphs], one_end=True)
        roots = np.array([each.roots + first[graphs.index(each.graph)] for each in rooted], np.int32)
        return Plan([*stages, self._tails], roots, weights).pruned(self.program.process)

    def plan(self, policies: Sequence[Rooted | Memoryless], weights: Floats) -> Plan:
        """The whole policy. From a state that no channel starts in, it does what is best for the first channel."""
        process, joined = self.program.process, self.joined(policies, weights)
        elsewhere = self._rooted(Memoryless(self.regrets.choices[0], 0)).graph
        stages, first = side_by_side([joined.stages[:-1], elsewhere.stages], one_end=True)
        roots = np.tile(first[1] + np.arange(process.size, dtype=np.int32), (len(weights), 1))
        roots[:, self.first.state] = joined.roots
        return self.truncation.plan(process, stages, roots, weights, memory_columns(self.program))

    def _rooted(self, policy: Memoryless) -> Rooted:
        process = self.program.process
        *stages, last = (Nodes.taking(process, each) for each in policy.choices)
        last = replace(last, successor=last.successor + np.int32(policy.tail * process.size))
        return Rooted(PolicyGraph([*stages, last]), self.first.state)


def crowded_out(known: Sequence[Scored]) -> Iterator[Scored]:
    """The policies whose graphs there is no room for, when the last have the first claim."""
    graphs, edges = set(), 0
    for count, each in enumerate(each for each in reversed(known) if isinstance(each.policy, Rooted)):
        if each.policy.graph not in graphs:
            edges += sum(len(nodes.successor) for nodes in each.policy.graph.stages)
            graphs |= {each.policy.graph} if edges <= _MOST_EDGES_KEPT else set()
        if count >= _MOST_KEPT or each.policy.graph not in graphs:
            yield each
