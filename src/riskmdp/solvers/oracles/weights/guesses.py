"""Where to look: Markov policies that are cheap to find, and the prices at which to make the next pass.

The policies start the mixture, and the grids follow them. No bound rests on any of these guesses.

Over a long horizon, utilities span so many orders of magnitude that the prices of their own mixture creep
towards the optimum. But there the goals' *values* can nearly be averaged, by following each policy for part of
the time, and the prices of that average get close in a few steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Goal, Part, goal_values
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import greedy
from riskmdp.kernels.backup import over
from riskmdp.numerics.tolerances import BOUNDLESS
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket, StoppedError
from riskmdp.solvers.columns import Column, Mixture, best_mixture
from riskmdp.solvers.method import Answer
from riskmdp.solvers.oracles.weights.augmented import vanishes
from riskmdp.solvers.oracles.weights.lagrangian import Lagrangian, Scored, Tangent
from riskmdp.solvers.oracles.weights.regrets import Regrets

NOT_STARTED = Answer(None, message="The criteria had not yet been solved one by one.")
_STRIDE = 3.0  # the factor by which a price may move from one guess to the next
_PATIENCE = 3  # guesses in a row at which a limit must have no price, before it is dropped
_MOST_GREEDY = 30
_FAR = 1e100


@dataclass(frozen=True, eq=False)
class Memoryless:
    choices: Sequence[Offsets]  # by stage up to the truncation, then state
    tail: int  # which of the truncation's tails follows


def starting(program: Program, truncation: Truncation, bracket: Bracket) -> Lagrangian | None:
    """With the policy that is best for each channel alone; None if told to stop."""
    tails = np.array([tail.values for tail in truncation.tails])
    try:
        regrets = Regrets.of(program, truncation, bracket)
        alone = [Memoryless(choices, _best_tail(tails[:, index])) for index, choices in enumerate(regrets.choices)]
        known = [_scored(policy, values_of(policy, regrets, bracket)[0], regrets) for policy in alone]
    except StoppedError:
        return None
    return Lagrangian(regrets, known, bracket)


def values_of(policy: Memoryless, regrets: Regrets, bracket: Bracket) -> list[Sequence[Floats]]:
    """By stage, channel and state."""
    values = [regrets.truncation.tails[policy.tail].values]
    for stage in reversed(range(regrets.truncation.stage)):
        bracket.carry_on()
        backups = zip(regrets.backups, values[-1], strict=True)
        values.append([backup.choice_values(stage, each, policy.choices[stage]) for backup, each in backups])
    return values[::-1]


def _greedy(regrets: Regrets, goals: Sequence[Goal], prices: Floats, bracket: Bracket) -> Scored:
    """The policy that weighs the goals' values still to come at these prices, as if nothing had gone before."""
    parts = [(price, part) for price, goal in zip(prices, goals, strict=True) for part in goal.parts]
    truncation = regrets.truncation

    def weighted(values: Sequence[Floats], stage: int) -> Floats:
        bracket.carry_on()
        with np.errstate(over="ignore", invalid="ignore"):
            terms = (
                price * part.of(part.channel.discount**stage * value)
                for (price, part), value in zip(parts, values, strict=True)
                if price
            )
            return np.fmin(sum(terms, np.zeros(len(values[0]))), BOUNDLESS).clip(-BOUNDLESS)

    tail = _best_tail(np.array([weighted(tail.values, truncation.stage) for tail in truncation.tails]))
    choices, values = greedy(regrets.backups, truncation.stage, truncation.tails[tail].values, weighted)
    return _scored(Memoryless(choices, tail), values, regrets)


def _scored(policy: Memoryless, values: Sequence[Floats], regrets: Regrets) -> Scored:
    pairs = zip(values, regrets.program.channels, strict=True)
    return Scored(policy, [over(value, channel.start, channel.aversion) for value, channel in pairs])


def _best_tail(values: Floats) -> int:
    """From (tails, states). Each state judges by its own size, so that one with a vast penalty has one vote."""
    values = values.clip(-BOUNDLESS, BOUNDLESS)
    return int(((values - values.min(axis=0)) / (np.abs(values).max(axis=0) + 1 / BOUNDLESS)).sum(axis=1).argmin())


@dataclass(frozen=True, eq=False)
class PriceGuess:
    """Both arrays are by goal. The objective's price is 1, or 0 while the limits are not met."""

    values: Floats
    prices: Floats  # for each unit of value, at those values
    idle: Floats | float = 0.0  # for how many guesses each limit has had no price of its own

    @classmethod
    def of_utilities(cls, lagrangian: Lagrangian) -> "PriceGuess":
        pairs = zip(lagrangian.program.goals, lagrangian.latest.values, strict=True)
        values = np.clip([_averaged(goal, value)[1] for goal, value in pairs], -_FAR, _FAR)
        prices = _tilted(_prices(lagrangian.latest.mixture), _exponents(lagrangian, values))
        return cls(values, prices / (prices[0] or 1))

    @classmethod
    def of_values(cls, lagrangian: Lagrangian) -> "PriceGuess":
        average = _best_average(lagrangian, lambda prices: lagrangian.known[0], 0.0)
        return cls(average.values, _prices(average))

    def weights(self, lagrangian: Lagrangian) -> Floats:
        """The same prices, on the goals' linear forms."""
        return _tilted(self.prices, -_exponents(lagrangian, self.values))

    def after(self, earlier: "PriceGuess") -> "PriceGuess":
        """With prices near the earlier ones. A few policies give prices that swing from one extreme to another."""
        if self.prices[0] != earlier.prices[0]:
            return self
        idle = np.where(self.prices > 0, 0, earlier.idle + 1)
        near = np.clip(self.prices, earlier.prices / _STRIDE, earlier.prices * _STRIDE)
        return replace(self, prices=np.where((earlier.prices > 0) & (idle < _PATIENCE), near, self.prices), idle=idle)


def add_greedy_policies(lagrangian: Lagrangian, tolerance: float = 0.02) -> None:
    """Add Markov policies, until the best average of their values has settled to within `tolerance`."""
    goals, left = [_averaged(goal)[0] for goal in lagrangian.program.goals], iter(range(_MOST_GREEDY))

    def policy_at(prices: Floats) -> Scored:
        if (len(goals[0].parts) == 1 and not prices[1:].any()) or next(left, None) is None:
            return lagrangian.known[0]
        lagrangian.keep(policy := _greedy(lagrangian.regrets, goals, prices, lagrangian.bracket))
        return policy

    _best_average(lagrangian, policy_at, tolerance)
    lagrangian.improve()


def _best_average(lagrangian: Lagrangian, policy_at: Callable[[Floats], Scored], tolerance: float) -> Mixture[Scored]:
    program = lagrangian.program
    goals, levels = zip(*map(_averaged, program.goals, [0.0, *program.limits]), strict=True)

    def column(policy: Scored) -> Column[Scored]:
        return Column(policy, np.clip(goal_values(goals, policy.values), -_FAR, _FAR))

    return best_mixture(
        lambda prices: (column(policy_at(prices)), -math.inf),
        np.clip(levels[1:], -_FAR, _FAR).tolist(),
        [goal.floor for goal in goals],
        tolerance,
        lagrangian.bracket.should_stop,
        known=[*map(column, lagrangian.known)],
    )


def _averaged(goal: Goal, value: float = 0.0) -> tuple[Goal, float]:
    """The goal in the form that can be averaged, and this value in that form: an exponential gives way to its log."""
    part = goal.parts[0]
    if len(goal.parts) > 1 or part.link == "identity" or vanishes(part):
        return goal, value
    return Goal((Part(part.channel),), floor=1.0), part.level(value)


def _prices(mixture: Mixture[Scored]) -> Floats:
    limits = np.zeros(len(mixture.values) - 1) if mixture.prices is None else mixture.prices
    return np.append(float(mixture.feasible), limits)


def _exponents(lagrangian: Lagrangian, values: Floats) -> Floats:
    """By goal: the log of the slope of its linear form."""

    def exponent(tangent: Tangent, value: float) -> float:
        logged = _averaged(tangent.goal)[0] is not tangent.goal
        return tangent.goal.parts[0].log_slope(value) if logged else tangent.bend * (value - tangent.anchor)

    return np.array([*map(exponent, lagrangian.tangents, values.tolist())])


def _tilted(weights: Floats, logs: Floats) -> Floats:
    """weights × exp(logs), up to a common factor."""
    return np.asarray(weights * np.exp(np.clip(logs - logs[weights > 0].max(initial=-1e300), -600, 0)))
