"""Where a costly method stops, and what follows.

A method works on a *truncated horizon*. Its policy then follows one of a few fixed tails, and is
judged on what that tail really earns. Its bound gives every channel its most favourable future. So the
cut can loosen the gap, but can make neither the value nor the bound false.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.channels import LOG_ZERO, Channel, Goal, Part, fold
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.dp.infinite.optimum import Optimum, optimum
from riskmdp.dp.remainder import stages_to_fade, typical_step
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation.infinite import node_values
from riskmdp.model import Process
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import EXACT, FLOOR, LARGEST
from riskmdp.policies import Rule
from riskmdp.policies.markov import rules_chain
from riskmdp.policies.plans import IDLE, Nodes, Plan, side_by_side

_OF_THE_GAP = 1e-3  # the share of the tolerance that a cut may cost
Made = TypeVar("Made")

_LONGEST_GUESS = 256  # stages, for a term without a discount
_ENDLESS = 2**62  # stages
_FAR = 1e4  # × the largest finite value: what stands in for an infinite one


def rules_taking(process: Process, choices: Sequence[Offsets]) -> list[Rule]:
    """From a policy's choices by stage."""
    return _taking(Rule.taking, process, choices)


def _taking(make: Callable[[Process, Offsets], Made], process: Process, choices: Sequence[Offsets]) -> list[Made]:
    """Stages that share an array share what is made of it."""
    distinct = {id(choice): choice for choice in choices}
    made = {key: make(process, choice) for key, choice in distinct.items()}
    return [made[id(choice)] for choice in choices]


@dataclass(frozen=True, eq=False)
class Tail:
    """A deterministic Markov policy from the cut on."""

    choices: Sequence[Offsets]  # by stage, then state. The last holds for ever; it is IDLE at a finite horizon.
    values: Sequence[Floats]  # by channel of the program, then state: what it earns, or a safe bound on that

    def rules(self, process: Process) -> list[Rule]:
        return rules_taking(process, [choice for choice in self.choices if choice[0] != IDLE])


@dataclass(frozen=True, eq=False)
class Truncation:
    """Values are by state at `stage`, in the money of that stage."""

    stage: int  # the cut: at least 1
    tails: Sequence[Tail]  # the objective's favourite first, and the safest for the constraints last
    least: Sequence[Floats]  # by channel of the program: no policy of any kind earns less

    def plan(
        self, process: Process, stages: Sequence[Nodes], roots: Indices, weights: Floats, columns: Iterable[str]
    ) -> Plan:
        """Join the stages up to the cut to the tails. Their last successors are tail × states + state."""
        tails, _ = side_by_side([_taking(Nodes.taking, process, tail.choices) for tail in self.tails])
        return Plan([*stages, *tails], roots, weights, tuple(columns)).pruned(process)


def whole_horizon(program: Program) -> Truncation:
    """All of a finite horizon, with no cut."""
    assert program.horizon is not None
    terminal = [channel.terminal_at(program.horizon) for channel in program.channels]
    return Truncation(program.horizon, [Tail([np.full(program.process.size, IDLE)], terminal)], terminal)


def finite_truncation(program: Program, tolerance: float) -> Truncation:
    """Cut a finite horizon where the discount has left the rest far below the tolerance."""
    process, horizon, channels = program.process, program.horizon, program.channels
    stage = truncated_length(program, _OF_THE_GAP * tolerance)
    if horizon is None or stage > 0.8 * horizon:
        return whole_horizon(program)
    recursions = [Backup(process, channel) for channel in channels]
    leaders = list(recursions)
    if len(limited := channels[len(program.objective.parts) :]) > 1:  # one tail that is mild on all of them
        leaders.append(Backup(process, fold([replace(each, aversion=0.0) for each in limited], [1.0] * len(limited))))
    tails = []
    for leader in leaders:
        choices, least = leader.optimal(horizon, until=stage)
        values = [least if each is leader else each.follow(choices, horizon) for each in recursions]
        tails.append(Tail([*choices, np.full(process.size, IDLE)], values))
    return Truncation(stage, tails, [tail.values[index] for index, tail in enumerate(tails[: len(channels)])])


def truncated_length(program: Program, share: float) -> int:
    """The stage after which no policy can move any channel by more than `share` of its typical step."""
    return max(_length(goal, part, part.channel, share) for goal in program.goals for part in goal.parts)


def _length(goal: Goal, part: Part, channel: Channel, share: float) -> int:
    """The same, for a part's channel or a piece of it.

    Steps so large that a typical one is below the floor beside them are left out. Either no good policy takes one, or
    it makes the value, and with it the gap allowed, as large.
    """
    if channel.discount == 1:
        return _ENDLESS
    typical = goal.floor / FLOOR / part.weight if part.link == "identity" else 1.0

    def extent(amounts: Floats) -> float:
        usual = amounts[np.abs(amounts) <= typical / FLOOR]
        return float(np.ptp(usual)) if len(usual) == len(amounts) else float(np.ptp(np.append(usual, typical)))

    reach = sum(map(extent, channel.arrays)) / (1 - channel.discount)
    reach += sum(extent(piece.terminal) for piece in (channel, *channel.faster))
    return stages_to_fade(reach, share * typical, channel.discount) if reach else 1


def infinite_truncation(program: Program, stage: int, should_stop: Callable[[], bool]) -> Truncation:
    """After `stage`, the bound gives each channel its own optimum, and a policy follows one tail for them all.

    Without a discount an unfinished search proves nothing, so `should_stop` can end those only by raising.
    """
    process = program.process
    unending = [channel for channel in unbounded(program.parts) if channel.aversion >= 0]  # at any chance

    def best(channel: Channel, beside: Sequence[Channel] = ()) -> Optimum:
        return optimum(
            process, channel, EXACT, lambda: should_stop() and channel.discount < 1, stage=stage, beside=beside
        )

    def tail(choices: list[Offsets]) -> Tail:
        rules = rules_taking(process, choices)
        chain = rules_chain(process, [rules[0]] * stage + rules)
        return Tail(choices, [_finite(each, node_values(chain, each, stage).upper, stage) for each in program.channels])

    optima = [best(channel) for channel in program.channels]
    if not all(each.tail.finished for each in optima):
        raise UnsupportedError("Rounding keeps a term's best value from settling. Give a discount or a finite horizon.")
    leaders = [best(each.channel, unending) if unending and each.channel.discount == 1 else each for each in optima]
    if len(limited := program.channels[len(program.objective.parts) :]) > 1:
        leaders.append(best(_mild_on_all(limited), unending))
    tails = [leader.choices for leader in leaders]
    if unending:
        finite = best(_mild_on_all(unending), unending)
        lasts = _kept_finite(process, [choices[-1] for choices in (*tails, finite.choices)], unending)
        tails = [[*choices[:-1], last] for choices, last in zip(tails, lasts, strict=False)]
    least = [_finite(each.channel, _least(each), stage, without_limit=-1) for each in optima]
    return Truncation(stage, [tail(choices) for choices in tails], least)


def _least(best: Optimum) -> Floats:
    """Where a value is finite and has no bound, the mild stand-in for a factor of 0 would not be one."""
    return np.where(
        np.isfinite(best.best.value), np.maximum(best.lower, np.minimum(best.best.value, -LARGEST)), best.lower
    )


def first_cut(program: Program, tolerance: float, should_stop: Callable[[], bool]) -> int:
    """Where the discounts have left little, and most runs that serve a term without one have come to rest."""
    share, stages = _OF_THE_GAP * tolerance, [1, program.process.settled]
    for goal in program.goals:
        for part in goal.parts:
            pieces = (part.channel,) if part.channel.discount < 1 else part.channel.faster
            stages += [_length(goal, part, piece, share) for piece in pieces]
    for channel in program.objective.channels:
        if channel.discount == 1:
            stages.append(
                _time_to_rest(program.process, optimum(program.process, channel, should_stop=should_stop), share)
            )
    limits.require("stages", max(stages), "The truncated horizon that this discount and tolerance need")
    limits.require("stage_states", max(stages) * program.process.size, "The truncated horizon × states")
    return max(stages)


def _time_to_rest(process: Process, best: Optimum, share: float) -> int:
    chain, mass = Graph.of(process).taking(best.tail.choices - process.choices(process.settled)[0]), best.channel.start
    for stage in range(_LONGEST_GUESS):
        if mass @ ~chain.recurrent <= share:
            return stage
        mass = chain.pushed(mass)
    return _LONGEST_GUESS


def _mild_on_all(channels: Sequence[Channel]) -> Channel:
    """The sum of their means, each in units of its typical step, or of 1 / aversion if that is less.

    A visit's step counts only where it is bad.
    """
    means = [
        replace(each, aversion=0.0, drawn=np.maximum(each.step, 0), terminal=0 * each.terminal)
        if each.discount == 1
        else replace(each, aversion=0.0)
        for each in channels
    ]
    units = [
        max(typical_step(mean) / max(1, each.aversion * typical_step(mean)), float(np.abs(mean.step).max()) / 1e300)
        or 1
        for mean, each in zip(means, channels, strict=True)
    ]
    return fold(means, [1 / unit for unit in units])


def _kept_finite(process: Process, policies: Sequence[Offsets], channels: Sequence[Channel]) -> list[Offsets]:
    """From where a stationary policy has an infinite total, let it follow the one that has the fewest."""
    chains = (rules_chain(process, [Rule.taking(process, choices)]) for choices in policies)
    finite = [
        np.all([node_values(chain, each, process.settled).value < np.inf for each in channels], axis=0)
        for chain in chains
    ]
    safest = int(np.sum(finite, axis=1).argmax())
    return [np.where(finite[safest] & ~own, policies[safest], each) for each, own in zip(policies, finite, strict=True)]


@np.errstate(over="ignore")
def _finite(channel: Channel, values: Floats, stage: int, without_limit: int = 1) -> Floats:
    """The methods for a truncated horizon need finite numbers.

    Where the infinity is a factor of 0, its stand-in is exact whatever came first. Otherwise it is +∞, or the state
    cannot be reached. A smaller number keeps a bound true, and a policy is judged afterwards by its own evaluation.
    """
    aversion, largest = channel.aversion, float(np.abs(values[np.isfinite(values)]).max(initial=0))
    if aversion:
        far = largest + (stage * float((aversion * channel.step).max(initial=0)) - LOG_ZERO) / abs(aversion)
    else:
        far = _FAR * max(largest, float(np.abs(channel.step).max()))
    far = min(far, 1e308)
    return np.nan_to_num(values, nan=without_limit * far if aversion > 0 else far, posinf=far, neginf=-far)


def unbounded(parts: Sequence[Part]) -> list[Channel]:
    """The channels that may be +∞, and then make their part so. A factor of 0 could have come first in a product."""
    return [
        channel
        for part in parts
        if (channel := part.channel).discount == 1 and channel.step.max() > 0
        if part.link == "identity" or (channel.aversion >= 0 and channel.step.min() > LOG_ZERO)
    ]
