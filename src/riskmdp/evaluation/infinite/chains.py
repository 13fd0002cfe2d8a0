"""A chain's values: those of the layer that it settles in, carried back to the start."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import LOG_ZERO, Channel, Goal
from riskmdp.criteria import Criterion
from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.evaluation.finite import carry_back
from riskmdp.evaluation.infinite.discounted import Sweeper, cut_stage, with_remainder
from riskmdp.evaluation.infinite.undiscounted import undiscounted_values
from riskmdp.evaluation.infinite.walk import Estimate, Walk
from riskmdp.evaluation.score import Score
from riskmdp.numerics.tolerances import FEASIBILITY
from riskmdp.policies import Chain, Layer
from riskmdp.problem import Problem
from riskmdp.text import quote

CUT = 1e-13  # of a typical step: the most that cutting a discounted entropic total may move it


class Interval(NamedTuple):
    """A value, with proved bounds around it. All three are NaN where the total has no limit."""

    lower: float
    value: float
    upper: float

    @classmethod
    def over(cls, estimate: Estimate, start: Floats, aversion: float) -> "Interval":
        """From values by node, and the distribution of the first node."""
        nodes = np.flatnonzero(start).astype(np.int32)
        draw, step = Walk(np.array([0, len(nodes)]), nodes, start[nodes]), np.zeros(len(nodes))

        def drawn(values: Floats) -> float:
            rough = float(draw.back_up(step, values, float(aversion))[0])  # a second pass mends a long sum's rounding
            return (
                rough + float(draw.back_up(step - rough, values, float(aversion))[0]) if np.isfinite(rough) else rough
            )

        return cls(drawn(estimate.lower), drawn(estimate.value), drawn(estimate.upper))


def score(problem: Problem, chain: Chain, criterion: Criterion, sign: int) -> Score:
    goal = problem.reduction.goal(criterion, sign)
    return goal_score(problem, chain, criterion, goal, [channel_value(chain, each) for each in goal.channels])


def goal_score(problem: Problem, chain: Chain, criterion: Criterion, goal: Goal, found: list[Interval]) -> Score:
    """The criterion's score, from the values of its channels on this chain."""
    for part, interval in zip(goal.parts, found, strict=True):
        grows = part.link == "exponential" and part.channel.aversion * interval.value == np.inf
        if grows and LOG_ZERO in part.channel.aversion * part.channel.step:
            raise UnsupportedError(f"{criterion} has both factors of 0 and a loop that grows. Give a finite horizon.")
        if math.isfinite(interval.value) and math.isinf(part.of(interval.value)):
            raise UnsupportedError(
                f"{criterion} is finite, but too large for a double. Rescale it, or use the entropic measure."
            )
        if math.isnan(interval.value):
            layer = chain.layer(chain.settled)
            loops = np.isnan(node_values(chain, part.channel, chain.settled).value) & walk_of(layer).recurrent
            raise no_limit(problem, criterion, int(layer.state[loops.argmax()]) if loops.any() else None)
    with np.errstate(invalid="ignore"):
        lower, value, upper = (goal.of(values) for values in zip(*found, strict=True))
    if math.isnan(value):
        raise no_limit(problem, criterion, None)
    if lower == upper or upper - lower <= FEASIBILITY * max(abs(value), 1e3 * goal.floor):
        return Score(goal.sign * value)
    return Score(goal.sign * upper, exact=False)


def no_limit(problem: Problem, criterion: Criterion, state: int | None) -> ProblemError:
    """The refusal of a total that need not settle, with a state of the loop at fault if there is one."""
    cause = (
        "the run can gain without end, and also lose without end"
        if state is None
        else f"a loop through state {quote(problem.model.states[state])} moves the total up and down for ever"
    )
    return ProblemError(
        f"{criterion} need not have a limit without a discount: {cause}. "
        "Give a discount or a finite horizon, or use horizon='average'."
    )


def channel_value(chain: Chain, channel: Channel) -> Interval:
    """The channel's value over the whole run, from its own start."""
    return Interval.over(node_values(chain, channel), chain.enter(channel.start), channel.aversion)


def node_values(chain: Chain, channel: Channel, stage: int = 0) -> Estimate:
    """The channel's values on the nodes of this stage, in the money of that stage."""
    if channel.faster:  # a sum of means is the sum of their values
        total = node_values(chain, replace(channel, faster=()), stage)
        for part in channel.faster:
            more, rate = node_values(chain, part, stage), (part.discount / channel.discount) ** stage
            total = Estimate(
                total.value + rate * more.value, total.below + rate * more.below, total.above + rate * more.above
            )
        return total
    last, settled = chain.layer(chain.settled), max(stage, chain.settled)
    walk, step, aversion = walk_of(last), channel.step[last.outcome], float(channel.aversion)
    if channel.discount < 1:
        cut = cut_stage(channel, stage, settled, walk.size, CUT)
        mean = Sweeper(channel.discount).solve(walk, walk.total(walk.probability * step))
        tail = with_remainder(mean, channel, cut)
        (values,) = carry_back(chain, [channel], [tail.value], cut, stage)
    else:
        cut, tail = settled, _undiscounted(last, channel)
        values = tail.value
        for layer in map(chain.layer, range(cut - 1, stage - 1, -1)):
            values = walk_of(layer).back_up(channel.step[layer.outcome], values, aversion)
    return tail if cut == stage else tail.carried(values, channel.discount ** (cut - stage))


def walk_of(layer: Layer) -> Walk:
    return Walk(layer.start, layer.target, layer.probability)


def _undiscounted(layer: Layer, channel: Channel) -> Estimate:
    """A node without a valid action cannot be reached, so its meaningless edge is left out."""
    walk, kept = walk_of(layer).only(~layer.stuck)
    return undiscounted_values(
        walk, channel.step[layer.outcome[kept]], channel.terminal[layer.state], float(channel.aversion)
    )
