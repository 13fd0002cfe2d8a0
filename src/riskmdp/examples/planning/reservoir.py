"""A hydroelectric dam. Its inflow follows the season and the weather, and fuel is burnt for what it fails to supply."""

import numpy as np
from numpy.typing import NDArray

import riskmdp as rm

WEEKS, MEAN_INFLOW, SEASONAL_SWING, GREATEST_INFLOW = 52, 12, 8, 50
STEADINESS = 6  # the negative binomial's shape: the less, the more the inflow varies
WETNESS = np.array([0.6, 1, 1.5])  # the inflow in dry, usual and wet weather, as a multiple of the season's
REVERSION, VOLATILITY = 0.2, 0.6  # the weather moves at most one step in a week, and tends back to the usual

Units = NDArray[np.int64]


def reservoir(*, room: int = 200, turbine: int = 24, need: int = 16, aversion: float = 0.005) -> rm.Problem:
    """Release water from a dam for a year, saving enough for the dry season.

    The dam holds `room` units, and starts half full in usual weather ("wet" is 0, 1 or 2). It can release up to
    `turbine` a week. Releasing less than `need` costs the square of the shortfall. The problem is to minimise the
    entropic cost at this `aversion`. The other signal, "spill", counts the water that overflows.

    Returns a `Problem`.

    >>> problem = rm.examples.reservoir(room=40, need=14)
    """
    cost = rm.Cost("cost").entropic(aversion=aversion)
    return rm.Problem(reservoir_model(room, turbine, need), minimize=cost, horizon=WEEKS, initial=(room // 2, 1))


def reservoir_model(room: int, turbine: int, need: int) -> rm.Model:
    from scipy.stats import nbinom

    inflows, weathers, turns = np.arange(GREATEST_INFLOW + 1), np.arange(len(WETNESS)), np.array([-1, 0, 1])
    seasonal = MEAN_INFLOW + SEASONAL_SWING * np.sin(2 * np.pi * np.arange(WEEKS) / WEEKS)
    rain = nbinom(STEADINESS, STEADINESS / (STEADINESS + np.outer(seasonal, WETNESS)[..., None]))
    inflow_chance = np.where(inflows < GREATEST_INFLOW, rain.pmf(inflows), rain.sf(inflows - 1))
    expected = REVERSION * (1 - weathers[:, None])
    turn_chance = np.exp(-0.5 * ((turns - expected) / VOLATILITY) ** 2) * np.isin(weathers[:, None] + turns, weathers)
    turn_chance /= turn_chance.sum(axis=1, keepdims=True)

    def generate(level: Units, release: Units) -> dict[str, object]:
        return {"level": level - release, "cost": np.square(np.clip(need - release, 0, None))}

    def fill(level: Units, wet: Units, inflow: Units, turn: Units) -> dict[str, object]:
        spill = np.clip(level + inflow - room, 0, None)
        return {"level": level + inflow - spill, "wet": wet + turn, "spill": spill}

    return rm.Model.from_dynamics(
        states={"level": range(room + 1), "wet": weathers},
        actions={"release": range(turbine + 1)},
        noise={"inflow": inflows, "turn": turns},
        stages=WEEKS,
        allowed=lambda level, release: level >= release,
        decide=generate,
        probability=lambda stage, wet, inflow, turn: turn_chance[wet, turn + 1] * inflow_chance[stage, wet, inflow],
        step=fill,
    )
