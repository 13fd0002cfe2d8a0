"""The occupation program under limits: (18) of Kumar, Kavitha and Hemachandra, for any criteria.

The variables are the paper's y · ψ: the plain chance of each move, which is from 0 to 1 at any aversion.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from riskmdp.arrays import Floats
from riskmdp.channels import Goal, Part
from riskmdp.numerics.linear_programs import Basis, minimise
from riskmdp.numerics.tolerances import FLOOR, FLOW_NOISE, SIMPLEX, SMALLEST_UNIT
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.method import Answer
from riskmdp.solvers.papers.factors import GraphChannel, Landscape, utility_of_rise
from riskmdp.solvers.papers.graph import Unrolled

_RANGE = 1e9  # between a row's largest coefficient and its unit
_TRIES = 4


class Flow(NamedTuple):
    chance: Floats  # (moves,)
    prices: list[float]


def cheapest_flow(landscape: Landscape, entry: Floats, logs: Floats, near: Answer, bracket: Bracket) -> Flow | str:
    """The best policy on the graph, or why there is none. `logs` is (nodes, channels), of the running weights.

    Each row is centred on its limit, and the objective on a value `near` the optimum, whose prices start
    the simplex method. Where the policy passes a limit through the solver's tolerance, that row is tightened
    and the program solved again.
    """
    program, graph, totals = landscape.program, landscape.graph, landscape.totals
    guess = near.bound if near.guarantees is None else near.guarantees[0]
    centres, weights = [guess if guess is not None and np.isfinite(guess) else 0.0, *program.limits], iter(logs.T)
    rows, units = np.zeros((len(centres), len(graph.choice))), np.array([*map(_unit, program.goals, centres)])
    for row, goal, own, centre, unit in zip(rows, program.goals, totals, centres, units, strict=True):
        by_edge = sum(_earned(*each, next(weights), centre) for each in zip(goal.parts, own, strict=True))
        by_edge -= (graph.target >= graph.inner) * (0 if _is_entropic(goal.parts[0]) else centre)
        with np.errstate(over="ignore"):
            row[:] = np.clip(graph.by_move(np.add, graph.probability * by_edge) / unit, -_RANGE, _RANGE)

    matrix = sparse.csr_array(sparse.vstack([graph.balance(graph.probability), sparse.csr_array(rows[1:])]))
    arrivals, margin = np.pad(entry, (0, graph.inner - len(entry))), np.zeros(len(program.limits))
    hint = np.array([price or 0.0 for price in near.prices or margin.tolist()]) * units[1:] / units[0]
    hint = np.where(hint < _RANGE, hint, 0)
    basis = Basis(_greedy(graph, rows[0] + hint @ rows[1:]) > 0, hint)
    for _ in range(_TRIES):
        lower, upper = np.append(arrivals, margin - np.inf), np.append(arrivals, -margin)
        vertex = minimise(rows[0], matrix, lower, upper, basis=basis, should_stop=bracket.should_stop)
        if vertex.point is None:
            return vertex.status
        prices = np.maximum(-vertex.duals[graph.inner :], 0)
        chance = graph.policy_of(vertex.point, _greedy(graph, rows[0] + (prices + SIMPLEX) @ rows[1:]), FLOW_NOISE)
        values = landscape.at(chance).values
        if program.meets(values[1:]):
            lead = program.objective.parts[0]
            bend = lead.channel.aversion * (centres[0] - values[0]) if _is_entropic(lead) else 0.0
            return Flow(chance, (prices * units[0] / units[1:] * np.exp(min(bend, 700))).tolist())
        excess = np.array([*map(utility_of_rise, program.constraints, np.subtract(values, centres)[1:])]) / units[1:]
        margin += np.where(excess > 0, np.maximum(2 * excess, 2 * SIMPLEX), 0)
    return "its answer passes a limit, as the products span too wide a range"


def _is_entropic(part: Part) -> bool:
    return part.link == "identity" and part.channel.aversion != 0


def _unit(goal: Goal, centre: float) -> float:
    size, lead = max(abs(centre), goal.floor / FLOOR), goal.parts[0]
    size = size if size > SMALLEST_UNIT else 1.0
    return min(size, 1 / abs(lead.channel.aversion)) if _is_entropic(lead) else size


def _earned(part: Part, total: GraphChannel, logs: Floats, centre: float) -> Floats:
    """(edges,): what each adds to the part. Products pay at the end; entropic ones, a utility about `centre`."""
    graph, aversion = total.graph, total.aversion
    ends, last = graph.target >= graph.inner, total.on_arrival
    if not aversion:
        return np.asarray(part.weight * np.exp(logs[graph.target]) * (total.step + last))
    exponent = logs[graph.target] + aversion * (last - centre * _is_entropic(part))
    exponent = np.where(ends, np.minimum(exponent, 600), 0)
    earned = np.expm1(exponent) / aversion if _is_entropic(part) else part.of(exponent / aversion)
    return np.where(ends, earned, 0)


def _greedy(graph: Unrolled, cost: Floats) -> Floats:
    """The policy of least total cost from every node, reached or not."""
    values, q_values = np.zeros(len(graph.state)), np.empty(len(cost))
    for nodes, moves, edges in graph.from_the_end():
        ahead = graph.probability[edges] * values[graph.target[edges]]
        q_values[moves] = cost[moves] + np.add.reduceat(ahead, graph.edge_start[moves] - edges.start)
        values[nodes] = np.minimum.reduceat(q_values[moves], graph.move_start[nodes] - moves.start)
    return graph.least(q_values)
