"""A pension fund. Each year it gets a contribution, and is divided afresh between shares and cash."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray

import riskmdp as rm

DRIFT, VOLATILITY = 0.05, 0.17  # of the logarithm of the price of shares, in a year
INTEREST = 0.01
MARKETS = 15  # points of Gauss's rule, which stand for the normal distribution
FIRST_WEALTH = 10

Units = NDArray[np.int64]


def pension(*, top: int = 600, saving: int = 4, horizon: int = 35, aversion: float = 0.01) -> rm.Problem:
    """Invest a pension over a working life, between shares and cash.

    Wealth is a whole number up to `top`, and `saving` is added to it each year. The action, "shares", is the number
    of tenths to hold in shares. The signal, "gain", is the year's change in wealth. The problem is to maximise the
    entropic gain of `horizon` years, at this `aversion`.

    Returns a `Problem`.

    >>> problem = rm.examples.pension(top=200, horizon=10)
    """
    gain = rm.Reward("gain").entropic(aversion=aversion)
    return rm.Problem(pension_model(top, saving), maximize=gain, horizon=horizon, initial=FIRST_WEALTH)


def pension_model(top: int, saving: int) -> rm.Model:
    surprise, density = hermegauss(MARKETS)
    on_shares, chance = np.exp(DRIFT + VOLATILITY * surprise), density / density.sum()

    def year(wealth: Units, shares: Units, market: Units) -> dict[str, object]:
        risky = shares / 10
        invested = wealth * (risky * on_shares[market] + (1 - risky) * (1 + INTEREST))
        closing = np.clip(invested.round() + saving, 0, top)
        return {"wealth": closing, "gain": closing - wealth}

    return rm.Model.from_dynamics(
        states={"wealth": range(top + 1)},
        actions={"shares": range(11)},
        noise={"market": range(MARKETS)},
        probability=lambda market: chance[market],
        step=year,
    )
