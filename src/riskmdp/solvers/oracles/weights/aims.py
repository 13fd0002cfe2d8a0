"""Where to look for the next policy. These are guesses: no value or bound rests on them.

Over a long horizon, utilities span so many orders of magnitude that the prices of their own linear program
creep towards the optimum. But there the goals' *values* can nearly be averaged, by following each policy
for part of the time, and the prices of that program get close in a few steps.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria.program import allowance
from riskmdp.kernels.backup import select_least
from riskmdp.solvers.columns import Column, best_mixture
from riskmdp.solvers.master import Master
from riskmdp.solvers.oracles.weights.heads import Candidate
from riskmdp.solvers.oracles.weights.search import Search

_STRIDE = 3.0  # the factor by which a price may move from one aim to the next
_PATIENCE = 3  # aims in a row at which a limit must have no price, before it is dropped
_MOST_GREEDY = 30


@dataclass(frozen=True, eq=False)
class Aim:
    """Both arrays are by goal. The objective's price is 1, or 0 while the limits are not met."""

    values: Floats
    prices: Floats  # for each unit of value, at those values
    idle: Floats | float = 0.0  # for how many aims each limit has had no price of its own

    @classmethod
    def of_utilities(cls, search: Search) -> "Aim":
        mixture, values = search.latest.mixture, np.clip(search.latest.values, -1e100, 1e100)
        weights = np.append(
            float(mixture.feasible), np.zeros(len(values) - 1) if mixture.prices is None else mixture.prices
        )
        prices = _tilted(weights, _exponents(search, values))
        return cls(values, prices / (prices[0] or 1))

    @classmethod
    def of_values(cls, search: Search) -> "Aim":
        limits, floors = np.array(search.program.limits), np.array([goal.floor for goal in search.program.goals])
        table = np.clip([search.goals(candidate.values) for candidate in search.candidates], -1e100, 1e100)
        master = Master(limits, np.array([*map(allowance, limits, floors[1:])]), floors)
        optimum = master.cheapest(table)
        shares, prices = optimum or master.nearest(table)
        return cls(shares @ table, np.append(float(optimum is not None), prices))

    def weights(self, search: Search) -> Floats:
        """The same prices, on the goals' linear forms."""
        return _tilted(self.prices, -_exponents(search, self.values))

    def after(self, earlier: "Aim") -> "Aim":
        """With prices near the earlier ones. A few policies give prices that swing from one extreme to another."""
        if self.prices[0] != earlier.prices[0]:
            return self
        idle = np.where(self.prices > 0, 0, earlier.idle + 1)
        near = np.clip(self.prices, earlier.prices / _STRIDE, earlier.prices * _STRIDE)
        return replace(self, prices=np.where((earlier.prices > 0) & (idle < _PATIENCE), near, self.prices), idle=idle)


def add_greedy_policies(search: Search) -> None:
    """Give the search Markov policies that weigh what is still to come, as if nothing had gone before."""
    program, count = search.program, 0

    def pricing(prices: Floats) -> tuple[Column[None], float]:
        nonlocal count
        candidate, count = _greedy(search, prices), count + 1
        search.keep(candidate)
        return Column(None, np.array(search.goals(candidate.values))), -math.inf

    def should_stop() -> bool:
        return count >= _MOST_GREEDY or search.bracket.should_stop()

    known = [Column(None, np.array(search.goals(candidate.values))) for candidate in search.candidates]
    best_mixture(pricing, program.limits, [goal.floor for goal in program.goals], 0.02, should_stop, known=known)
    search.remix()


def _greedy(search: Search, prices: Floats) -> Candidate:
    program, truncation, heads = search.program, search.heads.truncation, search.heads
    parts = [(price, part) for price, goal in zip(prices, program.goals, strict=True) for part in goal.parts]

    def weighted(values: list[Floats], stage: int) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            terms = (
                price * part.of(part.channel.discount**stage * value)
                for (price, part), value in zip(parts, values, strict=True)
                if price
            )
            return np.nan_to_num(sum(terms, np.zeros(len(values[0]))), nan=1e200).clip(-1e200, 1e200)

    tail = int(np.argmin([weighted(list(tail.values), truncation.stage).mean() for tail in truncation.tails]))
    values, choices, size = list(truncation.tails[tail].values), [], program.process.size
    for stage in reversed(range(truncation.stage)):
        worth = [
            each.action_values(stage, value) for each, value in zip(search.regrets.recursions, values, strict=True)
        ]
        own, best = program.process.choices(stage), np.empty(size, np.int64)
        select_least(own, weighted(worth, stage), 0, size, np.empty(size), best)
        values = [each[best - own[0]] for each in worth]
        choices.append(best)
    return heads.markov(choices[::-1], tail, values)


def _exponents(search: Search, values: Floats) -> Floats:
    """By goal: the log of the slope of its linear form."""
    return np.array([each.bend * (value - each.anchor) for each, value in zip(search.tangents, values, strict=True)])


def _tilted(weights: Floats, logs: Floats) -> Floats:
    """weights × exp(logs), up to a common factor."""
    return np.asarray(weights * np.exp(np.clip(logs - logs[weights > 0].max(initial=-1e300), -600, 0)))
