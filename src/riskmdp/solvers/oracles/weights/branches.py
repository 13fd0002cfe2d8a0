"""The ladder's policies: each is a branch that keeps a tally. Scoring one, and making a policy of several."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.channels import Channel
from riskmdp.criteria.program import Program
from riskmdp.evaluation.tallies import Course, TallyTotal
from riskmdp.kernels.compiling import spread
from riskmdp.measures import Bounds
from riskmdp.policies import Policy
from riskmdp.policies.plans import IDLE, Plan
from riskmdp.policies.tallies import NEAREST, Lookup, Meter, Tallying
from riskmdp.policies.totals import TotalsPolicy, columns_of
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.weights.augmented import memory_columns
from riskmdp.solvers.oracles.weights.guesses import Memoryless
from riskmdp.solvers.oracles.weights.lagrangian import Scored
from riskmdp.solvers.oracles.weights.regrets import Regrets

_FEW_EDGES = 1_000_000  # a graph needs no signals where the next state tells the outcome, so a small one is preferred


def meter_of(program: Program, stages: int, spacing: float) -> Meter:
    """It counts the log ratio of the running weights. Until the policy is labelled, its signals are the channels."""
    aversions = [[each.aversion_at(stage) for each in program.channels] for stage in range(stages)]
    return Meter((), np.array(aversions) * [-1, 1] / spacing, np.full((stages, 2), NEAREST))


def lookup_of(bottom: Offsets, chosen: Indices | Offsets, action: Indices, sure: Floats) -> Lookup:
    """From the choice by state and rung; and each choice's action and sure step."""
    ends = np.ones(chosen.shape, bool)
    np.not_equal(chosen[:, :-1], chosen[:, 1:], out=ends[:, :-1])
    state, rung = np.divmod(np.flatnonzero(ends), chosen.shape[1])
    start, choice = np.searchsorted(state, np.arange(len(bottom) + 1)), chosen[state, rung]
    return Lookup(bottom, bottom + chosen.shape[1] - 1, start, bottom[state] + rung, action[choice], sure[choice])


def scored(branch: Tallying, regrets: Regrets, tail: int, bracket: Bracket) -> Scored:
    """The branch with this tail after it."""
    program, truncation = regrets.program, regrets.truncation
    start = program.channels[0].start
    course = Course(program.process, branch, program.channels, start, truncation.stage, check=bracket.carry_on)

    def value(channel: Channel, end: Floats) -> Bounds:
        faster = tuple(replace(each, terminal=np.zeros(len(end))) for each in channel.faster)
        return TallyTotal(course, replace(channel, terminal=end, faster=faster), 0.0).entropic(channel.aversion)

    def values(low: int, high: int) -> list[Bounds]:
        return [*map(value, program.channels[low:high], truncation.tails[tail].values[low:high])]

    bounds = [each for piece in spread(values, 0, 2, branch.nodes) for each in piece]
    exact = all(each.lower == each.upper for each in bounds)
    return Scored(replace(branch, tail=_actions(regrets, tail)), [each.upper for each in bounds], exact)


def edges_of_a_rung(regrets: Regrets) -> float:
    """About how many a branch has as a graph, for each tally of its windows."""
    process = regrets.program.process
    return float(regrets.truncation.stage * process.size * process.widths.mean())


def as_plan(regrets: Regrets, policies: Sequence[Tallying | Memoryless], weights: Floats) -> Plan:
    program, process = regrets.program, regrets.program.process

    def plan(policy: Tallying | Memoryless) -> Plan:
        if isinstance(policy, Tallying):
            return policy.plan(process, program.channels).pruned(process)
        return Plan.tossing(process, [[*policy.choices, *regrets.truncation.tails[policy.tail].choices]], np.ones(1))

    plans = [*map(plan, policies)]
    return Plan.joined(plans, weights, memory_columns(program))


def can_keep_totals(problem: Problem) -> bool:
    """Whether the log running weights are sums of the signals that an agent sees, as a product's is not."""
    return not any(term.measure.multiplies for term in problem.terms)


def as_policy(
    problem: Problem, regrets: Regrets, policies: Sequence[Tallying | Memoryless], weights: Floats
) -> Policy | Plan:
    nodes = sum(each.nodes for each in policies if isinstance(each, Tallying))
    if nodes * regrets.program.process.widths.mean() <= _FEW_EDGES:
        return as_plan(regrets, policies, weights)
    branches = [_branch(each, regrets) for each in policies]
    criteria, one = (problem.objective, problem.constraints[0].criterion), np.ones(1)
    columns, owner, units = [], [], []
    for index, (criterion, channel) in enumerate(zip(criteria, regrets.program.channels, strict=True)):
        for term in (term for term in criterion.terms if term.weight and channel.aversion):
            probe = term.measure.part(Channel(0.0, 1.0, one, one, one)).channel  # of a signal of 1
            for column in columns_of(problem.model, term):
                columns.append(column)
                owner.append(index)
                units.append(probe.aversion * probe.drawn[0] / channel.aversion)
    meters = [Meter(tuple(columns), each.meter.weights[:, owner] * units, each.meter.biases) for each in branches]
    return TotalsPolicy.of(
        problem.reduction, [replace(b, meter=m) for b, m in zip(branches, meters, strict=True)], weights
    )


def _branch(policy: Tallying | Memoryless, regrets: Regrets) -> Tallying:
    """A Markov policy is one whose windows hold one tally."""
    if isinstance(policy, Tallying):
        return policy
    process, meter = regrets.program.process, meter_of(regrets.program, len(policy.choices), math.inf)
    bottom, sure = np.zeros(process.size, np.int64), np.zeros(len(process.action))
    lookups = [lookup_of(bottom, each[:, None], process.action, sure) for each in policy.choices]
    return Tallying(meter, lookups, _actions(regrets, policy.tail))


def _actions(regrets: Regrets, tail: int) -> list[Indices]:
    return [regrets.program.process.action[each] for each in regrets.truncation.tails[tail].choices if each[0] != IDLE]
