"""From the augmented model to a graph, and from a policy on that graph to a controller."""

from collections.abc import Iterator

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members, offsets
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.model import Process
from riskmdp.policies.plans import IDLE, Nodes, Plan
from riskmdp.solvers.oracles.weights.augmented import Augmented, memory_columns
from riskmdp.solvers.papers.graph import Unrolled


def graph_of(process: Process, model: Augmented) -> Unrolled:
    first = offsets(np.array([len(each.state) for each in model.memories]))
    state = np.concatenate([each.state for each in model.memories])
    move_start = offsets(np.concatenate([np.diff(each.start) for each in model.moves]))
    choice = np.concatenate([each.choice for each in model.moves])
    outcome, edge_start = members(process.outcome_start, choice)
    target = np.concatenate([first[stage + 1] + each.target for stage, each in enumerate(model.moves)])
    return Unrolled(process, first, state, move_start, choice, edge_start, outcome, target)


def plan_of(program: Program, graph: Unrolled, entry: Floats, chance: Floats) -> Plan:
    """A controller tosses only at the start, so it holds one copy of the graph for each deterministic part.

    Before the copies come the plain states, for a run that begins where no criterion does. They follow the
    objective's first channel.
    """
    process, size = graph.process, graph.process.size
    weights, taken = map(np.array, zip(*_deterministic_parts(graph, entry, chance), strict=True))
    copies, widths, stages = np.arange(len(weights))[:, None], np.diff(graph.first), []
    plain = [best for _, best in Backup(process, program.channels[0]).backward(graph.horizon)][::-1]

    def states(stage: int) -> Indices:
        own = graph.state[slice(*graph.first[stage : stage + 2])]
        return np.append(np.arange(size, dtype=np.int32), np.tile(own, len(weights)))

    for stage, choice in enumerate(plain):
        low, high = graph.first[stage : stage + 2]
        moves = taken[:, low:high].ravel()
        edges, start = members(graph.edge_start, moves)
        copy = np.repeat(np.repeat(copies, high - low), np.diff(start))
        successor = np.append(
            process.next_state[members(process.outcome_start, choice)[0]],
            size + copy * widths[stage + 1] + graph.target[edges] - high,
        )
        stages.append(Nodes(states(stage), np.append(choice, graph.choice[moves]), successor.astype(np.int32)))
    last = states(graph.horizon)
    stages.append(Nodes(last, np.full(len(last), IDLE), np.zeros(0, np.int32)))
    roots = np.tile(np.arange(size, dtype=np.int32), (len(weights), 1))
    roots[:, graph.state[: widths[0]]] = size + copies * widths[0] + np.arange(widths[0])
    return Plan(stages, roots, weights / weights.sum(), memory_columns(program)).pruned(process)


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
        if unspent < 1e-14:
            return
