"""Means under limits on means, over a horizon without end: exact."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from riskmdp.arrays import Floats, offsets, owners
from riskmdp.channels import Channel, Part
from riskmdp.criteria.program import Program
from riskmdp.dp.infinite.estimate import Interval
from riskmdp.dp.infinite.optimum import Optimum
from riskmdp.evaluation.infinite import channel_value
from riskmdp.model import Process
from riskmdp.model.graph import Graph
from riskmdp.numerics.linear_systems import SMALL
from riskmdp.numerics.tolerances import EVALUATION, EXACT
from riskmdp.policies.markov import rules_chain
from riskmdp.problem import Problem
from riskmdp.reductions.memory import Remembering, can_remember
from riskmdp.reductions.truncation import rules_taking
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.columns import Column, Mixture, best_of_columns
from riskmdp.solvers.infinite.confinement import ALL_INFINITE, finite_first
from riskmdp.solvers.infinite.loops import weigh_loops
from riskmdp.solvers.infinite.mixing import markov_rules
from riskmdp.solvers.infinite.scope import (
    least_priced,
    native,
    runaway,
    with_idling,
)
from riskmdp.solvers.method import TOSSES_COINS, Answer, Draft, Method, outside_expectations


@dataclass(frozen=True)
class InfiniteColumnGeneration(Method):
    """Mixes deterministic policies, each of which is best over the whole run at the current prices."""

    name = "column-generation"

    def posed(self, problem: Problem) -> Problem:
        return native(problem)

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if reason := outside_expectations(problem, endless=True):
            return reason
        if len(problem.program.channels) == 1:
            return "there is no constraint"
        if policy == "deterministic":
            return TOSSES_COINS
        program = as_means(problem.program)
        if program.is_additive or (policy == "history" and can_remember(program)):
            return None
        return "it takes only means from one start, and for a policy with memory a few visits and other starts too"

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        program = as_means(problem.program)
        return runaway(problem, bracket.should_stop, partial(weigh_loops, program, bracket)) or with_idling(
            problem, finite_first(program, bracket, best_of_means)
        )


def best_of_means(program: Program, bracket: Bracket) -> Answer:
    """For a program that is additive, or that memory can make so. It leaves out policies with an infinite total."""
    if program.is_additive:
        return _mixed(program, bracket, partial(markov_rules, program))
    larger = Remembering.of(program)
    return _mixed(larger.program, bracket, lambda best: larger.plan([x.choices for x in best.policies], best.weights))


def as_means(program: Program) -> Program:
    """The same program, where each visit to states that can be entered only once is the mean number of entries."""
    return program.rewritten(program.process, partial(_counted, program.process))


def _counted(process: Process, part: Part) -> Part:
    channel = part.channel
    inside = channel.terminal != 0
    if part.link != "chance" or channel.start[inside].any():
        return part
    source, target = process.owner[owners(process.outcome_start)], process.next_state
    order = np.argsort(source, kind="stable")  # the outcomes of every stage, as one choice
    ways = Graph.chain(offsets(np.bincount(source)), target[order], process.probability[order])
    if ways.reaching(inside)[target[inside[source] & ~inside[target]]].any():
        return part
    step = -channel.aversion * (inside[target] & ~inside[source])
    return Part(Channel(0.0, 1.0, step, np.zeros(process.size), channel.start), part.weight)


def _mixed(program: Program, bracket: Bracket, join: Callable[[Mixture[Optimum]], Draft]) -> Answer:
    process, channels = program.process, program.channels
    weights = np.array([goal.parts[0].weight for goal in program.goals])
    undiscounted = [channel for channel in channels if channel.discount == 1]

    def pricing(prices: Floats) -> tuple[Column[Optimum], float]:
        best, least = least_priced(program, prices * weights, bracket, undiscounted)
        chain = rules_chain(process, rules_taking(process, best.choices))

        def earned(goal: int) -> float:
            return float(weights[goal]) * channel_value(chain, channels[goal]).value

        levels = np.array([earned(goal) for goal in range(1, len(channels))])
        objective = _unpriced(least, prices, levels) if program.fades and process.size > SMALL else None
        return Column(best, np.append(earned(0) if objective is None else objective, levels)), least.lower

    known = []
    if undiscounted:
        column, least = pricing(np.ones(len(channels)))
        if not np.isfinite(column.values).all():
            message = ALL_INFINITE * (least == np.inf)
            return Answer(None, message=message, infeasible=least == np.inf, nearest=column.values[1:].tolist())
        known.append(column)
    return best_of_columns(program, pricing, join, bracket, known)


@np.errstate(over="ignore", invalid="ignore")
def _unpriced(priced: Interval, prices: Floats, levels: Floats) -> float | None:
    """The objective, as what the limited totals leave of the priced sum; None if that loses too many digits.

    On a large model it saves an evaluation, which is a fifth of the work.
    """
    rest = priced.value - float(prices[1:] @ levels)
    error = priced.upper - priced.value + EVALUATION * float(prices[1:] @ np.abs(levels))
    return rest if prices[0] == 1 and error < EXACT * abs(rest) < np.inf else None
