"""One product, ordered weekly. An order arrives at once, and demand that finds the shelf empty is lost."""

import numpy as np
from numpy.typing import NDArray

import riskmdp as rm

HOLDING, LOST_SALE = 1, 12  # the cost of a unit left at the end of a week, and of a unit that was wanted in vain
STEADINESS = 8  # the negative binomial's shape: the less, the more demand varies

Units = NDArray[np.int64]


def warehouse(
    *, room: int = 400, sales: int = 40, fee: float = 120, horizon: int = 52, aversion: float = 0.005
) -> rm.Problem:
    """Restock a warehouse for a year, when each order carries a fee.

    It holds `room` units, starts empty, and can sell `sales` a week on average. Every order costs `fee`, whatever
    its size. The problem is to minimise the entropic cost of `horizon` weeks, at this `aversion`. The other signal,
    "lost", counts the sales that were missed.

    Returns a `Problem`.

    >>> problem = rm.examples.warehouse(room=60, sales=8, fee=40)
    """
    model = warehouse_model(room, sales, fee)
    return rm.Problem(model, minimize=rm.Cost("cost").entropic(aversion=aversion), horizon=horizon, initial=0)


def warehouse_model(room: int, sales: int, fee: float) -> rm.Model:
    from scipy.stats import nbinom

    demands = np.arange(round(3 * sales) + 1)  # the last stands for any greater demand too
    weekly = nbinom(STEADINESS, STEADINESS / (STEADINESS + sales))
    chance = np.where(demands < demands[-1], weekly.pmf(demands), weekly.sf(demands - 1))

    def restock(stock: Units, order: Units) -> dict[str, object]:
        return {"stock": stock + order, "cost": np.where(order > 0, fee, 0)}

    def sell(stock: Units, demand: Units) -> dict[str, object]:
        sold = np.minimum(stock, demand)
        left, lost = stock - sold, demand - sold
        return {"stock": left, "cost": HOLDING * left + LOST_SALE * lost, "lost": lost}

    return rm.Model.from_dynamics(
        states={"stock": range(room + 1)},
        actions={"order": range(room + 1)},
        noise={"demand": demands},
        allowed=lambda stock, order: order <= room - stock,
        decide=restock,
        probability=lambda demand: chance[demand],
        step=sell,
    )
