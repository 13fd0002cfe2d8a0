"""A process under a policy: a Markov chain, whatever the policy remembers.

Everything that asks what a policy does (its value, its distribution, a sample of its paths) works on
the chain, and so serves every kind of policy.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riskmdp import clock
from riskmdp.arrays import Flags, Floats, Indices, Offsets, members, offsets
from riskmdp.channels import Channel
from riskmdp.model import Process
from riskmdp.model.graph import Graph


@dataclass(frozen=True, eq=False)
class Layer:
    """The nodes of one stage. A node is a state with a memory, and has a *move* for each choice that it may take.

    An *edge* is an outcome of a move. Edges repeat the laws that moves share, so they are listed only on demand.
    """

    process: Process
    stage: int  # one at which the layer holds
    state: Indices  # (nodes,)
    choice: Offsets  # (moves,)
    stuck: Flags  # (nodes,) where the policy has no valid action; such a node has one meaningless move
    successor: Indices | None = None  # (edges,) a node of the next layer; None where the nodes are the states
    toss: tuple[Offsets, Floats] | None = None  # where each node's moves start, and their chances; None for one each

    def __post_init__(self) -> None:
        clock.check()

    @cached_property
    def start(self) -> Offsets:
        """(nodes + 1,) into the edges."""
        start = offsets(self.process.widths[self.choice])
        return start if self.toss is None else start[self.toss[0]]

    @cached_property
    def outcome(self) -> Offsets:
        """(edges,) of the process."""
        return self.process.outcomes_of(self.choice)[0]

    @cached_property
    def target(self) -> Indices:
        """(edges,) a node of the next layer."""
        return self.process.next_state[self.outcome] if self.successor is None else self.successor

    @cached_property
    def probability(self) -> Floats:
        """(edges,) of the action and the outcome together; never 0."""
        probability = self.process.chances(self.stage, self.outcome)
        return probability if self.toss is None else np.maximum(probability * self.by_edge(self.toss[1]), 5e-324)

    @cached_property
    def graph(self) -> Graph:
        """Its nodes and edges. Its ways and components mean something only where the layer leads to itself."""
        return Graph.chain(self.start, self.target, self.probability)

    def by_edge(self, by_move: NDArray[Any]) -> NDArray[Any]:
        return np.repeat(by_move, self.process.widths[self.choice])

    def steps(self, channel: Channel, stage: int = 0) -> Floats:
        """(edges,): the channel's step, in the money of `stage`."""
        clock.check()
        steps = channel.drawn[self.outcome]
        if channel.sure is not None:
            steps += self.by_edge(channel.sure[self.choice])
        for part in channel.faster:
            steps += self.steps(part) * (part.discount / channel.discount) ** stage
        return steps


@dataclass(frozen=True, eq=False)
class Chain:
    """``layer(t)`` exists for every t ≥ 0. From `settled` on it is one layer, which leads to itself."""

    process: Process
    layer: Callable[[int], Layer]
    settled: int
    roots: Indices  # (branches, states): the first node, by the toss at the start and the first state
    weights: Floats  # (branches,) the chances of that toss

    def enter(self, start: Floats) -> Floats:
        """The distribution over the first layer's nodes, from one over states."""
        mass = self.weights[:, None] * start
        return np.bincount(self.roots.ravel(), mass.ravel(), len(self.layer(0).state)).astype(np.float64)

    def arrivals(self, start: Floats, horizon: int | None) -> Iterator[tuple[Layer, Floats]]:
        """Each layer up to the settled one, with the first stage at which a run can act in each node, or infinity."""
        reached, end = self.enter(start) > 0, np.inf if horizon is None else horizon
        for stage in range(int(min(self.settled, end))):
            layer = self.layer(stage)
            yield layer, np.where(reached, stage, np.inf)
            following = layer.target[members(layer.start, np.flatnonzero(reached))[0]]
            reached = np.bincount(following, minlength=len(self.layer(stage + 1).state)) > 0
        if self.settled < end:
            layer = self.layer(self.settled)
            stages = self.settled + layer.graph.steps_from(reached)
            yield layer, np.where(stages < end, stages, np.inf)

    def first_stuck(self, start: Floats, horizon: int | None) -> tuple[int, int] | None:
        """The first stage and state that can be reached, and where the policy has no valid action."""
        stages = range(self.settled + 1 if horizon is None else min(self.settled + 1, horizon))
        if any(self.layer(stage).stuck.any() for stage in stages):
            for layer, arrival in self.arrivals(start, horizon):
                if (when := np.where(layer.stuck, arrival, np.inf)).min() < np.inf:
                    return int(when.min()), int(layer.state[when.argmin()])
        return None
