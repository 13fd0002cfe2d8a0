"""Column generation: the best mixture of policies under linear limits.

It serves any problem whose objective and constraints are linear in a mixture of policies. The caller
supplies the pricing step: the policy that is best for given weights on the objective and each
constraint. By weak duality, whatever bounds that weighted sum also bounds the constrained optimum, so
the bound does not rest on the linear program's own accuracy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria.program import allowance, relative_gap
from riskmdp.solvers.master import Master

Payload = TypeVar("Payload")

_MOST_COLUMNS = 2_000
_ROUNDING = 1e-13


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
    prices: Floats | None = None

    @property
    def values(self) -> Floats:
        return np.asarray(self.weights @ np.array([column.values for column in self.columns]))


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
    columns = [*known, first]
    master = Master(levels, spare, np.array(floors, float))

    def extend(column: Column[Payload]) -> bool:
        if len(columns) >= _MOST_COLUMNS or any(np.array_equal(column.values, old.values) for old in columns):
            return False
        columns.append(column)
        return True

    def mixture(weights: Floats, feasible: bool, bound: float, prices: Floats | None = None) -> Mixture[Payload]:
        used = np.flatnonzero(weights)
        return Mixture([columns[index] for index in used], weights[used], feasible, bound, prices)

    while (optimum := master.cheapest(_table(columns))) is None:
        weights, prices = master.nearest(_table(columns))
        column, least = pricing(np.append(0.0, prices))
        proved = least - prices @ (levels + spare) > _ROUNDING * prices @ (np.abs(levels) + np.abs(column.values[1:]))
        if not extend(column) or (should_stop() and len(columns) > len(levels) + 2):
            return mixture(weights, False, np.inf if proved else bound)

    while True:
        weights, prices = optimum
        value = float(weights @ _table(columns)[:, 0])
        report(value, bound)
        if relative_gap(value, min(bound, value), floors[0]) <= tolerance or should_stop():
            break
        column, least = pricing(np.append(1.0, prices))
        bound = max(bound, least - prices @ levels - _ROUNDING * prices @ np.abs(levels))
        if not extend(column) or (optimum := master.cheapest(_table(columns))) is None:
            break
    return mixture(weights, True, float(bound), prices)


def _table(columns: Sequence[Column[Payload]]) -> Floats:
    return np.clip([column.values for column in columns], -1e300, 1e300)
