"""A battery on the grid. The price of power wanders among levels, and tends back to the middle one."""

import numpy as np
from numpy.typing import NDArray

import riskmdp as rm

MIDDLE_PRICE, PRICE_RANGE = 50, 1.2  # the levels are evenly spaced in their logarithm, to this far on either side
REVERSION, VOLATILITY, LONGEST_MOVE = 0.15, 2.5, 7  # an hour's move is normal, in levels, and cut off
LOSS = 0.07  # of the price, on both buying and selling

Units = NDArray[np.int64]


def battery(
    *, room: int = 50, power: int = 10, prices: int = 41, horizon: int = 168, aversion: float = 0.001
) -> rm.Problem:
    """Trade power for a week with a battery: buy it cheap, and sell it dear.

    The battery holds `room` units, starts empty, and can buy or sell `power` of them in an hour; to sell is to buy
    a negative amount. The variable "price" numbers the `prices` levels from the lowest, and starts in the middle.
    The problem is to maximise the entropic profit of `horizon` hours, at this `aversion`. The other signal, "wear",
    counts the units that go in or out.

    Returns a `Problem`.

    >>> problem = rm.examples.battery(room=10, power=5)
    """
    profit = rm.Reward("profit").entropic(aversion=aversion)
    return rm.Problem(battery_model(room, power, prices), maximize=profit, horizon=horizon, initial=(0, prices // 2))


def battery_model(room: int, power: int, prices: int) -> rm.Model:
    levels, moves = np.arange(prices), np.arange(-LONGEST_MOVE, LONGEST_MOVE + 1)
    tariff = MIDDLE_PRICE * np.exp(np.linspace(-PRICE_RANGE, PRICE_RANGE, prices))
    expected = REVERSION * (levels.mean() - levels[:, None])
    chance = np.exp(-0.5 * ((moves - expected) / VOLATILITY) ** 2) * np.isin(levels[:, None] + moves, levels)
    chance /= chance.sum(axis=1, keepdims=True)

    def trade(charge: Units, price: Units, buy: Units) -> dict[str, object]:
        paid = tariff[price] * (buy + LOSS * np.abs(buy))
        return {"charge": charge + buy, "profit": -paid, "wear": np.abs(buy)}

    return rm.Model.from_dynamics(
        states={"charge": range(room + 1), "price": range(prices)},
        actions={"buy": range(-power, power + 1)},
        noise={"move": moves},
        allowed=lambda charge, buy: (-charge <= buy) & (buy <= room - charge),
        decide=trade,
        probability=lambda price, move: chance[price, move + LONGEST_MOVE],
        step=lambda price, move: {"price": price + move},
    )
