"""A lower bound on a set of tables, and where to split that set."""

import math
from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Flags, Floats, Offsets, offsets, owners
from riskmdp.channels import goal_values, weight_groups
from riskmdp.criteria.program import allowance
from riskmdp.kernels.relaxation import relax
from riskmdp.numerics.tolerances import DUALITY
from riskmdp.solvers.columns import Column
from riskmdp.solvers.markov.descent import Descent
from riskmdp.solvers.markov.memories import Guide, memory_graph
from riskmdp.solvers.oracles.weights.lagrangian import Tangent
from riskmdp.solvers.oracles.weights.regrets import Regrets

_MOST_KNOTS, _FEWEST_KNOTS = 48, 2
_NEGLIGIBLE = 0.03  # of the tolerance: the graph ends where the discount has fallen to this
# Work is counted in the sweeps' unit, one outcome visited. These are what other steps cost in it.
_A_PASS, _AN_EDGE, _A_STAGE_BUILT, _AN_EDGE_BUILT = 4_000, 0.1, 40_000, 8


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
        entropic = [part.link == "identity" for each in program.goals for part in each.parts]
        guide = Guide(descent.table.chance, np.where(entropic, np.nan_to_num(descent.log_weights()), 0.0), knots)
        self._graph = memory_graph(program, lambda stage: regrets.of_choices(stage) + logs, guide)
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
