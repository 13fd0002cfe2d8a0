"""The queue with losses of Kumar, Kavitha and Hemachandra, "Finite Horizon Risk Sensitive MDP and Linear Programming".

The paper gives neither the arrival probability nor the start. The defaults here reproduce its 1.37 lost
jobs at an aversion of 0.01.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

from riskmdp.criteria import Cost
from riskmdp.model import Model
from riskmdp.model.exploration import Outcome
from riskmdp.problem import Problem


def queue(
    *,
    servers: int = 3,
    arrival: float = 0.4,
    slow_rate: float = 0.1,
    fast_rate: float = 0.3,
    horizon: int = 9,
    aversion: float = 2.0,
    limit: float = 2.5,
) -> Problem:
    """Keep a queue from being full, when the use of its fast service is limited.

    `aversion` is to the number of jobs lost. By the paper's Theorem 5 that is the same as an aversion of
    log(arrival · exp(aversion) + 1 − arrival) to the number of stages spent full, which is the objective.

    It holds one job for each of its `servers`, and a job arrives in a stage with the chance `arrival`. Service is at
    `slow_rate` or `fast_rate`. Over `horizon` stages, the mean of the jobs served fast, stage by stage, may add up to
    `limit`. Returns a `Problem`.

    >>> problem = rm.examples.queue(aversion=0.5, limit=2)
    """

    def outcomes(jobs: int, speed: str) -> Iterator[Outcome]:
        stays = math.exp(-(fast_rate if speed == "fast" else slow_rate))
        following: dict[int, float] = defaultdict(float)
        for left in range(jobs + 1):
            chance = math.comb(jobs, left) * stays**left * (1 - stays) ** (jobs - left)
            following[left] += chance * (1 - arrival)
            following[min(left + 1, servers)] += chance * arrival
        for state, chance in following.items():
            yield state, chance, {"full": jobs == servers, "fast_use": jobs * (speed == "fast")}

    initial = dict.fromkeys(range(servers + 1), 1 / (servers + 1))
    return Problem(
        Model.from_function(outcomes, initial=initial, actions=["slow", "fast"]),
        minimize=Cost("full", terminal={servers: 1}).entropic(aversion=math.log1p(arrival * math.expm1(aversion))),
        subject_to=[Cost("fast_use").mean() <= limit],
        horizon=horizon,
    )
