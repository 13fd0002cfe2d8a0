"""The bilinear program, on SCIP."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Flags, Floats
from riskmdp.criteria.program import allowance, relative_gap
from riskmdp.numerics.tolerances import SCIP_FEASIBILITY, SCIP_MARGIN
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.papers.binary import BinaryModel, Linear

FAILED = "failed"

_SETTINGS = {
    "numerics/feastol": SCIP_FEASIBILITY,  # SCIP may ask its LP solver for a thousandth of this: no less than 1e-10
    "constraints/nonlinear/tightenlpfeastol": False,
    "heuristics/multistart/freq": -1,  # costs more than the whole search of a small program
    "misc/catchctrlc": False,  # the run handles Ctrl-C
}


@dataclass(frozen=True, eq=False)
class Outcome:
    chance: Floats | None  # the best policy seen, which meets the limits only to SCIP's tolerance
    bound: float  # on the objective of feasible Markov policies: +∞ if there are none
    nodes: int
    status: str  # in SCIP's words, or FAILED


def search(binary: BinaryModel, start: Floats | None, nodes: int, bracket: Bracket) -> Outcome:
    """Branch and bound, from the policy `start`. The bracket has the bound over all policies."""
    import pyscipopt

    landscape, scip = binary.landscape, pyscipopt.Model()
    graph, program = landscape.graph, landscape.program
    scip.hideOutput()
    scip.setParams(
        _SETTINGS | {"limits/totalnodes": min(nodes, 2**62), "randomization/randomseedshift": bracket.seed % 2**30}
    )
    flows, masses, rules = _variables(scip, binary)

    def scaled(goal: Linear) -> tuple[Any, float]:
        unit = max((abs(goal.row[index]) for index in flows), default=0) or 1.0
        terms = (goal.row[index] / unit * flow for index, flow in flows.items() if goal.row[index])
        return pyscipopt.quicksum(terms), unit

    objective, *constraints = map(binary.linear, program.goals, landscape.totals)
    for goal, limit in zip(constraints, program.limits, strict=True):
        row, unit = scaled(goal)  # with its allowance, a limit of 0 admits what stands for a factor of 0
        scip.addCons(row <= goal.measure(limit + allowance(limit, goal.goal.floor)) / unit + SCIP_MARGIN)
    row, unit = scaled(objective)
    scip.setObjective(row)

    if start is not None:
        solution, flow = scip.createSol(), binary.flow(start)
        mass = np.concatenate([graph.by_node(np.add, each) for each in flow.reshape(binary.copies, -1)])
        for variables, values in ((flows, flow), (masses, mass), (rules, start)):
            for index, variable in variables.items():
                scip.setSolVal(solution, variable, values[index])
        scip.addSol(solution)

    def bound() -> float:
        least = scip.getDualbound()
        return (
            np.copysign(np.inf, least) if scip.isInfinity(abs(least)) else objective.value((least - SCIP_MARGIN) * unit)
        )

    def is_done(event: Any) -> bool:
        value = objective.value(scip.getSolObjVal(scip.getBestSol()) * unit) if scip.getNSols() else np.inf
        if event.getType() == pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND:
            bracket.report(value, bracket.proved)
        gap = relative_gap(value, min(max(bound(), bracket.bound), value), bracket.floor)
        return bracket.should_stop() or (value < np.inf and gap <= 0.9 * bracket.tolerance)

    if (seconds := bracket.share(1)) is not None:
        scip.setParam("limits/time", min(seconds, 1e19))
    if not _optimize(scip, is_done):
        return Outcome(None, -np.inf, 0, FAILED)
    chance = None
    if scip.getNSols():
        best, first = scip.getBestSol(), graph.least(np.zeros(len(graph.choice)))
        chances = np.zeros(len(graph.choice))
        chances[list(rules)] = [scip.getSolVal(best, variable) for variable in rules.values()]
        chance = graph.policy_of(chances, first if start is None else start, SCIP_FEASIBILITY)
    return Outcome(chance, bound(), scip.getNTotalNodes(), scip.getStatus())


def _optimize(scip: Any, is_done: Callable[[Any], bool]) -> bool:
    """Search until `is_done` says so of an event. False if SCIP gives up, as it may on a badly scaled program."""
    from pyscipopt import SCIP_EVENTTYPE, SCIP_STAGE

    raised: list[BaseException] = []

    def watch(_: Any, event: Any) -> None:
        if scip.getStage() != SCIP_STAGE.SOLVING:  # a start is announced while SCIP sets up, and cannot be stopped
            return
        try:
            done = is_done(event)
        except BaseException as error:  # none may pass through SCIP
            raised.append(error)
        if raised or done:
            scip.interruptSolve()

    scip.attachEventHandlerCallback(
        watch, [SCIP_EVENTTYPE.BESTSOLFOUND, SCIP_EVENTTYPE.NODESOLVED, SCIP_EVENTTYPE.LPSOLVED]
    )
    try:
        scip.optimize()
    except Exception:  # PySCIPOpt has no class of its own
        return False
    if raised:
        raise raised[0]
    return True


def _variables(scip: Any, binary: BinaryModel) -> tuple[dict[int, Any], dict[int, Any], dict[int, Any]]:
    """The flows w, their sums by node and the rules d, tied by the balance and by w = d · Σ w for every copy.

    The paper ties each copy to the one in which every product survives, which fails where that has no mass.
    """
    from pyscipopt import quicksum

    graph, balance = binary.landscape.graph, binary.balance
    moves, reached = len(graph.choice), _reached(binary)
    flows, masses, rules = (dict[int, Any]() for _ in range(3))
    for node in np.flatnonzero(reached.any(axis=0)).tolist():
        clock.check()
        own, copies = range(*graph.move_start[node : node + 2]), np.flatnonzero(reached[:, node]).tolist()
        rules |= {move: scip.addVar(ub=1) for move in own}
        scip.addCons(quicksum(rules[move] for move in own) == 1)
        for copy in copies:
            mass = masses[copy * graph.inner + node] = scip.addVar(ub=1)
            flows |= {copy * moves + move: scip.addVar(ub=1) for move in own}
            scip.addCons(quicksum(flows[copy * moves + move] for move in own) == mass)
            for move in own:
                scip.addCons(flows[copy * moves + move] == rules[move] * mass)
    for row in masses:
        clock.check()
        span = slice(*balance.indptr[row : row + 2])
        entries = zip(balance.indices[span].tolist(), balance.data[span].tolist(), strict=True)
        scip.addCons(quicksum(size * flows[index] for index, size in entries if index in flows) == binary.arrivals[row])
    return flows, masses, rules


def _reached(binary: BinaryModel) -> Flags:
    """(copies, inner nodes): where some policy has mass."""
    graph, arriving = binary.landscape.graph, binary.balance < 0
    reached = (binary.arrivals > 0).reshape(binary.copies, -1)
    for _ in range(graph.horizon - 1):
        reached |= (arriving @ reached[:, graph.node].ravel()).reshape(reached.shape)
    return reached
