"""The least entropic rate from a start, between Collatz–Wielandt bounds.

Under caution the worst class within reach sets the rate, even a transient one. As the iteration goes on,
each state's local gain tends to its own rate, and the values of better classes fall away. The rate is
then at most the greatest local gain within reach. It is at least the least local gain on any set that
holds a start, when whatever leaves the set counts for nothing. Seeking risk, the two change places.

Under a random time a local gain is exponential in the values, and may overflow or stall. The rate is then
found by bisection: a trial rate is charged for each step's time, which leaves a problem without time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Flags, Floats, Offsets
from riskmdp.dp.long_run.equations import EntropicEquation
from riskmdp.dp.long_run.relative_values import Effort, RelativeValues, steps, swept
from riskmdp.kernels.gains import FASTEST
from riskmdp.model.graph import Graph

_VANISHING = 1e100  # aversion × a fall in value that leaves a state no weight
_MOST_TRIALS = 150  # of the bisection


@dataclass(frozen=True, eq=False)
class GrowthBounds:
    """No policy does better than `lower`, and `choice` does no worse than `upper`."""

    choice: Offsets
    lower: float
    upper: float


def least_growth(equation: EntropicEquation, starts: Flags, effort: Effort) -> GrowthBounds:
    """Under the lowest cap that the policy does not feel."""
    graph, rates = equation.graph, [equation.timing[:, 0]] if len(equation.timing) else []
    amounts = equation.side * np.stack([equation.lump_sum, *rates])
    caps = list(effort.caps(float(np.abs(amounts).max())))
    if len(caps) == 1:
        return _uncapped(equation, starts, effort)
    amounts = np.where(_counting(graph, starts)[: len(amounts)], amounts, np.clip(amounts, -caps[0], caps[0]))
    for cap in effort.caps(float(amounts.max()) if len(graph.owner) > graph.size else 0.0):
        lump_sum, *rate = equation.side * np.minimum(amounts, cap)
        timing = np.column_stack([*rate, equation.timing[:, 1:]]) if rate else equation.timing
        best = _uncapped(replace(equation, lump_sum=lump_sum, timing=timing), starts, effort)
        felt = amounts[:, graph.outcomes(best.choice)[0]] > cap
        if not (felt & _counting(graph.taking(best.choice), starts)[: len(amounts)]).any():
            break
    return best


def _counting(graph: Graph, starts: Flags) -> Flags:
    """(2, outcomes): where a lump sum can move the rate, which is on a cycle; and where what accrues can."""
    reached = graph.reached(starts)[graph.source]
    return np.stack([reached & (graph.group[graph.source] == graph.group[graph.target]), reached])


def _uncapped(equation: EntropicEquation, starts: Flags, effort: Effort) -> GrowthBounds:
    best = _iterated(equation, starts, effort, effort.closes)
    return best if effort.explicit or not len(equation.timing) else _bisected(equation, starts, effort, best)


def _bisected(equation: EntropicEquation, starts: Flags, effort: Effort, best: GrowthBounds) -> GrowthBounds:
    """On a scale that is logarithmic above the floor. Trials too near to call are closed in on from both sides."""
    unit, unsure = max(effort.floor, 1e-100), list[float]()
    for _ in range(_MOST_TRIALS):
        if effort.closes(best.lower, best.upper) or effort.should_stop():
            break
        lower, upper = np.arcsinh(np.clip([best.lower, best.upper], -FASTEST, FASTEST) / unit)
        unsure = [each for each in unsure if lower < each < upper]
        gaps = (lower, min(unsure, default=upper)), (max(unsure, default=lower), upper)
        low, high = max(gaps, key=lambda gap: gap[1] - gap[0])
        if high - low <= 0.1 * max(upper - lower, effort.tolerance):
            break
        gain = unit * float(np.sinh((low + high) / 2))
        net, trial = equation.charged(gain), Effort(effort.floor, strategy=effort.strategy)
        found = _iterated(net, np.append(starts, False), trial, lambda least, most: least > 0 or most <= 0)
        if found.upper <= 0:
            best = GrowthBounds(found.choice[:-1], best.lower, gain)
        elif found.lower > 0:
            best = replace(best, lower=gain)
        else:
            unsure.append((low + high) / 2)
        effort.report(best.upper, best.lower)
    return best


@np.errstate(invalid="ignore", over="ignore")  # under a random time, a local gain can be infinite
def _iterated(
    equation: EntropicEquation, starts: Flags, effort: Effort, enough: Callable[[float, float], bool]
) -> GrowthBounds:
    size, first = equation.graph.size, np.flatnonzero(starts)
    guess = RelativeValues.greedy(equation, np.zeros(size))
    if not effort.explicit:
        guess = swept(equation, guess.values, effort)
    best = _proved(equation, guess, *guess.bounds, GrowthBounds(guess.choice, -np.inf, np.inf))
    if enough(best.lower, best.upper):
        return best

    def pivots(values: Floats) -> Offsets:
        return np.full(size, first[(equation.side * values[first]).argmax()])

    for point in steps(equation, guess.values, pivots, effort):
        best = _proved(equation, point, *_bounds(equation, point, starts, effort), best)
        effort.report(best.upper, best.lower)
        if enough(best.lower, best.upper):
            break
    return best


def _proved(
    equation: EntropicEquation, point: RelativeValues, lower: float, upper: float, best: GrowthBounds
) -> GrowthBounds:
    """The better of each bound. They rest on every gain falling as it is charged more for time."""
    if np.isnan([lower, upper]).any() or not equation.pace(point.own) > 0:
        return best
    lower, upper = max(min(lower, FASTEST), best.lower), max(upper, -FASTEST)
    return GrowthBounds(point.choice, lower, upper) if upper <= best.upper else replace(best, lower=lower)


def _bounds(equation: EntropicEquation, point: RelativeValues, starts: Flags, effort: Effort) -> tuple[float, float]:
    side, cautious = equation.side, equation.aversion > 0
    gains = side * (point.own if cautious else point.least)
    reached = (equation.graph.taking(point.choice) if cautious else equation.graph).reached(starts)
    outer, rate = float(gains[reached].max()), float(gains[starts].max())
    if not np.isfinite(rate):
        return -np.inf, np.inf
    inner, size = -np.inf, float(np.abs(equation.lump_sum).max()) + float(np.abs(point.values).max())
    fall = side * (_VANISHING / abs(equation.aversion) + 1e20 * size)  # no step makes up for it
    for slack in (0.5, 1e3, 1e6, np.inf):
        kept = gains >= rate - slack * effort.width(rate)
        if not (abs(fall) < 1e305 or kept.all()):
            continue
        values = np.where(kept, point.values, -fall)
        if cautious:
            local = np.minimum.reduceat(equation.gains(values, equation.rows), equation.graph.choice_start[:-1])
        else:
            local = -equation.gains(values, point.choice)
        inner = max(inner, float(local[kept].min()))
        if effort.closes(inner, outer):
            break
    return (inner, outer) if cautious else (-outer, -inner)
