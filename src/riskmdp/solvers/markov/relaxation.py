"""A lower bound on a set of tables: the recursion with memory, as a graph on which decisions can be struck out.

A *memory* is the vector of running weights, one for each group of channels, scaled so that its largest is 1. Where
a stage has too many, each is split among nearby vectors of knots, with shares that add up to it exactly. A table
earns the same as before, since it ignores memory and its values are linear in the weights. A policy that reads the
memory can only gain. So the graph's optimum bounds every table, and is exact once a single table is left.

The oracles go back through the stages once, on a grid made for one price, and keep no edges. A branch and bound needs
thousands of passes at any prices, forward too. So this shares their regrets, but lists its edges, once.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskmdp import clock
from riskmdp.arrays import Flags, Floats, Integers, Offsets, members, offsets, owners
from riskmdp.channels import Channel, goal_values, weight_groups
from riskmdp.criteria.program import Program, allowance
from riskmdp.kernels.relaxation import CAP, MemoryGraph, relax
from riskmdp.model import Process
from riskmdp.numerics.tolerances import DUALITY, SAME_WEIGHT
from riskmdp.solvers.columns import Column
from riskmdp.solvers.markov.descent import Descent
from riskmdp.solvers.oracles.weights.lagrangian import Tangent
from riskmdp.solvers.oracles.weights.regrets import Regrets

_MOST_KNOTS, _FEWEST_KNOTS = 48, 2
_NEGLIGIBLE = 0.03  # of the tolerance: the graph ends where the discount has fallen to this
# Work is counted in the sweeps' unit, one outcome visited. These are what other steps cost in it.
_A_PASS, _AN_EDGE, _A_STAGE_BUILT, _AN_EDGE_BUILT = 4_000, 0.1, 40_000, 8
_RANGE = 500.0  # a log weight this far below a memory's largest is rounded down to nothing
_LOG_CAP = float(np.log(CAP))
_STRAYING = 0.02  # the chance of leaving the guide's table, on the paths that place the knots
_QUANTILES = 1 / (1 + np.exp(np.linspace(12, -12, 41)))  # the ends of the bins of a histogram of log weights
_POWER = 0.6  # of the mass, for the density of knots: 1 would leave the tails bare, and 1/3 did less well


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The best policy with memory at some prices. Both arrays are by decision."""

    flow: Floats  # how much it is used
    forcing: Floats  # what is lost if every memory of that stage and state must take it


class Relaxation:
    """Here each goal is in its linear form, and the limits include their allowances.

    A *place* is a stage and a state, and a *decision* is one of its choices. A set of tables is given by the decisions
    that are allowed in it.
    """

    def __init__(self, descent: Descent, regrets: Regrets, anchor: float, knots: list[int]) -> None:
        """`descent` holds a good table, and the objective is about `anchor`."""
        program, process = descent.program, descent.program.process
        self.limits = [x + allowance(x, g.floor) for x, g in zip(program.limits, program.constraints, strict=True)]
        self.floors = [goal.floor for goal in program.goals]
        self._tangents = [*map(Tangent, program.goals, [anchor, *self.limits])]
        self._least = self.linear(goal_values(program.goals, regrets.least()))
        logs = np.concatenate([each.log_weights() for each in self._tangents])
        entropic = [part.link == "identity" for part in program.parts]
        guide = _Guide(descent.table.chance, np.where(entropic, np.nan_to_num(descent.log_weights()), 0.0), knots)
        self._graph = _memory_graph(program, lambda stage: regrets.of_choices(stage) + logs, guide)
        choices = np.array([process.choices(stage) for stage in range(len(knots))])
        counts = np.diff(choices)
        self.start, self._shift = offsets(counts.ravel()), choices[:, :1] - offsets(counts.sum(axis=1))[:-1, None]
        self.decisions = int(self.start[-1])
        self._usual = np.concatenate([guide.chance[stage, : row.sum()] for stage, row in enumerate(counts)])
        self.work = _A_STAGE_BUILT * len(knots) + _AN_EDGE_BUILT * float(len(self._graph.target))

    def linear(self, goals: list[float]) -> Floats:
        return np.array([each.linear(value) for each, value in zip(self._tangents, goals, strict=True)])

    def objective_above(self, linear: float) -> float:
        """A bound on the objective, from one on its linear form."""
        return linear if math.isinf(linear) else self._tangents[0].value_above(linear)

    def solve(self, allowed: Flags, weights: Floats) -> tuple[Column[Relaxed], float]:
        """The best policy with memory, and a proved lower bound on weights · goals over the allowed tables."""
        totals, flow, forcing = np.zeros(len(weights)), np.zeros(len(allowed)), np.zeros(len(allowed))
        regret = relax(self._graph, weights, allowed, totals, flow, forcing)
        self.work += _A_PASS + _AN_EDGE * (len(self._graph.target) + 2 * len(self._graph.decision))
        terms = [weight * least for weight, least in zip(weights.tolist(), self._least.tolist(), strict=True) if weight]
        bound = sum(terms) + regret - DUALITY * (sum(map(abs, terms)) + len(self._shift) * regret)
        column = Column(Relaxed(flow[:-1], forcing[:-1]), self._least + totals)
        return column, -math.inf if math.isnan(bound) else bound

    def allowing(self, struck: Offsets) -> Flags:
        """All decisions but these, and then the root's."""
        allowed = np.ones(self.decisions + 1, bool)
        allowed[struck] = False
        return allowed

    def nearest_table(self, relaxed: Relaxed, allowed: Flags, weights: Floats) -> Column[Offsets]:
        """At each place, the decision that costs least to force. On a tie, the most used, and then the usual one.

        Its choices are by stage and state.
        """
        order = np.lexsort((-self._usual, -relaxed.flow, relaxed.forcing, ~allowed[:-1], owners(self.start)))
        table, only = order[self.start[:-1]], np.zeros(len(allowed), bool)
        only[table] = only[-1] = True
        return Column(table.reshape(len(self._shift), -1) + self._shift, self.solve(only, weights)[0].values)


def affordable_knots(descent: Descent, edges: float) -> list[int] | None:
    """By stage, for a graph of about that many edges; None if no useful one is so small.

    A coarse one may be larger, since it needs the knots more. The error of a stage falls with the square of its
    knots, and counts for less as the discount goes on.
    """
    program, stages = descent.program, descent.truncation.stage
    groups = len(weight_groups(program.channels))
    layers = {program.process.layer(stage): stage for stage in range(stages)}
    rows = max(np.diff(each.law_start)[each.law].sum() for each in map(program.process.at, layers.values()))
    money = max(channel.discount for channel in program.channels) ** np.arange(stages)
    shares = money[money > _NEGLIGIBLE * descent.bracket.tolerance] ** (1 / (groups + 1))
    for most in np.geomspace(_MOST_KNOTS, _FEWEST_KNOTS, 16):
        knots = np.ceil(most * shares)
        size = (groups * rows * (knots + 2) ** (groups - 1) + _A_STAGE_BUILT / 100).sum()
        if size <= edges * (_MOST_KNOTS / most) ** 0.5:
            return [int(count) for count in knots]
    return None


class _Guide(NamedTuple):
    """Where a good table goes. It bears on how tight the bound is, never on whether it holds."""

    chance: Floats  # (stages, choices of a stage)
    centre: Floats  # (stages + 1, channels): usual log weights, which keep the numbers in range
    knots: Sequence[int]  # the most at each stage


class _StageMemories(NamedTuple):
    state: Integers  # (memories,)
    logs: Floats  # (groups, memories)
    mass: Floats  # (memories,): in proportion to how often the guide comes there


class _MemoryEdges(NamedTuple):
    arrival: Offsets
    node: Offsets
    share: Floats


def _memory_graph(program: Program, regrets: Callable[[int], Floats], guide: _Guide) -> MemoryGraph:
    """Decisions are numbered through the stages, and the root's one comes last.

    `regrets(stage)` is (choices, channels): the log of what a choice adds to each goal for a unit of running weight.
    """
    process, channels, groups = program.process, program.channels, weight_groups(program.channels)
    leaders, group = [each[0] for each in groups], np.empty(len(channels), np.int64)
    for number, each in enumerate(groups):
        group[each] = number
    centre = _rounded_down(guide.centre[:, leaders])
    in_goal = np.repeat(np.eye(len(program.goals)), [len(goal.parts) for goal in program.goals], axis=0)
    starts = np.array([channels[index].start for index in leaders])
    first = np.flatnonzero(starts.any(axis=0))
    with np.errstate(divide="ignore"):
        arrivals = _StageMemories(
            first, _rounded_down(np.log(starts[:, first])) - centre[0, :, None], np.ones(len(first))
        )
    counts, decision, regret = [np.ones(1, np.int64)], [np.zeros(1, np.int64)], [np.zeros((1, len(program.goals)))]
    widths, target, weight = [], [], []
    source, chance, nodes, decisions = np.zeros(len(first), np.int64), np.ones(len(first)), 1, 0
    for stage, most in enumerate(guide.knots):
        clock.check()
        here, edges = _merged(arrivals, most)
        widths.append(np.bincount(source[edges.arrival], minlength=len(decision[-1])))
        target.append(nodes + edges.node)
        weight.append(chance[edges.arrival] * edges.share)

        layer = process.at(stage)
        choice, start = members(layer.choice_start, here.state)
        node = owners(start)
        counts.append(np.diff(start))
        decision.append(decisions + choice)
        with np.errstate(invalid="ignore"):  # a weight of nothing counts for nothing, against an infinite regret too
            sizes = (here.logs + centre[stage, :, None])[group].T[node] + regrets(stage)[choice]
        regret.append(np.exp(np.minimum(np.fmax(sizes, -np.inf), _LOG_CAP)) @ in_goal)
        mass = here.mass[node] * (guide.chance[stage, choice] + _STRAYING / counts[-1][node])

        outcome, start = members(layer.law_start, layer.law[choice])
        source = owners(start)
        chance, taken = layer.probability[outcome], choice[source]
        moves = [_log_factors(process, channels[index], stage, taken, outcome) for index in leaders]
        logs = (here.logs + (centre[stage] - centre[stage + 1])[:, None]).take(node[source], axis=1) + moves
        arrivals = _StageMemories(layer.next_state[outcome], logs, mass[source] * chance)
        nodes, decisions = nodes + len(here.state), decisions + len(layer.law)
    decision[0][:] = decisions
    return MemoryGraph(
        offsets(np.concatenate(counts)),
        np.concatenate(decision, dtype=np.int32),
        np.concatenate(regret),
        offsets(np.concatenate([*widths, np.zeros_like(decision[-1])])),
        np.concatenate(target, dtype=np.int32),
        np.concatenate(weight),
    )


def _rounded_down(logs: Floats) -> Floats:
    """To multiples of one grain, so that they add up alike in any order."""
    return np.asarray(np.floor(np.minimum(logs, 1e100) / SAME_WEIGHT) * SAME_WEIGHT)


def _log_factors(process: Process, channel: Channel, stage: int, choice: Offsets, outcome: Offsets) -> Floats:
    if not (aversion := channel.aversion_at(stage)):
        return np.zeros(len(outcome))
    sure, drawn = channel.amounts(process, stage)
    with np.errstate(over="ignore"):
        return _rounded_down(aversion * (sure[choice] + drawn[outcome]))


def _merged(arrivals: _StageMemories, most: int) -> tuple[_StageMemories, _MemoryEdges]:
    """The nodes that stand for these arrivals, and the edges to them."""
    size = np.maximum(arrivals.logs.max(axis=0), -1e100)
    logs = arrivals.logs - size
    logs[logs < -_RANGE] = -np.inf
    mass = arrivals.mass * np.exp(np.minimum(size, 3.0))  # a vast penalty is a place to keep away from
    knots = _knots(logs, mass, most)
    cell = np.searchsorted(knots, logs, "right") - 1
    with np.errstate(invalid="ignore"):
        along = np.where(cell > 0, np.expm1(logs - knots[cell]), np.exp(logs))
    along /= np.concatenate([np.exp(knots[1:2]), np.expm1(np.diff(knots[1:])), [1.0]])[cell]
    # Kuhn's triangulation: corner j steps up along each of the j axes on which the vector is farthest along.
    falling = np.vstack([np.ones(len(size)), -np.sort(-along, axis=0)])
    shares = falling[:-1] - falling[1:]
    arrival, corner = np.nonzero(shares.T > 0)
    digits = cell.take(arrival, axis=1) + (along.take(arrival, axis=1) >= falling[corner, arrival])
    share, node = shares[corner, arrival], arrivals.state[arrival].astype(np.int64)
    for row in digits:
        node, distinct = pd.factorize(node * len(knots) + row, sort=True)
    sample = np.empty(len(distinct), np.int64)
    sample[node] = np.arange(len(node))
    mass = np.bincount(node, mass[arrival] * share)
    merged = _StageMemories(arrivals.state[arrival[sample]], knots[digits[:, sample]], mass / (mass.sum() or 1))
    return merged, _MemoryEdges(arrival, node, share * np.exp(np.minimum(size, _LOG_CAP))[arrival])


def _knots(logs: Floats, mass: Floats, most: int) -> Floats:
    """From −∞ to 0. Between them are the logs themselves if they are few enough, or else most where the mass is."""
    inner = (logs < 0) & (logs > -np.inf)
    knots, place = np.unique(logs[inner], return_inverse=True)
    if len(knots) > most:
        below = np.cumsum(np.bincount(place, np.broadcast_to(mass, logs.shape)[inner]))
        ends = np.unique([0, *below.searchsorted(below[-1] * _QUANTILES), len(knots) - 1])
        widths = np.minimum(np.diff(knots[ends]), 2.0)
        spent = np.cumsum([0, *(np.diff(below[ends]) ** _POWER * widths ** (1 - _POWER))])
        knots = np.unique(_rounded_down(np.interp(spent[-1] * (np.arange(most) + 0.5) / most, spent, knots[ends])))
    return np.concatenate([[-np.inf], knots, [0.0]])
