"""The inventory problems of Singh and Kavitha, "Fixed-point equations solving Risk-sensitive MDP with constraint".

Stock is ordered at the start of a day and arrives at once. Demand is geometric from 0, and what cannot
be met is lost. As in the paper, each day's holding and shortage costs are expectations over its demand.
The paper discounts its first day already, so every signal here is scaled by the discount.
"""

from collections.abc import Iterator

from riskmdp.criteria import Cost
from riskmdp.model import Model
from riskmdp.model.exploration import Outcome
from riskmdp.problem import Problem


def inventory_shortage(
    *,
    capacity: int = 5,
    fixed_cost: float = 0.2,
    unit_cost: float = 0.4,
    holding_cost: float = 0.1,
    shortage_cost: float = 1.0,
    no_demand: float = 0.7,
    discount: float = 0.8,
    horizon: int = 999,
    aversion: float = 0.5,
    shortage_aversion: float = 0.05,
    limit: float = 0.6,
) -> Problem:
    """Keep ordering and holding costs low and steady, while shortages stay under a limit.

    The store holds `capacity` units. An order costs `fixed_cost`, plus `unit_cost` for each unit. A unit left over
    costs `holding_cost`, and one that is lacking `shortage_cost`. Demand is geometric, and is 0 with the chance
    `no_demand`. There are `horizon` decisions at this `discount`, and the objective is entropic at this `aversion`.
    `limit` caps the entropic cost of shortages, at `shortage_aversion`. Returns a `Problem`.

    >>> problem = rm.examples.inventory_shortage(horizon=6)
    """
    return Problem(
        _inventory(capacity, fixed_cost, unit_cost, holding_cost, shortage_cost, no_demand, discount),
        minimize=Cost("running").entropic(aversion=aversion),
        subject_to=[Cost("shortage").entropic(aversion=shortage_aversion) <= limit],
        horizon=horizon,
        discount=discount,
    )


def inventory_orders(
    *,
    capacity: int = 5,
    fixed_cost: float = 0.2,
    unit_cost: float = 0.2,
    holding_cost: float = 0.1,
    shortage_cost: float = 6.0,
    no_demand: float = 0.6,
    discount: float = 0.7,
    horizon: int = 299,
    aversion: float = 0.5,
    limit: float = 1.0,
) -> Problem:
    """Keep all inventory costs low and steady, while the units ordered stay under a limit.

    The store holds `capacity` units. An order costs `fixed_cost`, plus `unit_cost` for each unit. A unit left over
    costs `holding_cost`, and one that is lacking `shortage_cost`. Demand is geometric, and is 0 with the chance
    `no_demand`. There are `horizon` decisions at this `discount`, and the objective is entropic at this `aversion`.
    `limit` caps the orders. Returns a `Problem`.

    >>> problem = rm.examples.inventory_orders(horizon=6)
    """
    return Problem(
        _inventory(capacity, fixed_cost, unit_cost, holding_cost, shortage_cost, no_demand, discount),
        minimize=Cost("total").entropic(aversion=aversion),
        subject_to=[Cost("ordered").entropic(aversion=aversion) <= limit],
        horizon=horizon,
        discount=discount,
    )


def _inventory(
    capacity: int, fixed: float, unit: float, holding: float, shortage: float, no_demand: float, scale: float
) -> Model:
    def outcomes(stock: int, order: int) -> Iterator[Outcome]:
        level = stock + order
        sold_out = (1 - no_demand) ** level
        left = {level - demand: no_demand * (1 - no_demand) ** demand for demand in range(level)} | {0: sold_out}
        running = (fixed + unit * order) * (order > 0) + holding * sum(units * chance for units, chance in left.items())
        lost = shortage * sold_out * (1 - no_demand) / no_demand
        signals = {"running": running, "shortage": lost, "total": running + lost, "ordered": order}
        for units, chance in left.items():
            yield units, chance, {name: scale * value for name, value in signals.items()}

    initial = {stock: 2 * (capacity + 1 - stock) / ((capacity + 1) * (capacity + 2)) for stock in range(capacity + 1)}
    return Model.from_function(outcomes, initial=initial, actions=lambda stock: range(capacity - stock + 1))
