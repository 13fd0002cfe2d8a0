"""Means under limits, where a loop improves one of them without end: the most reward in a given time, say.

At most prices such a loop is worth −∞, so columns cannot be generated. A linear program in the expected number of
times that each choice is taken gives the policy and the prices. The bound is the Lagrangian one at those prices.
"""

import numpy as np
from scipy import sparse

from riskmdp.arrays import Flags, Floats
from riskmdp.criteria.program import Program
from riskmdp.dp.infinite.optimum import optimum
from riskmdp.errors import UnsupportedError
from riskmdp.model.graph import Graph
from riskmdp.numerics.linear_programs import minimise
from riskmdp.numerics.tolerances import DUALITY, FLOOR, SIMPLEX
from riskmdp.policies import Rule
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.infinite.scope import WHOLE_RUN, least_priced
from riskmdp.solvers.method import Answer

_MOST_CHOICES = 50_000
_UNFINISHED = "The linear program was not finished."
_NUDGES = (1e-9, 1e-7, 1e-5)  # at the prices themselves the best loop earns nothing, or has no limit


def weigh_loops(program: Program, bracket: Bracket) -> Answer | None:
    """None unless the program is of undiscounted means on a stationary model, and some policy that ends is best."""
    process, channels = program.process, program.channels
    plain = all(channel.discount == 1 and not channel.faster for channel in channels)
    if not (plain and program.is_additive and not process.settled and len(process.action) <= _MOST_CHOICES):
        return None
    whole = Graph.of(process)
    start, ended = channels[0].start, _ended(program, whole)
    live = np.flatnonzero((whole.reached(start > 0) & ~ended)[whole.owner])
    units = np.array([goal.floor / FLOOR for goal in program.goals])
    weights = np.array([goal.parts[0].weight for goal in program.goals])
    paid = [each.terminal * ended for each in channels]  # on coming to an end
    earned = np.array(
        [
            whole.total(whole.probability * (x.step + end[whole.target]))[live]
            for x, end in zip(channels, paid, strict=True)
        ]
    )
    usable = (earned <= (units / weights / SIMPLEX)[:, None]).all(axis=0)  # the bound covers the penalties left out
    live, earned = live[usable], earned[:, usable] * (weights / units)[:, None]
    room = (program.limits - weights[1:] * (np.array(paid[1:]).reshape(-1, whole.size) @ start)) / units[1:]
    sizes = np.clip(np.abs(room) * SIMPLEX**0.5, 1, 1 / SIMPLEX)  # a vast row would take the digits of the others
    earned[1:], room, units[1:] = earned[1:] / sizes[:, None], room / sizes, units[1:] * sizes
    matrix = sparse.vstack([_balance(whole)[~ended][:, live], sparse.csr_array(earned[1:])], format="csr")
    lower, upper = (np.append(start[~ended], side) for side in (np.full(len(room), -np.inf), room))
    vertex = minimise(earned[0], sparse.csr_array(matrix), lower, upper, should_stop=bracket.should_stop)
    if vertex.point is None:
        return Answer(None, message=_UNFINISHED) if bracket.cut_short else _out_of_reach(program)
    flow = np.zeros(len(process.action))
    flow[live] = np.where(vertex.point > SIMPLEX**2, vertex.point, 0)
    _refuse_detours(whole, flow, start)
    prices = np.maximum(-vertex.duals[len(lower) - len(room) :], 0) * units[0] / units[1:]
    rule = Rule.of_occupancy(process, np.arange(len(flow)), flow, whole.toward(ended)[0])
    bound = _bound(program, prices, weights, bracket)
    message = "No bound could be proved at these prices." if bound is None else WHOLE_RUN
    return Answer([rule], bound, message, prices.tolist())


def _out_of_reach(program: Program) -> Answer | None:
    """The answer, if some limit cannot be met even on its own."""
    least = [goal.of([optimum(program.process, goal.channels[0]).bound]) for goal in program.constraints]
    if np.isnan(least).any() or program.meets(least):
        return None
    message = "No policy meets the limits. Each level shown is the best for that limit alone."
    return Answer(None, message=message, infeasible=True, nearest=least)


def _ended(program: Program, whole: Graph) -> Flags:
    """The states from which no total can change any more."""
    changes = [(x.step != 0) | (x.terminal[whole.source] != x.terminal[whole.target]) for x in program.channels]
    return ~whole.reaching(whole.owning(whole.having(np.any(changes, axis=0))))


def _balance(whole: Graph) -> "sparse.csr_array[np.float64]":
    """(states, choices): what one use of a choice takes out of a state, less what it brings in."""
    shape, away = (whole.size, len(whole.owner)), whole.probability * (whole.source != whole.target)  # a stay cancels
    leaving, arriving = (sparse.csr_array((away, (end, whole.choice)), shape) for end in (whole.source, whole.target))
    return sparse.csr_array(leaving - arriving)


def _refuse_detours(whole: Graph, flow: Floats, start: Floats) -> None:
    if (flow[~whole.reached(start > 0, flow > 0)[whole.owner]] > SIMPLEX).any():
        raise UnsupportedError(
            "A loop off the best way improves a total without end. The optimum is only approached, by going there "
            "ever more rarely and staying ever longer. Give a discount or a finite horizon."
        )


def _bound(program: Program, prices: Floats, weights: Floats, bracket: Bracket) -> float | None:
    """Try prices a little to either side: a limit may hold a loop back, or need one."""
    for trial in (prices * (1 + side * nudge) for nudge in _NUDGES for side in (1, -1)):
        least = least_priced(program, np.append(1, trial) * weights, bracket)[1].lower
        if np.isfinite(least):
            return float(least - trial @ program.limits - DUALITY * (abs(least) + trial @ np.abs(program.limits)))
    return None
