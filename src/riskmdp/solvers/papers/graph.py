"""A finite horizon written out in full, as the papers' programs need it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from riskmdp.arrays import Flags, Floats, Indices, Offsets, members, owners
from riskmdp.channels import Channel
from riskmdp.criteria.program import Program
from riskmdp.kernels.backup import select_least
from riskmdp.kernels.factors import Arcs, carry_backward, carry_forward
from riskmdp.model import Model, Process
from riskmdp.model.process import NO_ACTION
from riskmdp.policies import Chain, Rule
from riskmdp.problem import Problem


@dataclass(frozen=True, eq=False)
class Unrolled:
    """A *node* is a state at a stage, a *move* one of its choices, and an *edge* one outcome of that.

    Nodes are in order of stage, and those of the last stage have no moves. A policy on the graph is the
    chance of each move. Where a state has several nodes at one stage, such a policy has memory.
    """

    process: Process
    first: Offsets  # (horizon + 2,): where each stage's nodes start
    state: Indices  # (nodes,)
    move_start: Offsets  # (inner nodes + 1,)
    choice: Offsets  # (moves,) of the process
    edge_start: Offsets  # (moves + 1,)
    outcome: Offsets  # (edges,) of the process
    target: Offsets  # (edges,) a node of the next stage

    @classmethod
    def unrolling(cls, program: Program) -> "Unrolled":
        """One node for each stage and state: node stage × size + state."""
        process, horizon = program.process, program.horizon or 0
        size, layers = process.size, np.array([process.layer(stage) for stage in range(horizon)])
        choice, move_start = members(process.choice_start, (layers[:, None] * size + np.arange(size)).ravel())
        outcome, edge_start = members(process.outcome_start, choice)
        target = (owners(edge_start[move_start[::size]]) + 1) * size + process.next_state[outcome]
        state = np.tile(np.arange(size, dtype=np.int32), horizon + 1)
        return cls(process, np.arange(horizon + 2) * size, state, move_start, choice, edge_start, outcome, target)

    @property
    def horizon(self) -> int:
        return len(self.first) - 2

    @property
    def inner(self) -> int:
        """The number of nodes that have moves."""
        return len(self.move_start) - 1

    @cached_property
    def stage(self) -> Offsets:
        """(nodes,)"""
        return owners(self.first)

    @cached_property
    def node(self) -> Offsets:
        """(moves,): the node that each belongs to."""
        return owners(self.move_start)

    @cached_property
    def move(self) -> Offsets:
        """(edges,): the move that each belongs to."""
        return owners(self.edge_start)

    @cached_property
    def probability(self) -> Floats:
        """(edges,)"""
        return self.process.probability[self.outcome]

    def steps(self, channel: Channel) -> Floats:
        """(edges,): the channel's steps, each in the money of its own stage."""
        stages = np.split(self.outcome, self.edge_start[self.move_start[self.first[1:-2]]])
        return np.concatenate([channel.step_at(stage)[outcome] for stage, outcome in enumerate(stages)])

    def from_the_end(self) -> Iterator[tuple[slice, slice, slice]]:
        """The nodes, the moves and the edges of each stage that has moves, from the last to the first."""
        for stage in reversed(range(self.horizon)):
            nodes = self.first[stage : stage + 2]
            moves = self.move_start[nodes]
            yield slice(*nodes), slice(*moves), slice(*self.edge_start[moves])

    def by_node(self, ufunc: np.ufunc, values: Floats) -> Floats:
        """(inner nodes,): `values` reduced over each node's moves."""
        return np.asarray(ufunc.reduceat(values, self.move_start[:-1]))

    def by_move(self, ufunc: np.ufunc, values: Floats) -> Floats:
        """(moves,): `values` reduced over each move's edges."""
        return np.asarray(ufunc.reduceat(values, self.edge_start[:-1]))

    def least(self, values: Floats) -> Floats:
        """The policy that takes each node's first move of least value."""
        chance = np.zeros(len(values))
        chance[select_least(self.move_start, values)[1]] = 1
        return chance

    def policy_of(self, measure: Floats, otherwise: Floats, noise: float = 0.0) -> Floats:
        """The policy that takes moves in proportion to `measure`, and follows `otherwise` where there is none.

        `Rule.of_occupancy` does this for states. A node may hold a memory, and so has no place in a rule.
        """
        measure = np.where(measure > noise, measure, 0.0)
        total = self.by_node(np.add, measure)[self.node]
        return np.asarray(np.divide(measure, total, out=otherwise.copy(), where=total > 0))

    def balance(self, weight: Floats) -> sparse.csr_array:
        """(inner nodes, moves): what leaves each node, less what arrives along edges of this `weight`."""
        moves, inside = len(self.choice), self.target < self.inner
        rows, columns = np.append(self.node, self.target[inside]), np.append(np.arange(moves), self.move[inside])
        entries = np.append(np.ones(moves), -weight[inside])
        return sparse.coo_array((entries, (rows, columns)), shape=(self.inner, moves)).tocsr()

    def backward(self, chance: Floats, step: Floats, last: Floats, aversion: float) -> tuple[Floats, Floats]:
        """The policy's certainty equivalent from each node, and from each move, given the last stage's."""
        values, q_values = np.append(np.empty(self.inner), last), np.empty(len(chance))
        arcs = Arcs(self.move_start, self.edge_start, self.target, self.probability)
        carry_backward(arcs, step, chance, float(aversion), self._widest, values, q_values)
        return values, q_values

    def log_forward(self, chance: Floats, start: Floats, exponent: Floats | float = 0.0) -> Floats:
        """(nodes,): log E[exp(the sum of `exponent` over the edges so far); the policy is at the node]."""
        logs = np.full(len(self.state), -np.inf)
        logs[np.flatnonzero(start)] = np.log(start[start > 0])
        carry_forward(self.move_start, self.edge_start, self.target, self._log_probability + exponent, chance, logs)
        return logs

    def frame(self, model: Model, kept: Flags, **columns: Floats) -> pd.DataFrame:
        """The `kept` moves that are real actions, by stage, state and action, with these columns."""
        action = self.process.action[self.choice]
        move = np.flatnonzero(kept & (action != NO_ACTION))
        labels = {
            "stage": self.stage[self.node[move]],
            "state": model.states.take(self.state[self.node[move]]),
            "action": model.actions.take(action[move]),
        }
        return pd.DataFrame(labels | {name: values[move] for name, values in columns.items()})

    # The rest needs one node for each stage and state, as from `unrolling`.

    def rules(self, chance: Floats) -> list[Rule]:
        stages = np.split(chance, self.move_start[self.first[1:-2]])
        return [Rule.mixing(self.process, stage, each) for stage, each in enumerate(stages)]

    def following(self, chain: Chain) -> Floats:
        """The Markov policy that makes this chain. Its chances are all 0 where it has no action."""
        choice_of, stages = owners(self.process.outcome_start), []
        for stage in range(self.horizon):
            layer, (low, high) = chain.layer(stage), self.process.choices(stage)[[0, -1]]
            known = ~np.repeat(layer.stuck, np.diff(layer.start))
            stages.append(np.bincount(choice_of[layer.outcome[known]] - low, layer.probability[known], high - low))
        return self.policy_of(np.concatenate(stages), np.zeros(len(self.choice)))

    @cached_property
    def _widest(self) -> int:
        return int(max(np.diff(self.move_start).max(), np.diff(self.edge_start).max()))

    @cached_property
    def _log_probability(self) -> Floats:
        return np.log(self.probability)


def unrolled_edges(problem: Problem) -> int:
    """The size of `Unrolled.unrolling`, without building it."""
    process, horizon = problem.reduction.process, problem.stages or 0
    by_layer = np.diff(process.outcome_start[process.choice_start[:: process.size]])
    dated = process.stages < horizon
    return int(by_layer[:-1][dated].sum()) + int(by_layer[-1]) * (horizon - int(dated.sum()))
