"""One step back in time with the remaining budget in the state.

Budgets and steps are whole numbers. State x has a *window* of them: its cells from start[x] up to
start[x + 1] stand for the budgets from first[x] on. Above its window a value stays as it is, and below
it the value rises by `slope` for each unit.
"""

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets
from riskmdp.kernels.compiling import compiled

_BLOCK = 1024  # cells that stay in the fastest cache while every choice is tried
_TIE = 1e-14


@compiled
def back_up_budgets(
    first_choice: Offsets, end_choice: Offsets, favourite: Offsets, outcome_start: Offsets, target: Indices,
    probability: Floats, step: Offsets, lump: Floats, first: Offsets, start: Offsets, next_first: Offsets,
    next_start: Offsets, following: Floats, slope: float, low: int, high: int, values: Floats, best: Indices,
) -> None:  # fmt: skip
    """V(x, b) = min over choices of lump + Σ p · V'(target, b − step), for the states from low to high.

    Ties go to the state's `favourite` choice. `best` is filled unless it is empty.
    """
    worth = np.empty(_BLOCK)
    for state in range(low, high):
        for cell in range(start[state], start[state + 1], _BLOCK):
            size = min(_BLOCK, start[state + 1] - cell)
            least, chosen = values[cell : cell + size], best[cell : cell + size]
            for i in range(size):
                least[i] = 1e300
            for turn in range(first_choice[state], end_choice[state]):
                choice = favourite[state] if turn == first_choice[state] else turn - (turn <= favourite[state])
                for i in range(size):
                    worth[i] = lump[choice]
                for outcome in range(outcome_start[choice], outcome_start[choice + 1]):
                    ahead, chance = target[outcome], probability[outcome]
                    window = following[next_start[ahead] : next_start[ahead + 1]]
                    shift = first[state] + cell - start[state] - step[outcome] - next_first[ahead]
                    enters, leaves = min(max(-shift, 0), size), min(max(len(window) - shift, 0), size)
                    bottom, top = chance * (window[0] - slope * shift), chance * window[len(window) - 1]
                    for i in range(enters):
                        worth[i] += bottom - chance * slope * np.int32(i)
                    inside, source, above = worth[enters:leaves], window[max(shift, 0) :], worth[leaves:size]
                    for i in range(len(inside)):
                        inside[i] += chance * source[i]
                    for i in range(len(above)):
                        above[i] += top
                for i in range(len(chosen)):
                    chosen[i] = choice if worth[i] < least[i] - _TIE * abs(least[i]) else chosen[i]
                for i in range(size):
                    least[i] = worth[i] if worth[i] < least[i] else least[i]
