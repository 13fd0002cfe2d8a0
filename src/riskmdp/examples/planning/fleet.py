"""Four machines, a to d. They wear out independently, but one visit from the engineer can renew several."""

import numpy as np
from numpy.typing import NDArray

import riskmdp as rm

MACHINES = "abcd"
WEAR = np.array([0.55, 0.33, 0.12])  # the chances that a machine wears by 0, 1 and 2 in a week
PART, DOWNTIME = 15, 90  # the cost of renewing a machine, and of a week that one ends worn out

Units = NDArray[np.int64]


def fleet(*, worn: int = 6, callout: float = 40, discount: float = 0.98, aversion: float = 0.01) -> rm.Problem:
    """Renew four machines before they fail, grouping the work to save on call-outs.

    Each machine starts new, at 0, and is down once its wear reaches `worn`. The action, "replace", adds up the
    machines to renew: 1 for a, 2 for b, 4 for c and 8 for d. Renewing any costs `callout`, besides the parts. The
    problem is to minimise the entropic cost for ever, at this `discount` and `aversion`. The other signal, "down",
    counts the machines that are down.

    Returns a `Problem`.

    >>> problem = rm.examples.fleet(worn=3)
    """
    model, cost = fleet_model(worn, callout), rm.Cost("cost").entropic(aversion=aversion)
    return rm.Problem(model, minimize=cost, horizon="infinite", discount=discount, initial=(0, 0, 0, 0))


def fleet_model(worn: int, callout: float) -> rm.Model:
    def renew(a: Units, b: Units, c: Units, d: Units, replace: Units) -> dict[str, object]:
        renewed = replace & np.array([[1], [2], [4], [8]]) != 0
        wear = np.where(renewed, 0, [a, b, c, d])
        cost = PART * renewed.sum(axis=0) + callout * renewed.any(axis=0)
        return dict(zip(MACHINES, wear, strict=True), cost=cost)

    def run(a: Units, b: Units, c: Units, d: Units, da: Units, db: Units, dc: Units, dd: Units) -> dict[str, object]:
        wear = np.minimum([a + da, b + db, c + dc, d + dd], worn)
        down = np.count_nonzero(wear == worn, axis=0)
        return dict(zip(MACHINES, wear, strict=True), cost=DOWNTIME * down, down=down)

    return rm.Model.from_dynamics(
        states={machine: range(worn + 1) for machine in MACHINES},
        actions={"replace": range(2 ** len(MACHINES))},
        noise={"d" + machine: range(len(WEAR)) for machine in MACHINES},
        decide=renew,
        probability=lambda da, db, dc, dd: WEAR[[da, db, dc, dd]].prod(axis=0),
        step=run,
    )
