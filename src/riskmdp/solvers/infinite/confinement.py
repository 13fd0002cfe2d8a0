"""Keeping a run out of the states from which some total is infinite.

A truncated horizon has only a large number for an infinity, and its methods would spend slack on a small chance of it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from riskmdp.arrays import Flags, members, offsets
from riskmdp.channels import Channel, Goal, Part
from riskmdp.criteria.program import Program
from riskmdp.dp.infinite.optimum import optimum
from riskmdp.model import Process
from riskmdp.policies.plans import Plan
from riskmdp.reductions.truncation import unbounded
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.method import Answer

ALL_INFINITE = "Under every policy some total is infinite."

Solve: TypeAlias = Callable[[Program, Bracket], Answer]


def finite_first(program: Program, bracket: Bracket, solve: Solve) -> Answer:
    """`solve` may leave out policies with an infinite total. If it rules out all others, drop the objective."""
    answer = solve(program, bracket)
    if not (answer.infeasible and unbounded(program.objective.parts)):
        return answer
    nothing = replace(program.channels[0].scaled(0.0), aversion=0.0, discount=0.0, columns=(), faster=())
    aimless = solve(replace(program, objective=Goal((Part(nothing),), floor=1.0)), bracket.child(floor=1.0))
    if aimless.policy is None:
        return replace(aimless, bound=None, markov_bound=None)
    limited = " that meets the limits" * bool(program.constraints)
    return Answer(aimless.policy, np.inf, f"The objective is infinite for every policy{limited}.")


def confined(program: Program, bracket: Bracket, solve: Solve) -> Answer:
    """Solve without the choices that may lead to such a state. No loop may improve a term without end."""
    origin = np.arange(len(program.process.action))
    while (kept := _safe_choices(program)) is not None and not kept.all():
        program, origin = _keeping(program, kept), origin[kept]
    if kept is None:
        return Answer(None, infeasible=True, message=ALL_INFINITE)
    answer = solve(program, bracket)
    if not isinstance(answer.policy, Plan):
        return answer
    stages = [replace(nodes, choice=origin[nodes.choice]) for nodes in answer.policy.stages]
    return replace(answer, policy=replace(answer.policy, stages=stages))


def _safe_choices(program: Program) -> Flags | None:
    """By the first channel that rules any out; None if one is infinite from its start.

    A channel rules only if it has a chance of every first state, and on the layer that holds for ever.
    """
    process, channels = program.process, unbounded(program.parts)
    starts = np.any([each.start > 0 for each in program.channels], axis=0)
    kept, choices = np.ones(len(process.action), bool), process.choices(process.settled)

    def rules(channel: Channel) -> bool:
        return channel.aversion >= 0 and bool(channel.start[starts].all())

    for channel in channels:
        best = optimum(process, channel, beside=[each for each in channels if rules(each) and not each.aversion])
        if best.bound == np.inf:
            return None
        if best.tail.finished and rules(channel) and not process.settled:
            doomed = best.tail.best.value == np.inf
            risky = np.logical_or.reduceat(doomed[process.next_state], process.outcome_start[:-1])
            kept = ~risky | np.logical_and.reduceat(risky, choices[:-1])[process.owner]
            if not kept.all():
                break
    return kept


def _keeping(program: Program, kept: Flags) -> Program:
    process = program.process
    outcome, outcome_start = members(process.outcome_start, np.flatnonzero(kept))
    smaller = Process(
        process.size,
        offsets(kept.astype(np.int64))[process.choice_start],
        process.action[kept],
        outcome_start,
        process.next_state[outcome],
        process.probability[outcome],
        sink=process.sink,
    )

    def cut(channel: Channel) -> Channel:
        return replace(channel, drawn=channel.step[outcome], faster=tuple(map(cut, channel.faster)))

    return program.rewritten(smaller, lambda part: replace(part, channel=cut(part.channel)))
