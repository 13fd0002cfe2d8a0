"""The sweeps of the Markov search.

Channels are stacked along the first axis. `chance` is (stages, choices of a stage), `log_mass` is (channels,
stages, states), and `values` is (channels, stages + 1, states), in the money of each stage.

A channel's total is linear, in utility, in any one state's rule: that state holds a known share of it. So each
trial move is scored exactly, for all stages before and after, in constant time.
"""

from math import exp, expm1, inf, log, log1p
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, Offsets
from riskmdp.kernels.backup import back_up_lumps, back_up_outcomes, certainty_equivalent, tilt
from riskmdp.kernels.compiling import compiled
from riskmdp.kernels.geometry import mix

_SHARED_RANGE = 40.0  # of exponents; a chance of 1e-290 must not underflow beside it


class Head(NamedTuple):
    """The process and its channels."""

    layer: Offsets  # (stages,)
    choices: Offsets  # (layers, states + 1)
    start: Offsets
    target: Indices
    probability: Floats
    widest: int  # the most outcomes of a choice, or choices of a state
    step: Floats  # (channels, outcomes)
    lump: Floats  # (channels, choices)
    lumped: Flags  # (channels,) whether `lump` stands for `step`
    aversion: Floats  # (channels,)
    discount: Floats  # (channels,)


class Merit(NamedTuple):
    """The augmented Lagrangian: goal 0, plus max(0, price + penalty × excess)² / (2 penalty) for each other.

    A goal's excess is the sum of weight × v, or of weight × expm1(kv) / k where `curved`, less its level.
    """

    goal: Offsets  # (channels,), ascending
    weight: Floats  # (channels,)
    curved: Flags  # (channels,)
    level: Floats  # (goals,)
    price: Floats  # (goals,)


@compiled
def sweep_forward(head: Head, chance: Floats, depth: int, log_mass: Floats) -> None:
    """log_mass[t, x] = log E[exp(k × the total so far); X_t = x], from the first stage's.

    Where a stage's sizes are close enough to share a pivot, a choice needs one exponential, not one for each outcome.
    """
    states = log_mass.shape[2]
    top, mass = np.empty(states), np.empty(states)
    layer, choices, start, target, probability, _, step, lump, lumped, aversion, discount = head
    for channel in range(len(aversion)):
        widest_step = np.abs(lump[channel]).max() if lumped[channel] else inf
        for stage in range(depth - 1):
            tilted, base = aversion[channel] * discount[channel] ** stage, choices[layer[stage], 0]
            pivot, least = -inf, inf
            for state in range(states):
                size = log_mass[channel, stage, state]
                pivot, least = max(pivot, size), min(least, size if size > -inf else inf)
            shared = pivot - least + abs(tilted) * widest_step < _SHARED_RANGE
            for state in range(states):
                top[state], mass[state] = pivot if shared else -inf, 0.0
            for state in range(states):
                for choice in range(choices[layer[stage], state], choices[layer[stage], state + 1]):
                    if chance[stage, choice - base] == 0 or log_mass[channel, stage, state] == -inf:
                        continue
                    if shared:
                        size = log_mass[channel, stage, state] + tilted * lump[channel, choice] - pivot
                        weight = chance[stage, choice - base] * exp(size)
                        for place in range(np.uint64(start[choice]), np.uint64(start[choice + 1])):
                            mass[np.uint32(target[place])] += weight * probability[place]
                    else:
                        for outcome in range(start[choice], start[choice + 1]):
                            to, weight = target[outcome], chance[stage, choice - base] * probability[outcome]
                            size = log_mass[channel, stage, state] + tilted * step[channel, outcome]
                            if size > top[to]:
                                top[to], mass[to] = size, mass[to] * exp(top[to] - size) + weight
                            else:
                                mass[to] += weight * exp(size - top[to])
            for state in range(states):
                log_mass[channel, stage + 1, state] = top[state] + log(mass[state]) if mass[state] > 0 else -inf


@compiled
def sweep_backward(
    head: Head, merit: Merit, penalty: float, free: Flags, depth: int,
    log_mass: Floats, chance: Floats, values: Floats, totals: Floats, regret: Floats,
) -> None:  # fmt: skip
    """Improve each `free` (stages, states) rule in turn, from stage depth − 1 down. No move raises the merit.

    `totals` (channels,) holds the policy's values, and follows every move. `regret`, shaped like `chance`, gets
    each choice's first-order loss as a share of what is at stake in it.
    """
    layer, all_choices, start, target, probability, widest, step, lump, lumped, aversion, discount = head
    goal, weight, curved, level, price = merit
    channels, states = len(aversion), values.shape[2]
    worth, scratch, weights = np.empty((channels, chance.shape[1])), np.empty(widest), np.empty(widest)
    following, tilted, rule, score = np.empty(states), np.empty(states), np.empty(widest), np.empty(widest)
    money, log_all, log_share, log_rest = np.empty(channels), np.empty(channels), np.empty(channels), np.empty(channels)
    slope, pull, trial, moved = np.empty(channels), np.empty(len(level)), np.empty(channels), np.empty(channels)
    change = np.empty((channels, widest))
    current = _merit(goal, weight, curved, level, price, aversion, penalty, totals, slope, pull)
    for stage in range(depth - 1, -1, -1):
        choices = all_choices[layer[stage]]
        base, last = choices[0], choices[states]
        for i in range(channels):
            money[i] = discount[i] ** stage
            k = aversion[i] * money[i] if abs(aversion[i] * money[i]) > 1e-200 else 0.0
            for state in range(states):
                following[state] = discount[i] * values[i, stage + 1, state]
            if lumped[i]:
                pivot, extent = tilt(following, k, tilted)
                back_up_lumps(
                    start,
                    target,
                    probability,
                    lump[i],
                    following,
                    k,
                    tilted,
                    pivot,
                    extent,
                    base,
                    last,
                    scratch,
                    worth[i],
                )
            else:
                back_up_outcomes(start, target, probability, step[i], following, k, base, last, scratch, worth[i])
            log_all[i] = -inf
            for state in range(states):
                low, count = choices[state] - base, choices[state + 1] - choices[state]
                values[i, stage, state] = _mixed(worth, i, low, count, chance[stage], low, k, scratch, weights)
                log_all[i] = max(log_all[i], log_mass[i, stage, state])

        for state in range(states):
            low, count = choices[state] - base, choices[state + 1] - choices[state]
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
            steep = False
            for a in range(count):
                score[a] = 0.0
            for i in range(channels):
                share, k = exp(log_share[i] - largest), aversion[i] * money[i]
                for a in range(count):
                    gain = worth[i, low + a] - values[i, stage, state]
                    if k * gain > 30:
                        change[i, a] = exp(min(log_share[i] - largest + k * gain, 300.0)) / aversion[i]
                    else:
                        change[i, a] = share * (
                            expm1(k * gain) / aversion[i] if abs(k * gain) > 1e-8 else money[i] * gain
                        )
                    steep |= abs(k * gain) > 1
                    score[a] += pull[goal[i]] * slope[i] * change[i, a]
            best, worst = 0, -1
            for a in range(count):
                best = a if score[a] < score[best] else best
                if chance[stage, low + a] > 0 and (worst < 0 or score[a] > score[worst]):
                    worst = a
            for a in range(count):
                stake = 1e-300
                for i in range(channels):
                    stake += abs(pull[goal[i]] * slope[i] * change[i, a])
                regret[stage, low + a] = score[a] / stake
            for a in range(best + 1, count):  # of actions that do the same, the first, so that the table reads plainly
                same = chance[stage, low + a] > 0
                for i in range(channels):
                    same &= worth[i, low + a] == worth[i, low + best]
                if same:
                    chance[stage, low + best] = min(chance[stage, low + best] + chance[stage, low + a], 1.0)
                    chance[stage, low + a] = 0.0
            descends = score[best] < score[worst]
            if not (descends or (steep and reached)):
                continue

            for i in range(channels):
                log_share[i] = min(log_share[i], 0.0) if reached else -inf
                log_rest[i] = log1p(-exp(log_share[i]))
                if log_share[i] > -1e-3:  # 1 − share has lost its digits
                    log_rest[i] = (
                        _log_others(log_mass[i, stage], values[i, stage], aversion[i] * money[i], state)
                        - aversion[i] * totals[i]
                    )
            curvature, along = 0.0, 0.0
            for i in range(channels):
                along += slope[i] * (change[i, best] - change[i, worst])
                if i + 1 == channels or goal[i + 1] != goal[i]:
                    curvature, along = curvature + penalty * along**2 * (goal[i] > 0 and pull[goal[i]] > 0), 0.0
            whole = chance[stage, low + worst]
            newton = min(whole, (score[worst] - score[best]) / (curvature * exp(min(largest, 0.0)) + 1e-300))

            # The trials: all of the worst action's chance, the exact step of the quadratic penalty, shorter steps
            # until one helps, and then each pure action, since at a steep aversion the slope does not see far.
            least, taken, amount = current + 1e-15 * (1 + abs(current)), -1, 0.0
            for attempt in range(0 if descends else 8, 8 + count * (steep and reached)):
                size = whole if attempt == 0 else newton * 0.25 ** ((attempt - 1) ** 2)
                if 0 < attempt < 8 and (size == whole or (attempt > 1 and taken >= 0)):
                    continue
                _shifted(chance[stage], low, count, worst, best, size, attempt - 8, rule)
                for i in range(channels):
                    value = _mixed(worth, i, low, count, rule, 0, aversion[i] * money[i], scratch, weights)
                    trial[i] = totals[i] + mix(
                        money[i] * (value - values[i, stage, state]), 0.0, log_share[i], log_rest[i], aversion[i]
                    )
                found = _merit(goal, weight, curved, level, price, aversion, penalty, trial, slope, pull)
                if found < least - 1e-13 * (attempt >= 8):
                    least, taken, amount = found, attempt, size
                    for i in range(channels):
                        moved[i] = trial[i]
            if taken >= 0:
                _shifted(chance[stage], low, count, worst, best, amount, taken - 8, rule)
                for a in range(count):
                    chance[stage, low + a] = rule[a]
                for i in range(channels):
                    values[i, stage, state] = _mixed(
                        worth, i, low, count, rule, 0, aversion[i] * money[i], scratch, weights
                    )
                    totals[i] = moved[i]
            current = _merit(goal, weight, curved, level, price, aversion, penalty, totals, slope, pull)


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
    worth: Floats,
    channel: int,
    low: int,
    count: int,
    chance: Floats,
    first: int,
    aversion: float,
    values: Floats,
    weights: Floats,
) -> float:
    """The value of a rule, from those of its actions."""
    used = 0
    for a in range(count):
        if chance[first + a] > 0:
            values[used], weights[used] = worth[channel, low + a], chance[first + a]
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
