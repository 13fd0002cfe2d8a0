"""Q-learning. Values are costs: less is better.

A *slot* is one action in one state, at one stage if the horizon is finite, and a state's slots are
contiguous.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled
from riskmdp.kernels.sampling import DRAWS, Earnings, bits, holding_time, pick, step_value, uniform

Memory: TypeAlias = tuple[float, float, float, float]  # the gain, the mean time, the greedy steps' cost and time


class Schedule(NamedTuple):
    scale: float  # Q's step size is scale / (shift + step), or our own if scale is 0
    shift: float
    gain_scale: float  # the gain's, likewise
    gain_shift: float
    lookahead: float  # our own is at least lookahead / (lookahead + visits − 1)
    exploration: float  # the chance of a random action is exploration / (1 + fade × step)
    fade: float
    discount: float  # the discount, or η in the long run
    aversion: float  # at stage 0
    long_run: bool


class Experience(NamedTuple):
    """One sampled step."""

    number: int  # from 0
    greedy: bool  # whether its action had the least Q-value
    cost: float
    time: float
    following: float  # the value of the next state
    aversion: float  # at its stage


class Sampler(NamedTuple):
    """A process, prepared for drawing steps from."""

    choice_start: Offsets
    law: Indices  # (choices,)
    law_start: Offsets
    sums: Floats  # from `cumulate`
    next_state: Indices
    sink: int
    places: Offsets  # (stages, 3): where the stage begins in choice_start, slot − choice, place in sums − outcome
    horizon: int  # 0 if there is none; the last stage then leads to itself
    start: Floats  # (states,) running sums
    episode: int  # steps before a restart; 0 for the paper's way, with no jumps
    key: np.uint64


class Knowledge(NamedTuple):
    """What has been learned so far, and where. All of it is updated."""

    q: Floats  # (slots,)
    visits: Offsets  # (slots,)
    memory: Floats  # (4,), as in `Memory`
    met: Offsets  # (stages × states,): the places met so far, as stage × states + state
    cursor: Offsets  # stage, state or −1, steps since the restart, places met


@compiled
def least(q: Floats, low: int, high: int) -> float:
    value: float = q[low]
    for slot in range(low + 1, high):
        value = min(value, q[slot])
    return value


@compiled
def choose(q: Floats, visits: Offsets, low: int, high: int, chance: float, draw: float) -> int:
    """A slot that was never tried, or else ε-greedy with ties broken at random. One draw settles both."""
    if draw < chance:
        return min(low + int(draw / chance * (high - low)), high - 1)
    best, ties = math.inf, 0
    for slot in range(low, high):
        value = q[slot] if visits[slot] else -math.inf
        if value < best:
            best, ties = value, 0
        ties += value == best
    rank = min(int((draw - chance) / (1 - chance) * ties), ties - 1)
    for slot in range(low, high):
        if (q[slot] if visits[slot] else -math.inf) == best:
            if rank == 0:
                return slot
            rank -= 1
    return low


@compiled
def blend(value: float, target: float, rate: float, aversion: float) -> float:
    """log((1 − rate) exp(aversion × value) + rate × exp(aversion × target)) / aversion, which never overflows."""
    if rate >= 1:
        return target
    excess = aversion * (target - value)
    if abs(excess) < 1e-16:
        return value + rate * (target - value)
    if excess < 30:
        return value + math.log1p(rate * math.expm1(excess)) / aversion
    return target + math.log(rate + (1 - rate) * math.exp(-excess)) / aversion


@compiled
def updated(value: float, visits: int, schedule: Schedule, memory: Memory, seen: Experience) -> tuple[float, Memory]:
    """A Q-value moved toward cost − gain × time + discount × following, and in the long run the gain moved too.

    Our own step sizes fall like visits^(−3/4) for Q, this visit included, and step^(−7/8) for the gain. The gain's
    fall faster, as the paper's Theorem 4 asks.
    """
    gain, mean_time, greedy_cost, greedy_time = memory
    step, greedy, cost, time, following, aversion = seen
    if schedule.scale:
        rate = schedule.scale / (schedule.shift + step)
    else:
        rate = max(math.sqrt(math.sqrt(visits)) / visits, schedule.lookahead / (schedule.lookahead + visits - 1))
    target = cost - gain * time + schedule.discount * following
    moved = blend(value, target, rate, aversion)
    if not schedule.long_run:
        return moved, memory
    if schedule.gain_scale:
        rate = schedule.gain_scale / (schedule.gain_shift + step)
    else:
        rate = math.sqrt(math.sqrt(math.sqrt(step + 10))) / (step + 10)
    if schedule.discount == 1:
        # The errors have mean 0 only at the optimal gain, whichever actions are being tried.
        mean_time += (time - mean_time) / (step + 1)
        if mean_time > 0:
            gain += rate * (target - value) / max(mean_time, rate * time)
    elif greedy:
        gain += rate * (greedy_cost / greedy_time - gain)
        greedy_cost, greedy_time = greedy_cost + cost, greedy_time + time
    return moved, (gain, mean_time, greedy_cost, greedy_time)


@compiled
def practise(
    sampler: Sampler,
    earnings: Earnings,
    weight: Floats,
    schedule: Schedule,
    knowledge: Knowledge,
    first: int,
    last: int,
) -> None:
    """Steps `first` to `last` on a model, whose cost is the sum of the terms, each with its `weight`.

    Half of the restarts are at the start, and half at any place met.
    """
    choice_start, law, law_start, sums, next_state, sink, places, horizon, start, episode, key = sampler
    (q, visits, kept, met, cursor), clock = knowledge, earnings.clock
    stage, state, age, known = cursor[0], cursor[1], cursor[2], cursor[3]
    size, memory, aversion = len(start), (kept[0], kept[1], kept[2], kept[3]), schedule.aversion
    for step in range(first, last):
        counter = DRAWS * step
        if state < 0:
            draw, age = uniform(key, counter + 3), 0
            if episode and known and uniform(key, counter + 4) < 0.5:
                stage, state = divmod(met[min(int(draw * known), known - 1)], size)
            else:
                stage, state = 0, pick(start, 0, size, draw)
        row, shift = places[stage, 0] + state, places[stage, 1]
        low, high = choice_start[row] + shift, choice_start[row + 1] + shift
        slot = choose(
            q, visits, low, high, schedule.exploration / (1 + schedule.fade * step), uniform(key, counter + 2)
        )
        if not visits[slot]:
            new = True
            for other in range(low, high):
                new &= visits[other] == 0
            if new:
                met[known], known = stage * size + state, known + 1
        greedy = schedule.long_run and schedule.discount < 1 and q[slot] == least(q, low, high)
        drawn, ahead = law[slot - shift], places[stage, 2]
        outcome = pick(sums, law_start[drawn] + ahead, law_start[drawn + 1] + ahead, uniform(key, counter)) - ahead
        time, cost, following = 1.0, 0.0, 0.0
        if len(clock):
            time = holding_time(clock[outcome, 0], clock[outcome, 1], bits(key, counter + 1))
        for term in range(len(weight)):
            cost += weight[term] * step_value(earnings, slot - shift, outcome, term, time)
        state, later, age = next_state[outcome], min(stage + 1, len(places) - 1), age + 1
        if state == sink or stage + 1 == horizon:
            for term in range(len(weight)):
                following += weight[term] * earnings.terminal[state, term]
            state = -1
        else:
            row, shift = places[later, 0] + state, places[later, 1]
            following = least(q, choice_start[row] + shift, choice_start[row + 1] + shift)
        if schedule.aversion and schedule.discount < 1:
            aversion = schedule.aversion * schedule.discount ** float(stage)
        visits[slot] += 1
        seen = Experience(step, greedy, cost, time, following, aversion)
        q[slot], memory = updated(q[slot], visits[slot], schedule, memory, seen)
        stage = later
        if age == episode and not horizon:
            state = -1
    cursor[0], cursor[1], cursor[2], cursor[3] = stage, state, age, known
    kept[0], kept[1], kept[2], kept[3] = memory
