"""Cutting an infinite run, so that the methods for a finite head can solve it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats
from riskmdp.criteria.channels import Channel, Part, fold
from riskmdp.criteria.program import Program
from riskmdp.criteria.reduction import LOG_ZERO
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation.infinite.chains import node_values
from riskmdp.evaluation.infinite.walk import Walk
from riskmdp.kernels.forward import push
from riskmdp.policies.markov import rules_chain
from riskmdp.solvers.ending import Ending, Tail, head_length
from riskmdp.solvers.infinite.optimum import Optimum, optimum

_LONGEST_GUESS = 256  # stages, for a term without a discount
_FAR = 1e4  # × the largest finite value: what stands in for an infinite one


def infinite_ending(program: Program, stage: int, should_stop: Callable[[], bool]) -> Ending:
    """After `stage`, the bound gives each channel its own optimum, and a policy follows one tail for them all.

    Without a discount an unfinished search proves nothing, so those searches are not stopped.
    """
    process, parts = program.process, [part for goal in program.goals for part in goal.parts]
    unending = [part.channel for part in parts if part.channel.discount == 1 and part.link == "identity"]

    def best(channel: Channel, beside: Sequence[Channel] = ()) -> Optimum:
        return optimum(
            process, channel, 1e-9, lambda: channel.discount < 1 and should_stop(), stage=stage, beside=beside
        )

    def tail(leader: Optimum) -> Tail:
        rules = leader.rules()
        chain = rules_chain(process, [rules[0]] * stage + rules)
        return Tail(leader.choices, [_finite(part, node_values(chain, part.channel, stage).upper) for part in parts])

    optima = [best(part.channel) for part in parts]
    if not all(each.tail.finished for each in optima):
        raise UnsupportedError("Rounding keeps a term's best value from settling. Give a discount or a finite horizon.")
    leaders = [best(each.channel, unending) if unending and each.channel.discount == 1 else each for each in optima]
    if len(limited := [part for goal in program.constraints for part in goal.parts]) > 1:
        leaders.append(best(_mild_on_all(limited), unending))
    least = [_finite(part, each.lower) for part, each in zip(parts, optima, strict=True)]
    return Ending(stage, [tail(leader) for leader in leaders], least)


def first_cut(program: Program, tolerance: float, should_stop: Callable[[], bool]) -> int:
    """Where the discounts have left little, and most runs that serve a term without one have come to rest."""
    share, stages = 1e-3 * tolerance, [1, program.process.settled]
    for goal in program.goals:
        for part in goal.parts:
            pieces = (part.channel,) if part.channel.discount < 1 else part.channel.faster
            for piece in pieces:
                alone = replace(goal, parts=(replace(part, channel=piece),))
                stages.append(head_length(Program(program.process, None, alone), share))
    for channel in program.objective.channels:
        if channel.discount == 1:
            stages.append(_time_to_rest(optimum(program.process, channel, should_stop=should_stop), share))
    limits.require("stages", max(stages), "The head of the run that this discount and tolerance need")
    limits.require("stage_states", max(stages) * program.process.size, "The head of the run × states")
    return max(stages)


def _time_to_rest(best: Optimum, share: float) -> int:
    process, mass, choice = best.process, best.channel.start, best.tail.choices
    moving = ~Walk.taking(process, choice).recurrent
    for stage in range(_LONGEST_GUESS):
        if mass @ moving <= share:
            return stage
        mass = push(choice, process.outcome_start, process.next_state, process.probability, mass)
    return _LONGEST_GUESS


def _mild_on_all(parts: Sequence[Part]) -> Channel:
    """The sum of their means, each in units of its largest step. A visit's step counts only where it is bad."""
    means = [
        replace(part.channel, aversion=0.0, step=np.maximum(part.channel.step, 0), terminal=0 * part.channel.terminal)
        if part.channel.discount == 1
        else replace(part.channel, aversion=0.0)
        for part in parts
    ]
    return fold(means, [1 / (float(np.abs(mean.step).max()) or 1) for mean in means])


def _finite(part: Part, values: Floats) -> Floats:
    """The methods for a head need finite numbers.

    Where the infinity is a factor of 0, its stand-in is exact. Otherwise it is +∞, or the state cannot be
    reached. A smaller number keeps a bound true, and a policy is judged afterwards by its own evaluation.
    """
    aversion, largest = part.channel.aversion, float(np.abs(values[np.isfinite(values)]).max(initial=0))
    far = (
        largest - LOG_ZERO / abs(aversion) if aversion else _FAR * max(largest, float(np.abs(part.channel.step).max()))
    )
    return np.nan_to_num(values, nan=far, posinf=far, neginf=-far)
