"""Seats on one flight. Those who ask early mostly want a cheap fare, so seats must be held back for the others."""

import numpy as np
from numpy.typing import NDArray

import riskmdp as rm

FARES = (90, 120, 150, 190, 240, 300, 380, 480)  # of classes 1 to 8
EARLY, LATE = (2.2, 0.1), (0.5, 1.1)  # how much the cheapest and the dearest class are wanted, first and last

Units = NDArray[np.int64]


def flight(*, seats: int = 150, periods: int = 600, busy: float = 0.05, aversion: float = 0.001) -> rm.Problem:
    """Sell the seats of a flight, by choosing which fares to keep open.

    In each of the `periods` before departure, at most one customer asks for one of eight classes, each with a chance
    of about `busy`. The action, "lowest", is the cheapest class on sale; 9 closes them all. The problem is to
    maximise the entropic revenue from the `seats`, at this `aversion`.

    Returns a `Problem`.

    >>> problem = rm.examples.flight(seats=20, periods=80)
    """
    revenue = rm.Reward("revenue").entropic(aversion=aversion)
    return rm.Problem(flight_model(seats, periods, busy), maximize=revenue, horizon=periods, initial=seats)


def flight_model(seats: int, periods: int, busy: float) -> rm.Model:
    classes, fare = len(FARES), np.array([0, *FARES])  # a request for class 0 is no request
    asking = busy * np.linspace(np.linspace(*EARLY, classes), np.linspace(*LATE, classes), periods)
    chance = np.column_stack([1 - asking.sum(axis=1), asking])

    def book(seats: Units, lowest: Units, request: Units) -> dict[str, object]:
        accepted = (seats >= 1) & (lowest <= request)
        return {"seats": np.where(accepted, seats - 1, seats), "revenue": np.where(accepted, fare[request], 0)}

    return rm.Model.from_dynamics(
        states={"seats": range(seats + 1)},
        actions={"lowest": range(1, classes + 2)},
        noise={"request": range(classes + 1)},
        stages=periods,
        probability=lambda stage, request: chance[stage, request],
        step=book,
    )
