"""A chain's values: those of the layer that it settles in, carried back to the start."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import LOG_ZERO, Channel, Goal
from riskmdp.criteria import Criterion
from riskmdp.dp.infinite.estimate import Bounded, Interval, back_up
from riskmdp.dp.infinite.sweeps import Sweeper
from riskmdp.dp.infinite.totals import undiscounted_values, with_headroom
from riskmdp.dp.remainder import cut_of_risk, negligible, stages_from
from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.evaluation import finite
from riskmdp.evaluation.score import Score
from riskmdp.kernels.backup import over_laws
from riskmdp.numerics.tolerances import FEASIBILITY
from riskmdp.policies import Chain, Layer
from riskmdp.problem import Problem
from riskmdp.text import quote


def score(problem: Problem, chain: Chain, criterion: Criterion, sign: int) -> Score:
    goal, chain = problem.reduction.goal(criterion, sign), on_program(problem, chain)
    return goal_score(problem, chain, criterion, goal, [channel_value(chain, each) for each in goal.channels])


def on_program(problem: Problem, chain: Chain) -> Chain:
    """From a chain of the problem's process, that of its goals' process. They differ under a discount rate."""
    if not (by_decision := problem.reduction.by_decision):
        return chain

    @lru_cache(maxsize=2)
    def layer(stage: int) -> Layer:
        timed = chain.layer(stage)
        if timed.successor is None:
            return replace(timed, process=by_decision.process)
        (sink, *_) = np.flatnonzero(chain.layer(stage + 1).state == chain.process.sink)
        successor = by_decision.successors(timed.choice, timed.successor, int(sink))
        return replace(timed, process=by_decision.process, successor=successor)

    return replace(chain, process=by_decision.process, layer=lambda stage: layer(min(stage, chain.settled)))


def goal_score(problem: Problem, chain: Chain, criterion: Criterion, goal: Goal, found: list[Interval]) -> Score:
    """The criterion's score, from the values of its channels on this chain."""
    for part, interval in zip(goal.parts, found, strict=True):
        grows = part.link == "exponential" and part.channel.aversion * interval.value == np.inf
        if grows and LOG_ZERO in part.channel.aversion * part.channel.drawn:
            raise UnsupportedError(f"{criterion} has both factors of 0 and a loop that grows. Give a finite horizon.")
        if (math.isfinite(interval.value) or part.channel.discount < 1) and math.isinf(part.of(interval.value)):
            raise UnsupportedError(
                f"{criterion} is finite, but too large for a double. Rescale it, or use the entropic measure."
            )
        if math.isnan(interval.value):
            layer = chain.layer(chain.settled)
            loops = np.isnan(node_values(chain, part.channel, chain.settled).value) & layer.graph.recurrent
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
    return node_values(chain, channel).over(chain.enter(channel.start), channel.aversion)


def node_values(chain: Chain, channel: Channel, stage: int = 0) -> Bounded:
    """The channel's values on the nodes of this stage, in the money of that stage."""
    scaled, unit = with_headroom(replace(channel, faster=()))
    cut, total = (_discounted if channel.discount < 1 else _undiscounted)(chain, scaled, stage)

    def carry(values: Floats) -> Floats:
        if channel.discount < 1:
            return finite.carry_back(chain, [scaled], [values], cut, stage)[0]
        for layer in map(chain.layer, range(cut - 1, stage - 1, -1)):  # where values may be infinite
            values = back_up(layer.graph, layer.steps(scaled), values, scaled.aversion)
        return values

    if cut > stage:
        starts = channel.start[chain.layer(stage).state] > 0
        total = total.carried(carry, channel.discount ** (cut - stage), carry(total.value), starts)
    total = total.times(unit)
    for part in channel.faster:  # a sum of means is the sum of their values
        total += node_values(chain, part, stage).times((part.discount / channel.discount) ** stage)
    return total


def _discounted(chain: Chain, channel: Channel, first: int) -> tuple[int, Bounded]:
    """A stage by which the chain has settled and the aversion has faded, and the values there."""
    last, stages = chain.layer(chain.settled), stages_from(first, chain.settled, len(chain.layer(chain.settled).state))
    graph, start = last.graph, channel.start[last.state]
    mean = Sweeper(channel.discount, start / (start.sum() or 1)).solve(graph, graph.mean(last.steps(channel)))
    if not channel.aversion:
        return stages[0], mean
    steps, following, cautious = last.steps(channel), channel.discount * mean.value, channel.aversion > 0
    neutral = over_laws(graph.laws, steps, following, 0.0)

    def premium(stage: int) -> Floats:
        return over_laws(graph.laws, steps, following, channel.aversion_at(stage)) - neutral

    cut, error = cut_of_risk(premium, mean.value, negligible(channel, mean.value), channel.discount, first, stages)
    error = -graph.least_within_reach(-np.asarray(error))
    return cut, mean.widened(0.0, error) if cautious else mean.widened(error, 0.0)


def _undiscounted(chain: Chain, channel: Channel, first: int) -> tuple[int, Bounded]:
    """Likewise. A node without a valid action cannot be reached, so its meaningless edge is left out."""
    last = chain.layer(chain.settled)
    graph, kept = last.graph.only(~last.stuck)
    step, terminal = last.steps(channel)[kept], channel.terminal[last.state]
    return max(first, chain.settled), undiscounted_values(graph, step, terminal, float(channel.aversion))
