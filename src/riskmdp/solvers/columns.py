"""Column generation: the best mixture of policies under linear limits.

It serves any problem whose objective and constraints are linear in a mixture of policies. The caller
supplies the pricing step: the policy that is best for given weights on the objective and each
constraint. By weak duality, whatever bounds that weighted sum also bounds the constrained optimum, so
the bound does not rest on the linear program's own accuracy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from riskmdp import clock
from riskmdp.arrays import Floats
from riskmdp.criteria.program import Program, allowance, relative_gap
from riskmdp.numerics.tolerances import DUALITY, LARGEST
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.master import Master
from riskmdp.solvers.method import Answer, Draft

Payload = TypeVar("Payload")

_TO_FINISH = 4  # rounds: about as long as it takes to make one policy of a mixture, and evaluate it
_MOST_COLUMNS = 2_000
_MANY, _SMOOTHING = 4, 0.8  # with this many limits the prices swing, so they are first tried near the best so far
_STALLED = 0.1  # of the tolerance: a column that promises less is not worth having


@dataclass(frozen=True, eq=False)
class Column(Generic[Payload]):
    policy: Payload
    values: Floats  # of the objective, then of each constraint; less is better


Pricing: TypeAlias = Callable[[Floats], tuple[Column[Payload], float]]
"""From weights ≥ 0 to a good column, and a proved lower bound on weights · values over all policies."""


@dataclass(frozen=True, eq=False)
class Mixture(Generic[Payload]):
    """The columns in use. If they are not `feasible`, they come as near to the limits as was found."""

    columns: list[Column[Payload]]
    weights: Floats
    feasible: bool
    bound: float = -np.inf  # +∞ proves that no policy is feasible
    prices: Floats | None = None  # if not feasible, the weight of each limit in the excess

    @property
    def values(self) -> Floats:
        return np.asarray(self.weights @ np.array([column.values for column in self.columns]))

    @property
    def policies(self) -> list[Payload]:
        return [column.policy for column in self.columns]

    def answer(self, policy: Draft | None, message: str = "") -> Answer:
        """With the mixture's bound and prices. One that is not `feasible` has no policy, and its own message."""
        bound = self.bound if self.bound > -np.inf else None
        if self.feasible:
            return Answer(policy, bound, message, None if self.prices is None else self.prices.tolist())
        nearest = self.values[1:].tolist()
        if bound == np.inf:
            message = "No policy meets the limits. The levels shown come nearest to them all."
            return Answer(None, message=message, infeasible=True, nearest=nearest)
        return Answer(
            None, bound, "No policy that meets the limits was found, and none was ruled out.", nearest=nearest
        )


def best_of_columns(
    program: Program,
    pricing: Pricing[Payload],
    join: Callable[[Mixture[Payload]], Draft],
    bracket: Bracket,
    known: Sequence[Column[Payload]] = (),
) -> Answer:
    """For a program of means. `join` makes one policy of the best mixture."""
    floors, tolerance = [goal.floor for goal in program.goals], bracket.tolerance
    mixture = best_mixture(
        pricing, program.limits, floors, 0.01 * tolerance, bracket.should_stop, noting(bracket), known
    )
    if not mixture.feasible:
        return mixture.answer(None)
    for column in mixture.columns if bracket.cut_short else ():  # in case there is no time to join them
        if program.meets((values := column.values.tolist())[1:]):
            bracket.offer(values[0], Answer(join(Mixture([column], np.ones(1), True)), guarantees=values))
    values = mixture.values.tolist()
    closed = relative_gap(values[0], min(values[0], mixture.bound), floors[0]) <= tolerance
    message = (
        "No policy of any kind that meets the limits does better." if closed else "More columns would narrow the gap."
    )
    return replace(mixture.answer(join(mixture), message), guarantees=values)


def noting(bracket: Bracket) -> Callable[[float, float], None]:
    """A `report` for `best_mixture`. Once there is a mixture to hand over, it keeps back the time for that."""
    left = np.inf

    def report(value: float, bound: float) -> None:
        nonlocal left
        before, left = left, clock.left()
        bracket.reserved = _TO_FINISH * (before - left) if before < np.inf else 0.0
        bracket.note(value, bound)

    return report


def best_mixture(
    pricing: Pricing[Payload],
    limits: Sequence[float],
    floors: Sequence[float],
    tolerance: float,
    should_stop: Callable[[], bool],
    report: Callable[[float, float], None] = lambda value, bound: None,
    known: Sequence[Column[Payload]] = (),
) -> Mixture[Payload]:
    """Minimise the objective to a relative gap of `tolerance`. `floors` has the objective's first.

    It ends early if `should_stop`, or when pricing finds nothing better: see the result's bound.
    """
    levels = np.array(limits, float)
    spare = np.array([allowance(limit, floor) for limit, floor in zip(limits, floors[1:], strict=True)])
    first, bound = pricing(np.append(1.0, np.zeros(len(levels))))
    pool = _Columns([*known, first])
    master = Master(levels, spare, np.array(floors, float))

    proved = False
    while proved or (optimum := master.cheapest(_table(pool.columns))) is None:
        weights, prices = master.nearest(_table(pool.columns))
        nearest = pool.mixture(weights, False, bound, prices)
        if (nearest.values[1:] <= levels + 0.75 * spare).all():
            return replace(nearest, feasible=True, prices=None)
        if should_stop() and len(pool.columns) > len(levels) + 1:
            return replace(nearest, bound=np.inf if proved else bound)
        column, least = pricing(np.append(0.0, prices))
        proved |= _dual(least, np.append(0.0, prices), column, levels + spare) > 0
        excess, lower = (_dot(prices, each.values[1:] - levels) for each in (nearest, column))
        if lower >= (1 - _STALLED * tolerance) * excess > 0 or not pool.add(column):
            return replace(nearest, bound=np.inf if proved else bound)

    centre = np.zeros(len(levels))  # the prices of the best bound
    while True:
        best = pool.mixture(optimum[0], True, bound, optimum[1])
        value, prices = float(best.values[0]), optimum[1]
        report(value, bound)
        if relative_gap(value, min(bound, value), floors[0]) <= tolerance or should_stop():
            return best
        for trial in (centre * _SMOOTHING + prices * (1 - _SMOOTHING), prices)[len(levels) < _MANY :]:
            column, least = pricing(np.append(1.0, trial))
            if (dual := _dual(least, np.append(1.0, trial), column, levels)) > bound:
                bound, centre = dual, trial
            promise = min(float(column.values[0]) + _dot(prices, column.values[1:] - levels), value)
            if relative_gap(value, promise, floors[0]) > _STALLED * tolerance and pool.add(column):
                break
        else:
            return replace(best, bound=bound)
        if (optimum := master.cheapest(_table(pool.columns))) is None:
            return replace(best, bound=bound)


@dataclass(frozen=True, eq=False)
class _Columns(Generic[Payload]):
    columns: list[Column[Payload]]

    def add(self, column: Column[Payload]) -> bool:
        """False if it is not new, or there is no room."""
        if len(self.columns) >= _MOST_COLUMNS or (_table(self.columns) == _table([column])).all(axis=1).any():
            return False
        self.columns.append(column)
        return True

    def mixture(self, weights: Floats, feasible: bool, bound: float, prices: Floats) -> Mixture[Payload]:
        used = np.flatnonzero(weights)
        return Mixture([self.columns[index] for index in used], weights[used], feasible, float(bound), prices)


def _dual(least: float, weights: Floats, column: Column[Payload], limits: Floats) -> float:
    """The bound that the `least` weighted sum proves, less the rounding in the terms that `column` sums it from."""
    sizes = np.abs(np.nan_to_num(column.values, posinf=0, neginf=0)) + np.append(0, np.abs(limits))
    return least - _dot(weights[1:], limits) - _dot(weights, DUALITY * sizes)


def _table(columns: Sequence[Column[Payload]]) -> Floats:
    return np.clip([column.values for column in columns], -LARGEST, LARGEST)


def _dot(prices: Floats, values: Floats) -> float:
    """A price of 0 counts for nothing, against an infinite value too."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(prices[prices > 0] @ values[prices > 0])
