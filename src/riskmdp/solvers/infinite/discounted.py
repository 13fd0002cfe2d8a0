"""The least discounted mean, by modified policy iteration with two-sided bounds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from riskmdp.criteria.channels import Channel
from riskmdp.evaluation.infinite.discounted import discounted_values, relaxed
from riskmdp.evaluation.infinite.linear import SMALL
from riskmdp.evaluation.infinite.walk import ROUNDING, Estimate, Walk
from riskmdp.kernels.backup import lumps
from riskmdp.model import Process
from riskmdp.solvers.infinite.stationary import Stationary, Watch
from riskmdp.solvers.recursion import Recursion

_SWEEPS = 60  # of a policy, before it is improved again
_ROUNDS = 60  # of sweeping, before each policy is evaluated exactly


def least_discounted(
    process: Process, channel: Channel, accuracy: Callable[[float], float], watch: Watch
) -> Stationary:
    """For the slowest mean of the channel, on the process's last layer.

    If one backup changes every value by between a and b, then the optimum and the greedy policy both lie
    a to b times discount / (1 − discount) further on. `accuracy` maps the value to the error allowed in it.
    """
    stage, discount = process.settled, channel.discount
    recursion = Recursion(process, replace(channel, aversion=0.0, faster=()))
    lump = lumps(process.outcome_start, process.probability, channel.step, True)
    values, ahead, first = np.zeros(process.size), discount / (1 - discount), process.choices(stage)[0]
    rounds = _ROUNDS if process.size > SMALL else 0
    for _ in range(rounds):
        improved, best, _ = recursion.improve(stage, values)
        change = improved - values
        low, high, centre = ahead * change.min(), ahead * change.max(), float(channel.start @ improved)
        if watch(centre + high, centre + low) or high - low <= accuracy(max(centre + low, -centre - high, 0.0)):
            break
        values, _ = relaxed(Walk.taking(process, best), lump[best], discount, improved, (high - low) / 500, _SWEEPS)
    if not rounds:
        best = recursion.improve(stage, values)[1]

    seen = set()
    while True:
        own = discounted_values(Walk.taking(process, best), lump[best], discount, values)
        improved, greedy, worth = recursion.improve(stage, own.value)
        better = worth[best - first] - improved > ROUNDING * (np.abs(own.value) + np.abs(lump[best]))
        # Where no choice is better, the policy's own error is all that is left.
        shortfall = (own.value - improved).max() / (1 - discount) if better.any() else own.below
        centre, worst = float(channel.start @ own.value), float(np.max(shortfall))
        close = rounds > 0 and worst <= accuracy(abs(centre))
        if watch(centre, centre - worst) or close or not better.any() or hash(best.tobytes()) in seen:
            return Stationary(best, own, Estimate(own.value, np.maximum(shortfall, 0.0), own.above))
        seen.add(hash(best.tobytes()))
        values, best = improved, np.where(better, greedy, best)
