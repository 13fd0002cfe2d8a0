"""The least entropic rate from a start, between Collatz–Wielandt bounds.

Under caution the worst class within reach sets the rate, even a transient one. As the iteration goes on,
each state's local gain tends to its own rate, and the values of better classes fall away. The rate is
then at most the greatest local gain within reach. It is at least the least local gain on any set that
holds a start, when whatever leaves the set counts for nothing. Seeking risk, the two change places.
"""

from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Flags, Floats, Offsets
from riskmdp.evaluation.long_run.equations import EntropicEquation
from riskmdp.evaluation.long_run.iteration import Effort, Iterate, explicit_steps, implicit_steps, swept
from riskmdp.model.classes import distances, graph

_VANISHING = 1e100  # aversion × a fall in value that leaves a state no weight


@dataclass(frozen=True, eq=False)
class Growth:
    """No policy does better than `lower`, and `choice` does no worse than `upper`."""

    choice: Offsets
    lower: float
    upper: float
    values: Floats


@np.errstate(invalid="ignore", over="ignore")  # under a random time, a local gain can be infinite
def least_growth(equation: EntropicEquation, starts: Flags, effort: Effort) -> Growth:
    size, first = equation.process.size, np.flatnonzero(starts)
    point = Iterate.greedy(equation, np.zeros(size))
    if not effort.explicit:
        point = swept(equation, point.values, effort)
    best = _proved(equation, point, *point.bounds, Growth(point.choice, -np.inf, np.inf, point.values))
    if effort.closes(best.lower, best.upper):
        return best

    def pivots(values: Floats) -> Offsets:
        return np.full(size, first[(equation.side * values[first]).argmax()])

    steps = (
        explicit_steps(equation, point.values, pivots(point.values), effort)
        if effort.explicit
        else implicit_steps(equation, point.values, pivots, effort)
    )
    for point in steps:
        best = _proved(equation, point, *_bounds(equation, point, starts, effort), best)
        effort.report(best.upper, best.lower)
        if effort.closes(best.lower, best.upper):
            break
    return best


def _proved(equation: EntropicEquation, point: Iterate, lower: float, upper: float, best: Growth) -> Growth:
    """The better of each bound. They rest on every gain falling as it is charged more for time."""
    if np.isnan([lower, upper]).any() or not equation.pace(point.own) > 0:
        return best
    if upper <= best.upper:
        return Growth(point.choice, max(lower, best.lower), upper, point.values)
    return Growth(best.choice, max(lower, best.lower), best.upper, best.values)


def _bounds(equation: EntropicEquation, point: Iterate, starts: Flags, effort: Effort) -> tuple[float, float]:
    side, cautious = equation.side, equation.aversion > 0
    gains = side * (point.own if cautious else point.least)
    reached = np.isfinite(distances(graph(equation.process, point.choice if cautious else None), starts))
    outer, rate = float(gains[reached].max()), float(gains[starts].max())
    if not np.isfinite(rate):
        return -np.inf, np.inf
    inner = -np.inf
    for slack in (0.5 * effort.width(rate), 1e3 * effort.width(rate), np.inf):
        kept = gains >= rate - slack
        values = np.where(kept, point.values, -_VANISHING / equation.aversion)
        if cautious:
            local = np.minimum.reduceat(equation.gains(values, equation.rows), equation.process.choice_start[:-1])
        else:
            local = -equation.gains(values, point.choice)
        inner = max(inner, float(local[kept].min()))
        if effort.closes(inner, outer):
            break
    return (inner, outer) if cautious else (-outer, -inner)
