"""The sweeps of the Markov search.

Channels are stacked along the first axis. A channel's total is linear, in utility, in any one state's rule: that
state holds a known share of it. So each trial move is scored exactly, for all stages before and after, in constant
time.
"""

from math import exp, expm1, inf, log, log1p
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Offsets
from riskmdp.kernels.backup import Draws, Laws, Tilted, certainty_equivalent, over_outcomes, over_sure_laws, tilt
from riskmdp.kernels.compiling import borrowing, in_place
from riskmdp.kernels.geometry import mix
from riskmdp.numerics.tolerances import BETTER_MERIT, NO_AVERSION, SAME_MERIT

_SHARED_RANGE = 40.0  # of exponents; a chance of 1e-290 must not underflow beside it
_VAST = 1e150  # a loss that no move will accept, and that can still be multiplied
_PARTIAL_MOVES = 8


class Layers(NamedTuple):
    """The distinct stages of a process and its channels, laid end to end."""

    layer: Offsets  # (stages,)
    choice_start: Offsets  # (layers, states + 1)
    first_law: Offsets  # (layers + 1,)
    law: Indices  # (choices,), from the layer's first
    laws: Laws
    numbers: Indices  # (laws,): 0, 1 and so on
    sure: Floats  # (channels, choices)
    drawn: Floats  # (channels, outcomes)
    by_law: Floats  # (channels, laws)
    is_by_law: Flags  # (channels,) whether `by_law` stands for `drawn`
    aversion: Floats  # (channels,)
    discount: Floats  # (channels,)
    start: Floats  # (channels, states)


class Iterate(NamedTuple):
    """A table, and what the sweeps know of it."""

    chance: Floats  # (stages, choices of a stage)
    log_mass: Floats  # (channels, stages + 1, states): log E[exp(k × the total so far); X_t = x]
    values: Floats  # (channels, stages + 1, states), in the money of each stage
    totals: Floats  # (channels,)


class Merit(NamedTuple):
    """The augmented Lagrangian: goal 0, plus max(0, price + penalty × excess)² / (2 penalty) for each other.

    A goal's excess is the sum of weight × v, or of weight × expm1(kv) / k where `curved`, less its level.
    """

    goal: Offsets  # (channels,), ascending
    weight: Floats  # (channels,)
    aversion: Floats  # (channels,)
    curved: Flags  # (channels,)
    level: Floats  # (goals,)
    price: Floats  # (goals,)


class Freedom(NamedTuple):
    """What a sweep may do."""

    penalty: float
    free: Flags  # (stages, states): the rules that may move
    coins: bool  # whether a move may leave a rule that tosses one


class Workspace(NamedTuple):
    """Arrays that the sweeps overwrite. The second and third have rows with the names below."""

    q_values: Floats  # (channels, choices of a stage)
    by_channel: Floats
    by_action: Floats
    change: Floats  # (channels, actions of a state): of its utility, were that action taken alone
    spare: Floats  # (4, the most states, laws, choices of a stage or outcomes of a law)
    used: Offsets  # (2, choices of a stage): those that have a chance, and their states

    @classmethod
    def of(cls, layers: Layers) -> "Workspace":
        (channels, states), choices = layers.start.shape, int(np.ptp(layers.choice_start, axis=1).max())
        actions, outcomes = np.diff(layers.choice_start).max(), np.diff(layers.laws.start).max()
        spare = 4, max(states, choices, outcomes, len(layers.numbers))
        shapes = (channels, choices), (_PULL + 1, channels), (_RULE + 1, actions), (channels, actions), spare
        q_values, by_channel, by_action, change, spare_rows = map(np.empty, shapes)
        return cls(q_values, by_channel, by_action, change, spare_rows, np.empty((2, choices), np.int64))


(
    _MONEY,  # discount^stage
    _AVERSION,  # in that money
    _LOG_MOST,  # of any state's mass
    _LOG_SHARE,  # of the channel's utility that one state holds
    _LOG_REST,  # and that the others do
    _SHARE,  # over the largest of any channel
    _SLOPE,  # of its goal in it
    _TRIAL,  # its total after a trial move
    _MOVED,  # and after the best so far
    _PULL,  # by goal: the merit's slope in it
) = range(10)
(
    _SCORE,  # the merit's slope toward the action
    _HOPE,  # no move there gains more than this, which is cheap
    _RULE,  # its chance after a trial move
) = range(3)


class _Place(NamedTuple):
    """A stage and a state, whose choices are those of the stage from `low` up to `high`."""

    stage: int
    state: int
    low: int
    high: int


class _Direction(NamedTuple):
    """What the merit's slopes say of a rule."""

    best: int  # the action that would gain most from more chance
    worst: int  # and the one in use that would gain most from less
    steep: bool  # whether some utility bends so much that the slopes do not see far


@in_place
def sweep_forward(layers: Layers, table: Iterate, work: Workspace, first: int, last: int) -> None:
    """From `log_mass` at stage `first`, fill it in up to stage `last`.

    Where a stage's sizes are close enough to share a pivot, a choice needs one exponential, not one for each outcome.
    """
    layer, choice_start, first_law, law, laws, _, sure, drawn, by_law, is_by_law, aversion, discount, _ = layers
    (start, target, probability), (chance, log_mass, _, _), (_, _, _, _, spare, taken) = laws, table, work
    states, top, mass, size, used, owner = log_mass.shape[2], spare[0], spare[1], spare[2], taken[0], taken[1]
    for stage in range(first, last):
        choices, base, count = choice_start[layer[stage]], choice_start[layer[stage], 0], 0
        for state in range(states):
            for choice in range(choices[state], choices[state + 1]):
                if chance[stage, np.uint64(choice - base)] > 0:
                    used[count], owner[count], count = choice, state, count + 1
        for i in range(len(log_mass)):
            k, pivot, least = aversion[i] * discount[i] ** stage, -inf, inf
            for n in range(count):
                own = first_law[layer[stage]] + law[used[n]]
                size[n] = log_mass[i, stage, owner[n]] + k * sure[i, used[n]] + k * by_law[i, own]
                if size[n] > -inf:
                    pivot, least = max(pivot, size[n]), min(least, size[n])
            shared = is_by_law[i] and pivot - least < _SHARED_RANGE
            for state in range(states):
                top[state], mass[state] = pivot if shared else -inf, 0.0
            for n in range(count):
                if not size[n] > -inf:
                    continue
                own, weight = first_law[layer[stage]] + law[used[n]], chance[stage, used[n] - base]
                if shared:
                    weight *= exp(size[n] - pivot)
                    for place in range(np.uint64(start[own]), np.uint64(start[own + 1])):
                        mass[np.uint32(target[place])] += weight * probability[place]
                    continue
                for outcome in range(start[own], start[own + 1]):
                    to, grown = target[outcome], size[n] if is_by_law[i] else size[n] + k * drawn[i, outcome]
                    if grown > top[to]:
                        top[to], mass[to] = grown, mass[to] * exp(top[to] - grown) + weight * probability[outcome]
                    else:
                        mass[to] += weight * probability[outcome] * exp(grown - top[to])
            for state in range(states):
                log_mass[i, stage + 1, state] = top[state] + log(mass[state]) if mass[state] > 0 else -inf


@in_place
def sweep_backward(
    layers: Layers, table: Iterate, merit: Merit, freedom: Freedom, work: Workspace, regret: Floats,
    first: int, last: int,
) -> None:  # fmt: skip
    """Improve each free rule in turn, from stage `last` − 1 down to `first`. `values` and `totals` follow.

    No move raises the merit, but that without coins a rule that tosses one gives way to its best single action.
    `regret`, unless it is empty, is like `chance`, and gets each choice's first-order loss over what is at stake in it.
    """
    current = _merit(merit, freedom.penalty, table.totals, work.by_channel)
    for stage in range(last - 1, first - 1, -1):
        _back_up(layers, table, work, stage)
        choices = layers.choice_start[layers.layer[stage]]
        for state in range(len(choices) - 1):
            place = _Place(stage, state, choices[state] - choices[0], choices[state + 1] - choices[0])
            if place.high - place.low > 1 and freedom.free[stage, state]:
                largest, reached = _shares(table, merit, work, place)
                direction = _slopes(table, merit, work, place, largest, regret)
                current = _move(table, merit, freedom, work, place, direction, largest, reached, current)
    for i in range(len(table.totals) * (first == 0)):  # afresh, so that no rounding carries over
        table.totals[i] = certainty_equivalent(table.values[i, 0], layers.start[i], layers.aversion[i])


@borrowing
def _back_up(layers: Layers, table: Iterate, work: Workspace, stage: int) -> None:
    """Each channel's Q-values, first over each law and then for each choice; and the values of the present rules."""
    layer, states, own = layers.layer[stage], table.values.shape[2], work.by_channel
    choices, low, high = layers.choice_start[layer], layers.first_law[layer], layers.first_law[layer + 1]
    draws = Draws(layers.numbers[low:high], layers.laws.start[low:high])
    following, tilted, of_law, scratch = work.spare[0][:states], work.spare[1], work.spare[2], work.spare[3]
    for i in range(len(table.totals)):
        money, q_values, quick = layers.discount[i] ** stage, work.q_values[i], layers.is_by_law[i]
        k = layers.aversion[i] * money if abs(layers.aversion[i] * money) > NO_AVERSION else 0.0
        own[_MONEY, i], own[_AVERSION, i], own[_LOG_MOST, i] = money, k, -inf
        for state in range(states):
            following[state] = layers.discount[i] * table.values[i, stage + 1, state]
            own[_LOG_MOST, i] = max(own[_LOG_MOST, i], table.log_mass[i, stage, state])
        if quick:
            pivot, extent = tilt(following, k, tilted)
            over_sure_laws(layers.laws, draws, Tilted(tilted, pivot, extent, k), layers.by_law[i], of_law)
        if k or not quick:
            over_outcomes(layers.laws, draws, layers.drawn[i], following, k, not quick, scratch, of_law)
        for choice in range(np.uint64(choices[0]), np.uint64(choices[states])):
            q_values[choice - np.uint64(choices[0])] = layers.sure[i, choice] + of_law[np.uint32(layers.law[choice])]
        for state in range(states):
            begin, end = choices[state] - choices[0], choices[state + 1] - choices[0]
            table.values[i, stage, state] = certainty_equivalent(q_values[begin:], table.chance[stage][begin:end], k)


@borrowing
def _shares(table: Iterate, merit: Merit, work: Workspace, place: _Place) -> tuple[float, bool]:
    """Set the state's share of each channel. Returns the logarithm of the largest, and whether the state is reached.

    A state that is never reached is improved as if it were, so that a later move may lead there.
    """
    (stage, state, _, _), own, reached, largest = place, work.by_channel, False, -inf
    for i in range(len(table.totals)):
        reached |= table.log_mass[i, stage, state] > -inf
    for i in range(len(table.totals)):
        mass = table.log_mass[i, stage, state] if reached else own[_LOG_MOST, i]
        ahead = own[_MONEY, i] * table.values[i, stage, state]
        own[_LOG_SHARE, i] = mass + merit.aversion[i] * (ahead - table.totals[i])
        largest = max(largest, own[_LOG_SHARE, i])
    for i in range(len(table.totals)):
        own[_SHARE, i] = exp(own[_LOG_SHARE, i] - largest)
    return largest, reached


@borrowing
def _slopes(table: Iterate, merit: Merit, work: Workspace, place: _Place, largest: float, regret: Floats) -> _Direction:
    """Score the actions. Of those that do the same, the first gets all the chance, so that the table reads plainly."""
    (stage, state, low, high), channels, aversion = place, len(table.totals), merit.aversion
    own, change, score, hope = work.by_channel, work.change, work.by_action[_SCORE], work.by_action[_HOPE]
    chance, best, worst, steep = table.chance[stage][low:high], -1, -1, False
    for a in range(high - low):
        hope[a] = 0.0
        for i in range(channels):
            rise = work.q_values[i, low + a] - table.values[i, stage, state]
            change[i, a] = rise = own[_MONEY, i] * max(rise, -_VAST) if rise < _VAST else _VAST
            least = _utility(rise, min(aversion[i], 0.0), own[_SHARE, i], own[_LOG_SHARE, i] - largest)
            hope[a] += own[_PULL, merit.goal[i]] * own[_SLOPE, i] * least
        if not (hope[a] <= 0 or chance[a] > 0 or len(regret)):
            continue
        score[a], stake = 0.0, 1e-300
        for i in range(channels):
            steep |= abs(aversion[i] * change[i, a]) > 1
            change[i, a] = _utility(change[i, a], aversion[i], own[_SHARE, i], own[_LOG_SHARE, i] - largest)
            loss = own[_PULL, merit.goal[i]] * own[_SLOPE, i] * change[i, a]
            score[a], stake = score[a] + loss, stake + abs(loss)
        if len(regret):
            regret[stage, low + a] = score[a] / stake
        best = a if best < 0 or score[a] < score[best] else best
        if chance[a] > 0 and (worst < 0 or score[a] > score[worst]):
            worst = a
    for a in range(best + 1, high - low):
        same = chance[a] > 0
        for i in range(channels if same else 0):
            same &= work.q_values[i, low + a] == work.q_values[i, low + best]
        if same:
            chance[best], chance[a] = min(chance[best] + chance[a], 1.0), 0.0
    return _Direction(best, worst, steep)


@borrowing
def _move(
    table: Iterate, merit: Merit, freedom: Freedom, work: Workspace, place: _Place, direction: _Direction,
    largest: float, reached: bool, current: float,
) -> float:  # fmt: skip
    """Make the best of some trial moves, if it helps. Returns the merit, which was `current`.

    The trials: all of the worst action's chance, the exact step of the quadratic penalty, and shorter steps until one
    helps. Then each action alone, since at a steep aversion the slope does not see far.
    """
    (stage, state, low, high), (best, worst, steep), (penalty, _, coins) = place, direction, freedom
    own, score, hope, rule = work.by_channel, work.by_action[_SCORE], work.by_action[_HOPE], work.by_action[_RULE]
    chance, totals, goal, aversion = table.chance[stage][low:high], table.totals, merit.goal, merit.aversion
    whole, descends = chance[worst], score[best] < score[worst]
    rounds = not coins and 0 < whole < 1
    jumps = rounds or (reached and (steep or (descends and not coins)))
    if not (descends or jumps):
        return current

    curvature, along = 0.0, 0.0
    for i in range(len(totals)):
        own[_LOG_SHARE, i] = min(own[_LOG_SHARE, i], 0.0) if reached else -inf
        own[_LOG_REST, i] = log1p(-exp(own[_LOG_SHARE, i]))
        if own[_LOG_SHARE, i] > -1e-3:  # 1 − share has lost its digits
            others = _log_others(table.log_mass[i, stage], table.values[i, stage], own[_AVERSION, i], state)
            own[_LOG_REST, i] = others - aversion[i] * totals[i]
        along += own[_SLOPE, i] * (work.change[i, best] - work.change[i, worst])
        if i + 1 == len(totals) or goal[i + 1] != goal[i]:
            curvature, along = curvature + penalty * along**2 * (goal[i] > 0 and own[_PULL, goal[i]] > 0), 0.0
    newton = min(whole, (score[worst] - score[best]) / (curvature * exp(min(largest, 0.0)) + 1e-300))

    least, taken, amount = inf if rounds else current + SAME_MERIT * (1 + abs(current)), -1, 0.0
    for attempt in range(0 if descends and not rounds else _PARTIAL_MOVES, _PARTIAL_MOVES + (high - low) * jumps):
        alone, size = attempt - _PARTIAL_MOVES, whole
        if alone >= 0 and not (hope[alone] < 0 or (rounds and chance[alone] > 0)):
            continue
        if attempt > 0 > alone:
            size = newton * 0.25 ** ((attempt - 1) ** 2)
            if size == whole or not coins or (attempt > 1 and taken >= 0):
                continue
        _shifted(chance, worst, best, size, alone, rule)
        for i in range(len(totals)):
            value = certainty_equivalent(work.q_values[i][low:], rule[: high - low], own[_AVERSION, i])
            rise = own[_MONEY, i] * (value - table.values[i, stage, state])
            own[_TRIAL, i] = totals[i] + mix(rise, 0.0, own[_LOG_SHARE, i], own[_LOG_REST, i], aversion[i])
        found = _merit(merit, penalty, own[_TRIAL], own)
        if found < least - BETTER_MERIT * (alone >= 0) or (rounds and taken < 0):
            least, taken, amount = found, attempt, size
            for i in range(len(totals)):
                own[_MOVED, i] = own[_TRIAL, i]
    if taken >= 0:
        _shifted(chance, worst, best, amount, taken - _PARTIAL_MOVES, chance)
        for i in range(len(totals)):
            table.values[i, stage, state] = certainty_equivalent(work.q_values[i][low:], chance, own[_AVERSION, i])
            totals[i] = own[_MOVED, i]
    return _merit(merit, penalty, totals, own)


@borrowing
def _utility(rise: float, aversion: float, share: float, log_share: float) -> float:
    """share × expm1(k × rise) / k, where a share that has underflowed may still count."""
    if aversion * rise > 30:
        return exp(min(log_share + aversion * rise, 300.0)) / aversion
    return share * (expm1(aversion * rise) / aversion if abs(aversion * rise) > 1e-8 else rise)


@in_place
def measure_goals(merit: Merit, totals: Floats, excess: Floats, slope: Floats) -> None:
    """At these totals, set each goal's `excess`, and by channel its goal's `slope` in it."""
    goal, weight, aversion, curved, level, _ = merit
    for g in range(len(level)):
        excess[g] = -level[g]
    for i in range(len(goal)):
        grown = expm1(min(aversion[i] * totals[i], 200.0)) if curved[i] else 0.0
        excess[goal[i]] += weight[i] * (grown / aversion[i] if curved[i] else totals[i])
        slope[i] = weight[i] * (1 + grown)


@in_place
def _merit(merit: Merit, penalty: float, totals: Floats, by_channel: Floats) -> float:
    """The merit. It also sets each goal's slope in its channels, and its own slope in each goal."""
    price, pull = merit.price, by_channel[_PULL]
    measure_goals(merit, totals, pull, by_channel[_SLOPE])
    total, pull[0] = float(pull[0]), 1.0
    for g in range(1, len(price)):
        pull[g] = max(price[g] + penalty * pull[g], 0.0)
        total += (pull[g] - price[g]) * (pull[g] + price[g]) / (2 * penalty)
    return total


@borrowing
def _shifted(chance: Floats, source: int, sink: int, amount: float, pure: int, rule: Floats) -> None:
    """The rule with `amount` moved from source to sink; or, if `pure` is an action, that action alone."""
    total = 0.0
    for a in range(len(chance)):
        rule[a] = 1.0 * (a == pure) if pure >= 0 else chance[a] + amount * ((a == sink) - (a == source))
        total += rule[a]
    for a in range(len(chance)):
        rule[a] /= total


@borrowing
def _log_others(log_mass: Floats, values: Floats, aversion: float, excluded: int) -> float:
    """log Σ exp(log_mass + k × value), over the other states."""
    top, total = -inf, 0.0
    for state in range(len(values)):
        size = log_mass[state] + aversion * values[state]
        if state != excluded and size > -inf:
            top, total = (size, total * exp(top - size) + 1) if size > top else (top, total + exp(size - top))
    return top + log(total) if total else -inf
