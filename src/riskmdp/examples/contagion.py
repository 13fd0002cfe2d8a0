"""Things that spread by contact, from Kumar, Kavitha, Bhat and Hemachandra, "Optimal Markov Policies for
Finite-Horizon Constrained MDPs With Combined Additive And Multiplicative Utilities".

Each pair meets at the chosen rate, so one member escapes X carriers for a stage with chance exp(−rate · X).
The paper gives no figures; the defaults are ours. Its epidemic's next state leaves out those who are still
infected, and here they are counted.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from types import MappingProxyType

from riskmdp.criteria import Cost, Product
from riskmdp.model import Model
from riskmdp.model.exploration import Outcome
from riskmdp.problem import Problem

_MEASURES = MappingProxyType({"open": (0.04, 0.0), "distance": (0.02, 1.0), "lockdown": (0.01, 3.0)})
_POWERS = MappingProxyType({"off": (0.0, 0.0), "low": (0.02, 0.5), "high": (0.06, 2.0)})


def epidemic(
    *,
    people: int = 12,
    infected: int = 3,
    recovery: float = 0.3,
    measures: Mapping[str, tuple[float, float]] = _MEASURES,
    escape_worth: float = 45.0,
    horizon: int = 10,
    limit: float | None = None,
) -> Problem:
    """Weigh the cost of lockdowns against one person's chance of never being infected.

    `measures` gives each action's contact rate and its cost for a stage. `limit` caps the expected number
    of person-stages spent sick.

    Of the `people`, `infected` start sick, and `recovery` sets how fast they get well. Never being infected in
    `horizon` stages is worth `escape_worth`. Returns a `Problem`.

    >>> problem = rm.examples.epidemic(horizon=4)
    """

    def outcomes(sick: int, measure: str) -> Iterator[Outcome]:
        rate, cost = measures[measure]
        escape = math.exp(-rate * sick)
        following: dict[int, float] = defaultdict(float)
        for caught, chance in _binomial(people - sick, 1 - escape):
            for recovered, other in _binomial(sick, recovery):
                following[sick + caught - recovered] += chance * other
        for state, chance in following.items():
            yield state, chance, {"economy": cost, "sick": sick, "escape": escape}

    return Problem(
        Model.from_function(outcomes, initial=infected, actions=list(measures)),
        minimize=Cost("economy").mean() - escape_worth * Product("escape"),
        subject_to=[] if limit is None else [Cost("sick").mean() <= limit],
        horizon=horizon,
    )


def delay_tolerant_network(
    *,
    relays: int = 10,
    powers: Mapping[str, tuple[float, float]] = _POWERS,
    delivery_rate: float = 0.05,
    failure_cost: float = 60.0,
    horizon: int = 12,
    limit: float | None = 2.0,
) -> Problem:
    """Get a message through in time on little power, while the copies made of it stay under a limit.

    The protocol has two hops: only the source hands out copies, and the state is the number of relays that
    hold one. `powers` gives each action's rate of contact with a relay, and its cost for a stage. The source
    and each holder meet the destination at `delivery_rate`. The source never learns of a delivery.

    There are `relays` relays. A message not delivered in `horizon` stages costs `failure_cost`, and `limit` caps the
    copies. Returns a `Problem`.

    >>> problem = rm.examples.delay_tolerant_network(horizon=4)
    """

    def outcomes(holders: int, power: str) -> Iterator[Outcome]:
        rate, cost = powers[power]
        missed = math.exp(-delivery_rate * (holders + 1))
        for copies, chance in _binomial(relays - holders, -math.expm1(-rate)):
            yield holders + copies, chance, {"power": cost, "copies": copies, "missed": missed}

    return Problem(
        Model.from_function(outcomes, initial=0, actions=list(powers)),
        minimize=Cost("power").mean() + failure_cost * Product("missed"),
        subject_to=[] if limit is None else [Cost("copies").mean() <= limit],
        horizon=horizon,
    )


def _binomial(trials: int, chance: float) -> Iterator[tuple[int, float]]:
    for hits in range(trials + 1):
        if mass := math.comb(trials, hits) * chance**hits * (1 - chance) ** (trials - hits):
            yield hits, mass
