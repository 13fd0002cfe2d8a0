"""The cheapest policy on a graph of memories, with some decisions struck out.

Nodes own options, options own edges, and every edge leads to a later node. Node 0 is the root. An option takes one
*decision*, which is a choice at a stage. No cost or weight is negative, so a cap on a value can only lower it.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Offsets
from riskmdp.kernels.compiling import ONE, compiled

CAP = 1e300


class MemoryGraph(NamedTuple):
    option_start: Offsets  # (nodes + 1,)
    decision: Indices  # (options,)
    regret: Floats  # (options, goals)
    edge_start: Offsets  # (options + 1,)
    target: Indices  # (edges,)
    weight: Floats  # (edges,)


@compiled
def relax(graph: MemoryGraph, prices: Floats, allowed: Flags, totals: Floats, flow: Floats, forcing: Floats) -> float:
    """The root's value, where value[n] = the least over allowed options of prices · regret + Σ weight × value[target].

    The policy that attains it adds its regrets to `totals` (goals,) and its use of each decision to `flow`
    (decisions,). `forcing` (decisions,) gets what it would lose if all the memories there took that decision.
    """
    option_start, decision, regret, edge_start, target, weight = graph
    nodes = len(option_start) - 1
    value, best, q_value, mass = np.empty(nodes), np.empty(nodes, np.uint64), np.empty(len(decision)), np.zeros(nodes)
    for node in range(nodes - 1, -1, -1):
        least = inf
        for option in range(np.uint64(option_start[node]), np.uint64(option_start[node + 1])):
            total = CAP
            if allowed[np.uint32(decision[option])]:
                total = 0.0
                for goal in range(np.uint64(len(prices))):
                    total += prices[goal] * regret[option, goal]
                for edge in range(np.uint64(edge_start[option]), np.uint64(edge_start[option + ONE])):
                    total += weight[edge] * value[np.uint32(target[edge])]
                total = min(total, CAP)
                if total < least:
                    least, best[node] = total, option
            q_value[option] = total
        value[node] = least

    mass[0] = 1.0
    for node in range(nodes):
        if mass[node] == 0:
            continue
        here, taken = min(mass[node], CAP), best[node]
        for option in range(np.uint64(option_start[node]), np.uint64(option_start[node + 1])):
            forcing[np.uint32(decision[option])] += here * (q_value[option] - value[node])
        flow[decision[taken]] += here
        for goal in range(np.uint64(len(prices))):
            totals[goal] += here * regret[taken, goal]
        for edge in range(np.uint64(edge_start[taken]), np.uint64(edge_start[taken + ONE])):
            mass[np.uint32(target[edge])] += here * weight[edge]
    return float(value[0])
