"""Q-learning. Values are costs: less is better.

A *slot* is one action in one state, at one stage if the horizon is finite, and a state's slots are
contiguous. `rules` and `memory` are short arrays, indexed by the names below.
"""

import math

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled
from riskmdp.kernels.sampling import DRAWS, bits, holding_time, pick, step_value, uniform

# A step size is SCALE / (SHIFT + step), or where SCALE is 0, one of our own. The chance of exploring is
# EXPLORATION / (1 + FADE × step). CARRY is the discount, or η in the long run.
SCALE, SHIFT, GAIN_SCALE, GAIN_SHIFT, LOOKAHEAD, EXPLORATION, FADE, CARRY, AVERSION, LONG_RUN = range(10)
GAIN, MEAN_TIME, GREEDY_COST, GREEDY_TIME = range(4)

_POWER, _GAIN_POWER = 0.8, 0.85  # the gain's steps shrink faster, as the paper's Theorem 4 asks


@compiled
def least(q: Floats, low: int, high: int) -> float:
    value: float = q[low]
    for slot in range(low + 1, high):
        value = min(value, q[slot])
    return value


@compiled
def choose(q: Floats, visits: Offsets, low: int, high: int, rules: Floats, step: int, draw: float) -> int:
    """A slot that was never tried, or else ε-greedy with ties broken at random. One draw settles both."""
    chance = rules[EXPLORATION] / (1 + rules[FADE] * step)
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
def update(
    q: Floats,
    visits: Offsets,
    rules: Floats,
    memory: Floats,
    slot: int,
    greedy: bool,
    cost: float,
    time: float,
    following: float,  # the value of the next state
    stage: int,
    step: int,
) -> None:
    """Move Q toward cost − gain × time + carry × following, and in the long run move the gain too."""
    visits[slot] += 1
    if rules[SCALE]:
        rate = rules[SCALE] / (rules[SHIFT] + step)
    else:
        rate = max(visits[slot] ** -_POWER, rules[LOOKAHEAD] / (rules[LOOKAHEAD] + visits[slot] - 1))
    target = cost - memory[GAIN] * time + rules[CARRY] * following
    error = target - q[slot]
    aversion = rules[AVERSION] * rules[CARRY] ** float(stage) if rules[AVERSION] else 0.0
    q[slot] = blend(q[slot], target, rate, aversion)
    if not rules[LONG_RUN]:
        return
    rate = min(rules[GAIN_SCALE] / (rules[GAIN_SHIFT] + step), 1) if rules[GAIN_SCALE] else (step + 10) ** -_GAIN_POWER
    if rules[CARRY] == 1:
        # The errors have mean 0 only at the optimal gain, whichever actions are being tried.
        memory[MEAN_TIME] += (time - memory[MEAN_TIME]) / (step + 1)
        if memory[MEAN_TIME] > 0:
            memory[GAIN] += rate * error / max(memory[MEAN_TIME], rate * time)
    elif greedy:
        memory[GAIN] += rate * (memory[GREEDY_COST] / memory[GREEDY_TIME] - memory[GAIN])
        memory[GREEDY_COST] += cost
        memory[GREEDY_TIME] += time


@compiled
def practise(
    choice_start: Offsets,  # of the process
    outcome_start: Offsets,
    sums: Floats,  # (outcomes,) from `cumulate`
    next_state: Indices,
    sink: int,
    places: Offsets,  # (stages, 2): where the stage's layer begins in choice_start, and slot − choice
    horizon: int,  # 0 if there is none; the last stage then leads to itself
    start: Floats,  # (states,) running sums
    clock: Floats,  # these three as in `walk`
    amounts: Floats,
    form: Offsets,
    weight: Floats,  # (terms,)
    terminal: Floats,  # (states,)
    q: Floats,
    visits: Offsets,
    rules: Floats,
    memory: Floats,
    met: Offsets,  # (stages × states,): the places met so far, as stage × states + state
    cursor: Offsets,  # stage, state or −1, steps since the restart, places met
    episode: int,  # steps before a restart; 0 for the paper's way, with no jumps
    key: np.uint64,
    first: int,
    last: int,
) -> None:
    """Steps `first` to `last` on a model. Half of the restarts are at the start, and half at any place met."""
    stage, state, age, known = cursor[0], cursor[1], cursor[2], cursor[3]
    size = len(start)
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
        slot = choose(q, visits, low, high, rules, step, uniform(key, counter + 2))
        if not visits[slot]:
            new = True
            for other in range(low, high):
                new &= visits[other] == 0
            if new:
                met[known], known = stage * size + state, known + 1
        greedy = rules[CARRY] < 1 and rules[LONG_RUN] > 0 and q[slot] == least(q, low, high)
        outcome = pick(sums, outcome_start[slot - shift], outcome_start[slot - shift + 1], uniform(key, counter))
        time, cost = 1.0, 0.0
        if len(clock):
            time = holding_time(clock[outcome, 0], clock[outcome, 1], bits(key, counter + 1))
        for term in range(len(form)):
            cost += weight[term] * step_value(amounts[outcome, term, 0], amounts[outcome, term, 1], form[term], time)
        state, later, age = next_state[outcome], min(stage + 1, len(places) - 1), age + 1
        if state == sink or stage + 1 == horizon:
            following, state = terminal[state], -1
        else:
            row, shift = places[later, 0] + state, places[later, 1]
            following = least(q, choice_start[row] + shift, choice_start[row + 1] + shift)
        update(q, visits, rules, memory, slot, greedy, cost, time, following, stage, step)
        stage = later
        if age == episode and not horizon:
            state = -1
    cursor[0], cursor[1], cursor[2], cursor[3] = stage, state, age, known
