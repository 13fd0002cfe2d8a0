"""The sweeps of the Markov search.

Channels are stacked along the first axis. A channel's total is linear, in utility, in any one state's rule: that
state holds a known share of it. So each trial move is scored exactly, for all stages before and after, in constant
time.
"""

from math import exp, expm1, inf, log, log1p
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Offsets
from riskmdp.kernels.backup import back_up_lumps, back_up_outcomes, certainty_equivalent, tilt
from riskmdp.kernels.compiling import compiled
from riskmdp.kernels.geometry import mix

_SHARED_RANGE = 40.0  # of exponents; a chance of 1e-290 must not underflow beside it
_VAST = 1e150  # a loss that no move will accept, and that can still be multiplied
_PARTIAL_MOVES = 8


class Layers(NamedTuple):
    """The distinct stages of a process and its channels, laid end to end."""

    layer: Offsets  # (stages,)
    choice_start: Offsets  # (layers, states + 1)
    first_law: Offsets  # (layers + 1,)
    law: Indices  # (choices,), from the layer's first
    law_start: Offsets  # (laws + 1,)
    target: Indices  # (outcomes,)
    probability: Floats  # (outcomes,)
    widest: int  # the most outcomes of a law, or choices of a state
    sure: Floats  # (channels, choices)
    drawn: Floats  # (channels, outcomes)
    by_law: Floats  # (channels, laws)
    is_by_law: Flags  # (channels,) whether `by_law` stands for `drawn`
    aversion: Floats  # (channels,)
    discount: Floats  # (channels,)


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
    curved: Flags  # (channels,)
    level: Floats  # (goals,)
    price: Floats  # (goals,)


class Moves(NamedTuple):
    """What a sweep may do."""

    penalty: float
    free: Flags  # (stages, states): the rules that may move
    coins: bool  # whether a move may leave a rule that tosses one


@compiled
def sweep_forward(layers: Layers, table: Iterate, first: int, last: int) -> None:
    """From `log_mass` at stage `first`, fill it in up to stage `last`.

    Where a stage's sizes are close enough to share a pivot, a choice needs one exponential, not one for each outcome.
    """
    layer, choice_start, first_law, law, start, target, probability, _, sure, drawn, by_law, is_by_law = layers[:12]
    chance, log_mass, states = table.chance, table.log_mass, table.log_mass.shape[2]
    top, mass = np.empty(states), np.empty(states)
    used, owner, size = (
        np.empty(chance.shape[1], np.int64),
        np.empty(chance.shape[1], np.int64),
        np.empty(chance.shape[1]),
    )
    for stage in range(first, last):
        base, laws, count = choice_start[layer[stage], 0], first_law[layer[stage]], 0
        for state in range(states):
            for choice in range(choice_start[layer[stage], state], choice_start[layer[stage], state + 1]):
                if chance[stage, np.uint64(choice - base)] > 0:
                    used[count], owner[count], count = choice, state, count + 1
        for i in range(len(log_mass)):
            k, pivot, least = layers.aversion[i] * layers.discount[i] ** stage, -inf, inf
            for n in range(count):
                size[n] = log_mass[i, stage, owner[n]] + k * sure[i, used[n]] + k * by_law[i, laws + law[used[n]]]
                if size[n] > -inf:
                    pivot, least = max(pivot, size[n]), min(least, size[n])
            shared = is_by_law[i] and pivot - least < _SHARED_RANGE
            for state in range(states):
                top[state], mass[state] = pivot if shared else -inf, 0.0
            for n in range(count):
                if not size[n] > -inf:
                    continue
                own, weight = laws + law[used[n]], chance[stage, used[n] - base]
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


@compiled
def sweep_backward(
    layers: Layers, table: Iterate, merit: Merit, moves: Moves, regret: Floats, first: int, last: int
) -> None:
    """Improve each free rule in turn, from stage `last` − 1 down to `first`. `values` and `totals` follow.

    No move raises the merit, but that without coins a rule that tosses one gives way to its best single action.
    `regret`, unless it is empty, is like `chance`, and gets each choice's first-order loss over what is at stake in it.
    """
    penalty, free, coins = moves
    chance, log_mass, values, totals = table
    goal, weight, curved, level, price = merit
    aversion, channels, states, widest = layers.aversion, len(totals), values.shape[2], layers.widest
    q_values, scratch, weights = np.empty((channels, chance.shape[1])), np.empty(widest), np.empty(widest)
    spare = np.empty((3, max(states, len(layers.law_start))))
    rule, score, hope, change = np.empty(widest), np.empty(widest), np.empty(widest), np.empty((channels, widest))
    money, log_all, log_share, log_rest = np.empty(channels), np.empty(channels), np.empty(channels), np.empty(channels)
    slope, pull, trial, moved = np.empty(channels), np.empty(len(level)), np.empty(channels), np.empty(channels)
    share, rate = np.empty(channels), np.empty(channels)
    current = _merit(goal, weight, curved, level, price, aversion, penalty, totals, slope, pull)
    for stage in range(last - 1, first - 1, -1):
        choices = layers.choice_start[layers.layer[stage]]
        for i in range(channels):
            money[i], log_all[i] = layers.discount[i] ** stage, -inf
            k = aversion[i] * money[i] if abs(aversion[i] * money[i]) > 1e-200 else 0.0
            _back_up(layers, stage, i, k, values[i, stage + 1], spare, scratch, q_values[i])
            for state in range(states):
                low, count = choices[state] - choices[0], choices[state + 1] - choices[state]
                values[i, stage, state] = _mixed(q_values, i, low, count, chance[stage], low, k, scratch, weights)
                log_all[i] = max(log_all[i], log_mass[i, stage, state])

        for state in range(states):
            low, count = choices[state] - choices[0], choices[state + 1] - choices[state]
            if count == 1 or not free[stage, state]:
                continue
            # A state that is never reached is improved as if it were, so that a later move may lead there.
            reached, largest = False, -inf
            for i in range(channels):
                reached |= log_mass[i, stage, state] > -inf
            for i in range(channels):
                own = log_mass[i, stage, state] if reached else log_all[i]
                log_share[i] = own + aversion[i] * (money[i] * values[i, stage, state] - totals[i])
                largest = max(largest, log_share[i])

            # `score` is the merit's slope toward each action. No move there gains more than `hope`, which is cheap.
            for a in range(count):
                hope[a] = 0.0
            for i in range(channels):
                share[i], rate[i] = exp(log_share[i] - largest), pull[goal[i]] * slope[i]
                for a in range(count):
                    rise = q_values[i, low + a] - values[i, stage, state]
                    rise = money[i] * max(rise, -_VAST) if rise < _VAST else _VAST
                    if aversion[i] < 0:
                        hope[a] += rate[i] * _utility(rise, aversion[i], share[i], log_share[i] - largest)
                    else:
                        hope[a] += rate[i] * share[i] * rise
                    change[i, a] = rise
            best, worst, steep = -1, -1, False
            for a in range(count):
                if not (hope[a] <= 0 or chance[stage, low + a] > 0 or len(regret)):
                    continue
                score[a], stake = 0.0, 1e-300
                for i in range(channels):
                    steep |= abs(aversion[i] * change[i, a]) > 1
                    change[i, a] = _utility(change[i, a], aversion[i], share[i], log_share[i] - largest)
                    score[a], stake = score[a] + rate[i] * change[i, a], stake + abs(rate[i] * change[i, a])
                if len(regret):
                    regret[stage, low + a] = score[a] / stake
                best = a if best < 0 or score[a] < score[best] else best
                if chance[stage, low + a] > 0 and (worst < 0 or score[a] > score[worst]):
                    worst = a
            for a in range(best + 1, count):  # of actions that do the same, the first, so that the table reads plainly
                same = chance[stage, low + a] > 0
                for i in range(channels if same else 0):
                    same &= q_values[i, low + a] == q_values[i, low + best]
                if same:
                    chance[stage, low + best] = min(chance[stage, low + best] + chance[stage, low + a], 1.0)
                    chance[stage, low + a] = 0.0
            whole, descends = chance[stage, low + worst], score[best] < score[worst]
            rounds = not coins and 0 < whole < 1
            jumps = rounds or (reached and (steep or (descends and not coins)))
            if not (descends or jumps):
                continue

            for i in range(channels):
                log_share[i] = min(log_share[i], 0.0) if reached else -inf
                log_rest[i] = log1p(-exp(log_share[i]))
                if log_share[i] > -1e-3:  # 1 − share has lost its digits
                    others = _log_others(log_mass[i, stage], values[i, stage], aversion[i] * money[i], state)
                    log_rest[i] = others - aversion[i] * totals[i]
            curvature, along = 0.0, 0.0
            for i in range(channels):
                along += slope[i] * (change[i, best] - change[i, worst])
                if i + 1 == channels or goal[i + 1] != goal[i]:
                    curvature, along = curvature + penalty * along**2 * (goal[i] > 0 and pull[goal[i]] > 0), 0.0
            newton = min(whole, (score[worst] - score[best]) / (curvature * exp(min(largest, 0.0)) + 1e-300))

            # The trials: all of the worst action's chance, the exact step of the quadratic penalty, and shorter steps
            # until one helps. Then each action alone, since at a steep aversion the slope does not see far.
            least, taken, amount = inf if rounds else current + 1e-15 * (1 + abs(current)), -1, 0.0
            for attempt in range(0 if descends and not rounds else _PARTIAL_MOVES, _PARTIAL_MOVES + count * jumps):
                alone, size = attempt - _PARTIAL_MOVES, whole
                if alone >= 0 and not (hope[alone] < 0 or (rounds and chance[stage, low + alone] > 0)):
                    continue
                if attempt > 0 > alone:
                    size = newton * 0.25 ** ((attempt - 1) ** 2)
                    if size == whole or not coins or (attempt > 1 and taken >= 0):
                        continue
                if alone < 0:
                    _shifted(chance[stage], low, count, worst, best, size, alone, rule)
                for i in range(channels):
                    if alone < 0:
                        value = _mixed(q_values, i, low, count, rule, 0, aversion[i] * money[i], scratch, weights)
                    else:
                        value = q_values[i, low + alone]
                    rise = money[i] * (value - values[i, stage, state])
                    trial[i] = totals[i] + mix(rise, 0.0, log_share[i], log_rest[i], aversion[i])
                found = _merit(goal, weight, curved, level, price, aversion, penalty, trial, slope, pull)
                if found < least - 1e-13 * (alone >= 0) or (rounds and taken < 0):
                    least, taken, amount = found, attempt, size
                    for i in range(channels):
                        moved[i] = trial[i]
            if taken >= 0:
                _shifted(chance[stage], low, count, worst, best, amount, taken - _PARTIAL_MOVES, rule)
                for a in range(count):
                    chance[stage, low + a] = rule[a]
                for i in range(channels):
                    k = aversion[i] * money[i]
                    values[i, stage, state] = _mixed(q_values, i, low, count, rule, 0, k, scratch, weights)
                    totals[i] = moved[i]
            current = _merit(goal, weight, curved, level, price, aversion, penalty, totals, slope, pull)


@compiled
def _back_up(
    layers: Layers, stage: int, channel: int, k: float, values: Floats, spare: Floats, scratch: Floats, out: Floats
) -> None:
    """A channel's Q-values from the next stage's `values`: first over each law, then for each choice."""
    layer, states = layers.layer[stage], len(values)
    following, tilted, of_law = spare[0, :states], spare[1, :states], spare[2]
    start, target, probability = layers.law_start, layers.target, layers.probability
    low, high, first = layers.first_law[layer], layers.first_law[layer + 1], layers.choice_start[layer, 0]
    for state in range(states):
        following[state] = layers.discount[channel] * values[state]
    if layers.is_by_law[channel]:
        (pivot, extent), by_law = tilt(following, k, tilted), layers.by_law[channel]
        back_up_lumps(
            start, target, probability, by_law, following, k, tilted, pivot, extent, low, high, scratch, of_law
        )
    else:
        back_up_outcomes(start, target, probability, layers.drawn[channel], following, k, low, high, scratch, of_law)
    for choice in range(np.uint64(first), np.uint64(layers.choice_start[layer, states])):
        out[choice - np.uint64(first)] = layers.sure[channel, choice] + of_law[np.uint32(layers.law[choice])]


@compiled
def _utility(rise: float, aversion: float, share: float, log_share: float) -> float:
    """share × expm1(k × rise) / k, where a share that has underflowed may still count."""
    if aversion * rise > 30:
        return exp(min(log_share + aversion * rise, 300.0)) / aversion
    return share * (expm1(aversion * rise) / aversion if abs(aversion * rise) > 1e-8 else rise)


@compiled
def _merit(
    goal: Offsets, weight: Floats, curved: Flags, level: Floats, price: Floats, aversion: Floats, penalty: float,
    totals: Floats, slope: Floats, pull: Floats,
) -> float:  # fmt: skip
    """The merit. It also sets each goal's slope in its channels, and its own slope in each goal."""
    for g in range(len(level)):
        pull[g] = -level[g]
    for i in range(len(goal)):
        grown = expm1(min(aversion[i] * totals[i], 200.0)) if curved[i] else 0.0
        pull[goal[i]] += weight[i] * (grown / aversion[i] if curved[i] else totals[i])
        slope[i] = weight[i] * (1 + grown)
    merit, pull[0] = pull[0], 1.0
    for g in range(1, len(level)):
        pull[g] = max(price[g] + penalty * pull[g], 0.0)
        merit += (pull[g] - price[g]) * (pull[g] + price[g]) / (2 * penalty)
    return float(merit)


@compiled
def _mixed(
    q_values: Floats, channel: int, low: int, count: int, chance: Floats, first: int, aversion: float,
    values: Floats, weights: Floats,
) -> float:  # fmt: skip
    """The value of a rule, from those of its actions."""
    used = 0
    for a in range(count):
        if chance[first + a] > 0:
            values[used], weights[used] = q_values[channel, low + a], chance[first + a]
            used += 1
    return (
        values[0]
        if used == 1
        else certainty_equivalent(values, weights, used, aversion if abs(aversion) > 1e-200 else 0.0)
    )


@compiled
def _shifted(
    chance: Floats, low: int, count: int, source: int, sink: int, amount: float, pure: int, rule: Floats
) -> None:
    """The rule with `amount` moved from source to sink; or, if `pure` is an action, that action alone."""
    total = 0.0
    for a in range(count):
        rule[a] = 1.0 * (a == pure) if pure >= 0 else chance[low + a] + amount * ((a == sink) - (a == source))
        total += rule[a]
    for a in range(count):
        rule[a] /= total


@compiled
def _log_others(log_mass: Floats, values: Floats, aversion: float, excluded: int) -> float:
    """log Σ exp(log_mass + k × value), over the other states."""
    top, total = -inf, 0.0
    for state in range(len(values)):
        size = log_mass[state] + aversion * values[state]
        if state != excluded and size > -inf:
            top, total = (size, total * exp(top - size) + 1) if size > top else (top, total + exp(size - top))
    return top + log(total) if total else -inf
