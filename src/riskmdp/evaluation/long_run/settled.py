"""Where a chain ends up."""

from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Flags, Floats, Offsets, members, owners
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import LEAST_MASS
from riskmdp.policies import Chain


@dataclass(frozen=True, eq=False)
class Settled:
    """The part of a chain's last layer that a start can reach."""

    graph: Graph
    outcome: Offsets  # (edges,) of the problem's process
    choice: Offsets  # (edges,) likewise
    state: Offsets  # (nodes,) likewise
    start: Floats  # on entering that layer; a chance too small to hold is still positive
    earlier: Flags  # the problem's outcomes that can come before it

    @classmethod
    def of(cls, chain: Chain, start: Floats) -> "Settled":
        mass, earlier = chain.enter(start), np.zeros(len(chain.process.next_state), bool)
        for stage in range(chain.settled):
            layer, nodes = chain.layer(stage), np.flatnonzero(mass)
            edge, packed = members(layer.start, nodes)
            flow = np.maximum(mass[nodes][owners(packed)] * layer.probability[edge], LEAST_MASS)
            mass = np.bincount(layer.target[edge], flow, len(chain.layer(stage + 1).state)).astype(np.float64)
            earlier[layer.outcome[edge]] = True
        layer = chain.layer(chain.settled)
        nodes = np.flatnonzero(layer.graph.reached(mass > 0))
        graph, edge = layer.graph.part(nodes, nodes)
        outcome, choice = layer.outcome[edge], layer.by_edge(layer.choice)[edge]
        return cls(graph, outcome, choice, layer.state[nodes].astype(np.int64), mass[nodes], earlier)
