"""The forward and backward factors of Singh and Kavitha, section III, and the slopes that they give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel, Goal, Part
from riskmdp.criteria.program import Program
from riskmdp.kernels.backup import over
from riskmdp.numerics.tolerances import LARGEST
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.method import Answer
from riskmdp.solvers.papers.graph import Unrolled

_STEEPEST = 300.0  # the logarithm at which a slope is capped, so that sums and squares of slopes stay finite


@dataclass(frozen=True, eq=False)
class GraphChannel:
    """A channel on a graph, all in the money of stage 0."""

    graph: Unrolled
    step: Floats  # (edges,)
    last: Floats  # (the last stage's nodes,)
    start: Floats  # (the first stage's nodes,)
    aversion: float

    @classmethod
    def of(cls, graph: Unrolled, channel: Channel) -> "GraphChannel":
        money = channel.discount ** np.arange(graph.horizon + 1.0)
        step = graph.steps(channel) * money[graph.stage[graph.node[graph.move]]]
        last = channel.terminal_at(graph.horizon)[graph.state[graph.inner :]] * money[-1]
        return cls(graph, step, last, channel.start[graph.state[: graph.first[1]]], channel.aversion)

    @property
    def on_arrival(self) -> Floats:
        """(edges,): the terminal value that each leads to, or 0 before the last stage."""
        return np.append(np.zeros(self.graph.inner), self.last)[self.graph.target]

    def under(self, chance: Floats) -> "Factors":
        return Factors(self, chance, *self.graph.backward(chance, self.step, self.last, self.aversion))


@dataclass(frozen=True, eq=False)
class Factors:
    """A total under one policy. The paper's θ is exp(log_forward), and its Q is exp(aversion × q_values)."""

    total: GraphChannel
    chance: Floats  # (moves,)
    values: Floats  # (nodes,)
    q_values: Floats  # (moves,)

    @cached_property
    def value(self) -> float:
        return over(self.values[: len(self.total.start)], self.total.start, self.total.aversion)

    @cached_property
    def log_forward(self) -> Floats:
        """(nodes,)"""
        with np.errstate(over="ignore"):
            exponent = np.clip(self.total.aversion * self.total.step, -1e300, 1e300)
        return self.total.graph.log_forward(self.chance, self.total.start, exponent)

    def slope(self, part: Part) -> Floats:
        """(moves,): the change in the part's utility if the move's node took it for certain.

        That is θ · (Q − the policy's own average of Q), in units of the part near this policy.
        """
        node, aversion = self.total.graph.node, self.total.aversion
        forward, here = self.log_forward[node], self.values[node]
        q_values, here, value = (np.clip(each, -LARGEST, LARGEST) for each in (self.q_values, here, self.value))
        exponent = np.clip(aversion * (q_values - here), -LARGEST, LARGEST)
        rise = np.sign(exponent) * -np.expm1(-np.abs(exponent)) / aversion if aversion else q_values - here
        logs = part.log_slope(self.value), forward, aversion * (here - value), np.maximum(exponent, 0)
        scale = sum(np.clip(each, -LARGEST, LARGEST) for each in logs)
        return np.where(forward > -np.inf, np.exp(np.minimum(scale, _STEEPEST)) * rise, 0.0)


@dataclass(frozen=True, eq=False)
class Landscape:
    """A program as a function of its policy on a graph."""

    program: Program
    graph: Unrolled

    @classmethod
    def of(cls, program: Program) -> "Landscape":
        return cls(program, Unrolled.unrolling(program))

    @cached_property
    def totals(self) -> list[list[GraphChannel]]:
        """By goal, then part."""
        return [[GraphChannel.of(self.graph, each) for each in goal.channels] for goal in self.program.goals]

    def at(self, chance: Floats) -> "Point":
        return Point(self, chance, [[total.under(chance) for total in goal] for goal in self.totals])


@dataclass(frozen=True, eq=False)
class Point:
    """A Markov policy. If it changes at one stage, the goals' utilities change by exactly slopes · the new rule."""

    landscape: Landscape
    chance: Floats  # (moves,)
    factors: list[list[Factors]]  # by goal, then part

    @cached_property
    def values(self) -> list[float]:
        """Of the objective, then of each constraint."""
        return [goal.of([each.value for each in factors]) for goal, factors in self._by_goal]

    @property
    def feasible(self) -> bool:
        return self.landscape.program.meets(self.values[1:])

    def offer(self, bracket: Bracket) -> bool:
        """Returns whether it became the incumbent, for which it must meet the limits."""
        if not self.feasible or (bracket.incumbent and self.values[0] >= bracket.value):
            return False
        return bracket.offer(self.values[0], Answer(self.landscape.graph.rules(self.chance), guarantees=self.values))

    @cached_property
    def slopes(self) -> Floats:
        """(goals, moves)"""
        return np.array([sum(map(Factors.slope, factors, goal.parts)) for goal, factors in self._by_goal])

    @property
    def room(self) -> Floats:
        """(constraints,): by how much each utility may rise. It is negative where a limit is broken."""
        program = self.landscape.program
        triples = zip(program.constraints, program.limits, self.values[1:], strict=True)
        return np.array([utility_of_rise(goal, limit - value) for goal, limit, value in triples])

    @property
    def _by_goal(self) -> list[tuple[Goal, list[Factors]]]:
        return list(zip(self.landscape.program.goals, self.factors, strict=True))


def utility_of_rise(goal: Goal, rise: float) -> float:
    """The change in a goal's utility, in the units of its slopes, when the goal itself rises by this much."""
    part, most = goal.parts[0], np.exp(_STEEPEST)
    if part.link == "identity" and part.channel.aversion:
        aversion = part.channel.aversion / part.weight
        rise = np.expm1(min(aversion * rise, _STEEPEST)) / aversion
    return float(np.clip(rise, -most, most))
