"""A blood bank. Platelets can be used for four days, and the oldest are given out first."""

import numpy as np
from numpy.typing import NDArray

import riskmdp as rm

PRICE, HOLDING, EXPIRY, SHORTAGE = 3, 1, 7, 20  # the cost of a unit bought, kept overnight, thrown away, and lacking

Units = NDArray[np.int64]


def platelets(*, most: int = 10, sales: float = 4, horizon: int = 28, aversion: float = 0.02) -> rm.Problem:
    """Order blood platelets daily, between running short and throwing them away.

    The state counts the units on their first to fourth day, and starts at none. Up to `most` can be ordered for the
    next morning, and demand is Poisson with the mean `sales`. The problem is to minimise the entropic cost of
    `horizon` days, at this `aversion`. The other signals, "waste" and "lost", count the units that expire and that
    are lacking.

    Returns a `Problem`.

    >>> problem = rm.examples.platelets(most=3, sales=1)
    """
    cost = rm.Cost("cost").entropic(aversion=aversion)
    return rm.Problem(platelets_model(most, sales), minimize=cost, horizon=horizon, initial=(0, 0, 0, 0))


def platelets_model(most: int, sales: float) -> rm.Model:
    from scipy.stats import poisson

    demands = np.arange(round(4 * sales) + 1)  # the last stands for any greater demand too
    chance = np.where(demands < demands[-1], poisson.pmf(demands, sales), poisson.sf(demands - 1, sales))

    def day(day1: Units, day2: Units, day3: Units, day4: Units, order: Units, demand: Units) -> dict[str, object]:
        # A batch is untouched until demand has used up all the older ones.
        batches = np.array([day4, day3, day2, day1])
        spare = batches.cumsum(axis=0) - demand
        waste, *kept = np.clip(spare, 0, batches)
        lost = np.maximum(-spare[-1], 0)
        cost = PRICE * order + HOLDING * sum(kept) + EXPIRY * waste + SHORTAGE * lost
        aged = dict(zip(("day4", "day3", "day2"), kept, strict=True))
        return {**aged, "day1": order, "cost": cost, "waste": waste, "lost": lost}

    return rm.Model.from_dynamics(
        states={f"day{age}": range(most + 1) for age in (1, 2, 3, 4)},
        actions={"order": range(most + 1)},
        noise={"demand": demands},
        probability=lambda demand: chance[demand],
        step=day,
    )
