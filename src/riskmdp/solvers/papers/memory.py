"""From the augmented model to a graph, and from a policy on that graph to a controller."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from riskmdp.arrays import Floats, Offsets, members, offsets
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.model import Process
from riskmdp.numerics.tolerances import FLOW_NOISE
from riskmdp.policies.plans import IDLE, Nodes, Plan, side_by_side
from riskmdp.solvers.oracles.weights.augmented import Augmented, memory_columns
from riskmdp.solvers.papers.graph import Unrolled


def graph_of(process: Process, model: Augmented) -> Unrolled:
    first = offsets(np.array([len(each.state) for each in model.memories]))
    state = np.concatenate([each.state for each in model.memories])
    move_start = offsets(np.concatenate([np.diff(each.start) for each in model.moves]))
    choice = np.concatenate([process.choices(stage)[0] + each.choice for stage, each in enumerate(model.moves)])
    outcome, edge_start = members(process.outcome_start, choice)
    target = np.concatenate([first[stage + 1] + each.transition.indices for stage, each in enumerate(model.moves)])
    return Unrolled(process, first, state, move_start, choice, edge_start, outcome, target)


def plan_of(program: Program, graph: Unrolled, entry: Floats, chance: Floats) -> Plan:
    """A controller tosses only at the start, so it holds one copy of the graph for each deterministic part.

    Before the copies come the plain states, for a run that begins where no criterion does. They follow the
    objective's first channel.
    """
    process, starts = graph.process, graph.state[: graph.first[1]]
    weights, parts = map(np.array, zip(*_deterministic_parts(graph, entry, chance), strict=True))

    def stages(taken: Offsets) -> Iterator[Nodes]:
        for low, high in pairwise(graph.first[:-1]):
            successor = graph.target[members(graph.edge_start, taken[low:high])[0]] - high
            yield Nodes(graph.state[low:high], graph.choice[taken[low:high]], successor.astype(np.int32))
        last = graph.state[graph.inner :]
        yield Nodes(last, np.full(len(last), IDLE), np.zeros(0, np.int32))

    best = Backup(process, program.channels[0]).optimal(graph.horizon)[0]
    plain = [Nodes.taking(process, choice) for choice in (*best, np.full(process.size, IDLE))]
    joined, first = side_by_side([plain, *(list(stages(part)) for part in parts)])
    roots = np.tile(np.arange(process.size, dtype=np.int32), (len(weights), 1))
    roots[:, starts] = first[1:, None] + np.arange(len(starts))
    return Plan(joined, roots, weights / weights.sum(), memory_columns(program)).pruned(process)


def _deterministic_parts(graph: Unrolled, entry: Floats, chance: Floats) -> Iterator[tuple[float, Offsets]]:
    """Weights and the move at each node, whose mixture has the policy's own flow. Each part uses up a move."""

    def flow(chance: Floats) -> Floats:
        return np.asarray(np.exp(graph.log_forward(chance, entry))[graph.node] * chance)

    mixed, left, unspent = (chance > 0) & (chance < 1), flow(chance), 1.0
    for _ in range(int(mixed.sum()) + 1):
        part = graph.least(-np.where(mixed, left, np.where(chance > 0, 1, -1)))
        own = flow(part)
        shares = np.divide(left, own, out=np.full(len(own), np.inf), where=mixed & (own > 0))
        weight = min(float(shares.min()), unspent)
        if weight > 0:
            yield weight, np.flatnonzero(part)
        left, unspent = np.where(shares == weight, 0, np.maximum(left - weight * own, 0)), unspent - weight
        if unspent < FLOW_NOISE:
            return
