"""Cutting an infinite run, so that the methods for a finite head can solve it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import LOG_ZERO, Channel, Part, fold
from riskmdp.criteria.program import Program
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation.infinite.chains import node_values
from riskmdp.evaluation.infinite.walk import Walk
from riskmdp.kernels.forward import push
from riskmdp.model import Process
from riskmdp.policies import Rule
from riskmdp.policies.markov import rules_chain
from riskmdp.reductions.truncation import Tail, Truncation, truncated_length
from riskmdp.solvers.infinite.confinement import unforgiving
from riskmdp.solvers.infinite.optimum import Optimum, optimum

_LONGEST_GUESS = 256  # stages, for a term without a discount
_FAR = 1e4  # × the largest finite value: what stands in for an infinite one


def infinite_truncation(program: Program, stage: int, should_stop: Callable[[], bool]) -> Truncation:
    """After `stage`, the bound gives each channel its own optimum, and a policy follows one tail for them all.

    Without a discount an unfinished search proves nothing, so those searches are not stopped.
    """
    process, unending = program.process, unforgiving(program)

    def best(channel: Channel, beside: Sequence[Channel] = ()) -> Optimum:
        return optimum(
            process, channel, 1e-9, lambda: channel.discount < 1 and should_stop(), stage=stage, beside=beside
        )

    def tail(choices: list[Offsets]) -> Tail:
        rules = [Rule.taking(process, choice) for choice in choices]
        chain = rules_chain(process, [rules[0]] * stage + rules)
        return Tail(choices, [_finite(each, node_values(chain, each, stage).upper, stage) for each in program.channels])

    optima = [best(channel) for channel in program.channels]
    if not all(each.tail.finished for each in optima):
        raise UnsupportedError("Rounding keeps a term's best value from settling. Give a discount or a finite horizon.")
    leaders = [best(each.channel, unending) if unending and each.channel.discount == 1 else each for each in optima]
    if len(limited := [part for goal in program.constraints for part in goal.parts]) > 1:
        leaders.append(best(_mild_on_all(limited), unending))
    tails = [leader.choices for leader in leaders]
    if unending:
        truncation = best(_mild_on_all([Part(each) for each in unending]), unending)
        lasts = _kept_finite(process, [choices[-1] for choices in (*tails, truncation.choices)], unending)
        tails = [[*choices[:-1], last] for choices, last in zip(tails, lasts, strict=False)]
    least = [_finite(each.channel, each.lower, stage, without_limit=-1) for each in optima]
    return Truncation(stage, [tail(choices) for choices in tails], least)


def first_cut(program: Program, tolerance: float, should_stop: Callable[[], bool]) -> int:
    """Where the discounts have left little, and most runs that serve a term without one have come to rest."""
    share, stages = 1e-3 * tolerance, [1, program.process.settled]
    for goal in program.goals:
        for part in goal.parts:
            pieces = (part.channel,) if part.channel.discount < 1 else part.channel.faster
            for piece in pieces:
                alone = replace(goal, parts=(replace(part, channel=piece),))
                stages.append(truncated_length(Program(program.process, None, alone), share))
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
        replace(part.channel, aversion=0.0, drawn=np.maximum(part.channel.step, 0), terminal=0 * part.channel.terminal)
        if part.channel.discount == 1
        else replace(part.channel, aversion=0.0)
        for part in parts
    ]
    return fold(means, [1 / (float(np.abs(mean.step).max()) or 1) for mean in means])


def _kept_finite(process: Process, policies: Sequence[Offsets], channels: Sequence[Channel]) -> list[Offsets]:
    """From where a stationary policy has an infinite total, let it follow the one that has the fewest."""
    chains = (rules_chain(process, [Rule.taking(process, choices)]) for choices in policies)
    finite = [
        np.all([node_values(chain, each, process.settled).value < np.inf for each in channels], axis=0)
        for chain in chains
    ]
    safest = int(np.sum(finite, axis=1).argmax())
    return [np.where(finite[safest] & ~own, policies[safest], each) for each, own in zip(policies, finite, strict=True)]


def _finite(channel: Channel, values: Floats, stage: int, without_limit: int = 1) -> Floats:
    """The methods for a head need finite numbers.

    Where the infinity is a factor of 0, its stand-in is exact after any head. Otherwise it is +∞, or the state
    cannot be reached. A smaller number keeps a bound true, and a policy is judged afterwards by its own evaluation.
    """
    aversion, largest = channel.aversion, float(np.abs(values[np.isfinite(values)]).max(initial=0))
    if aversion:
        far = largest + (stage * float((aversion * channel.step).max(initial=0)) - LOG_ZERO) / abs(aversion)
    else:
        far = _FAR * max(largest, float(np.abs(channel.step).max()))
    return np.nan_to_num(values, nan=without_limit * far if aversion > 0 else far, posinf=far, neginf=-far)
