"""A program's goals as one weighted sum: the policies known so far, their best mixture, and the dual bound.

An entropic goal is not linear in a mixture, but its utility is. Here that utility is scaled to touch the
goal at an *anchor*: a constraint's limit, or the objective's latest value. Near the optimum, values and
prices are then in the user's units for any aversion.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy  # its optimize loads on first use, which is slow

from riskmdp.arrays import Floats
from riskmdp.channels import Goal, goal_values
from riskmdp.criteria.program import allowance
from riskmdp.kernels.backup import over
from riskmdp.numerics.tolerances import LARGEST, REGRET_ROUNDING, SAME_REGRET, SUM_ROUNDING
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.columns import Column, Mixture, best_mixture
from riskmdp.solvers.method import Answer
from riskmdp.solvers.oracles.weights.regrets import Regrets

_STEEPEST = 690.0  # exponent
_HUGE = 1e300
_MOST_ANCHORS = 60
_PENALTY = 1e9  # bend × value: from an anchor there, rounding would hide every better policy


@dataclass(frozen=True, eq=False)
class Scored:
    """A deterministic policy, in its oracle's own form, with its value by channel."""

    policy: Any
    values: Sequence[float]
    exact: bool = True  # or else the policy does no worse


Oracle: TypeAlias = Callable[[Floats], tuple[Scored | None, float]]
"""From each channel's log weight to a good policy, if any, and the log of a bound on any policy's weighted regret."""


@dataclass(frozen=True, eq=False)
class Tangent:
    """A goal's linear form, anchor + expm1(bend × (value − anchor)) / bend."""

    goal: Goal
    anchor: float

    @property
    def bend(self) -> float:
        part = self.goal.parts[0]
        return part.channel.aversion / part.weight if part.link == "identity" else 0.0

    def linear(self, value: float) -> float:
        if not self.bend:
            return value
        exponent = self.bend * (value - self.anchor)
        return self.anchor + (math.inf if exponent > _STEEPEST else math.expm1(exponent)) / self.bend

    def value_above(self, linear: float) -> float:
        """The inverse of `linear`, rounded down."""
        if not self.bend:
            return linear
        size = self.bend * (linear - self.anchor - REGRET_ROUNDING * (abs(linear) + abs(self.anchor)))
        return self.anchor + math.log1p(size) / self.bend if -1 < size < math.inf else -math.inf

    def log_weights(self) -> list[float]:
        """By part: of the rise in the linear form for each unit of regret.

        A vast anchor's exponent cancels that of a regret, so it is rounded down, which only lowers a bound.
        """
        exponent = max(self.bend * self.anchor, -LARGEST)
        exponent *= 1 + math.copysign(SUM_ROUNDING, exponent)
        return [part.log_slope(0.0) - exponent for part in self.goal.parts]


@dataclass(frozen=True, eq=False)
class Lottery:
    """A mixture, with the exact values of the goals."""

    mixture: Mixture[Scored]
    values: list[float]


class Lagrangian:
    """It starts from the bound that ignores every conflict. *Weights* are by goal, on the linear forms."""

    def __init__(self, regrets: Regrets, policies: Iterable[Scored], bracket: Bracket) -> None:
        self.regrets, self.program = regrets, regrets.program
        self.bracket = bracket.child("both", floor=self.program.objective.floor)
        self._least = goal_values(self.program.goals, regrets.least())
        self.bracket.prove(self._least[0])
        limited = list(zip(self.program.constraints, self.program.limits, self._least[1:], strict=True))
        self.infeasible = any(least > limit + allowance(limit, goal.floor) for goal, limit, least in limited)
        self.tangents = [Tangent(self.program.objective, self._least[0]), *(Tangent(*each[:2]) for each in limited)]
        self._known: dict[tuple[float, ...], Scored] = {}
        self._prices: list[float] | None = None  # the incumbent's, in the goals' own units
        for policy in policies:
            self.keep(policy)
        self.improve()

    @property
    def known(self) -> list[Scored]:
        """The oldest first."""
        return list(self._known.values())

    def keep(self, policy: Scored) -> None:
        self._known.setdefault(tuple(policy.values), policy)

    def forget(self, policies: Iterable[Scored]) -> None:
        """Drop these, unless they are in use."""
        lotteries = filter(None, (self.latest, self.bracket.incumbent))
        for each in set(policies) - {policy for lottery in lotteries for policy in lottery.mixture.policies}:
            del self._known[tuple(each.values)]

    def weighted(self, values: Sequence[float], weights: Floats) -> float:
        """The weighted sum of the linear forms at these values of the goals."""
        terms = zip(weights.tolist(), self.tangents, values, strict=True)
        return sum(weight * min(max(each.linear(value), -_HUGE), _HUGE) for weight, each, value in terms if weight)

    def lowest(self, weights: Floats) -> tuple[Scored, float]:
        """The known policy for which that sum is least, and the sum."""
        sums = ((each, self.weighted(goal_values(self.program.goals, each.values), weights)) for each in self.known)
        return min(sums, key=lambda pair: pair[1])

    def curvature(self, weights: Floats) -> float:
        """The change in that sum over which the linear forms part from the goals; 0 if they never do."""
        return sum(w / abs(each.bend) for w, each in zip(weights.tolist(), self.tangents, strict=True) if each.bend)

    def log_weights(self, weights: Floats) -> Floats:
        """By channel."""
        logs = [math.log(weight) if weight > 0 else -math.inf for weight in weights]
        return np.array(
            [log + own for log, each in zip(logs, self.tangents, strict=True) for own in each.log_weights()]
        )

    def price(self, oracle: Oracle, weights: Floats) -> tuple[Column[Scored], float]:
        """A column for these weights, and a lower bound on their sum over all policies."""
        policy, regret = oracle(self.log_weights(weights))
        self.keep(policy := policy or self.known[0])
        terms = [
            w * each.linear(b) for w, each, b in zip(weights.tolist(), self.tangents, self._least, strict=True) if w
        ]
        terms.append(math.exp(min(regret, _STEEPEST)))
        least = sum(terms) - REGRET_ROUNDING * sum(map(abs, terms))
        if math.isnan(least):
            return self._column(policy), -math.inf
        if weights[0]:
            self.bracket.prove(self.tangents[0].value_above(self._dual(weights, least)))
        return self._column(policy), least

    def improve(self, oracle: Oracle = lambda logs: (None, -math.inf)) -> None:
        """Generate columns, and again from a new anchor for as long as the objective lands far from its own.

        Without an oracle, it mixes the known policies.
        """
        program, bracket = self.program, self.bracket
        for _ in range(_MOST_ANCHORS):
            objective = self.tangents[0]
            mixture = best_mixture(
                lambda weights: self.price(oracle, weights),
                program.limits,
                [goal.floor for goal in program.goals],
                min(bracket.tolerance / 10, 1e-6, 0.01 / max(abs(objective.bend * objective.anchor), 1)),
                bracket.should_stop,
                known=[self._column(each) for each in self.known],
            )
            self._offer(mixture)
            value = self.latest.values[0]
            if not (mixture.feasible and 0.1 < abs(objective.bend * (value - objective.anchor)) < _PENALTY):
                break
            self.tangents[0] = replace(objective, anchor=value)

    def raise_bound(self, oracle: Oracle, weights: Floats, steps: Floats) -> tuple[float, float]:
        """Scale the limits' weights by the exp(step) that proves most, among and between rising `steps`.

        A coarse oracle's bound flatters every policy, so it is best at other prices than those of the mixture.
        No column attains that bound, so `best_mixture` cannot find them. Returns the step, and its bound.
        """

        def shortfall(step: float) -> float:
            tried = np.append(weights[0], weights[1:] * math.exp(step))
            return min(-self._dual(tried, self.price(oracle, tried)[1]), _HUGE)

        best = int(np.argmin([*map(shortfall, steps)]))
        around = steps[max(best - 1, 0)], steps[min(best + 1, len(steps) - 1)]
        found = scipy.optimize.minimize_scalar(shortfall, bounds=around, options={"maxiter": 12})
        step = min(found.x, steps[best], key=shortfall)
        return float(step), self.tangents[0].value_above(-shortfall(step))

    def answer(self, join: Callable[[list[Any], Floats], Any], message: str) -> Answer:
        """`join` makes one policy of those that the incumbent mixes."""
        best, bound = self.bracket.incumbent, self.bracket.bound
        if best is None:
            verdict = "No policy meets the limits." if self.infeasible else "No policy within the limits was found."
            nearest = self.latest.values[1:]
            return Answer(None, bound, f"{verdict} {message}", infeasible=self.infeasible, nearest=nearest)
        policy = join([each.policy for each in best.mixture.policies], best.mixture.weights)
        return Answer(policy, bound, message, self._prices, guarantees=best.values)

    def _dual(self, weights: Floats, least: float) -> float:
        """By weak duality, a bound on the objective's linear form, where no weighted sum is below `least`."""
        limits = [weight * limit for weight, limit in zip(weights[1:].tolist(), self.program.limits, strict=True)]
        return (least - sum(limits) - REGRET_ROUNDING * sum(map(abs, limits))) / float(weights[0])

    def _offer(self, mixture: Mixture[Scored]) -> None:
        """Judge the mixture by its channels' exact values, not by the linear program's word."""
        objective, table = self.tangents[0], np.array([column.policy.values for column in mixture.columns])
        pairs = zip(table.T, self.program.channels, strict=True)
        values = goal_values(
            self.program.goals, [over(column, mixture.weights, channel.aversion) for column, channel in pairs]
        )
        self.latest = Lottery(mixture, values)
        self.infeasible |= mixture.bound == math.inf and not mixture.feasible
        if not self.program.meets(values[1:]):
            return
        self.bracket.offer(values[0], self.latest)
        if values[0] <= self.bracket.value + SAME_REGRET * abs(values[0]):  # later prices are the better
            slope = math.exp(min(objective.bend * (objective.anchor - values[0]), _STEEPEST) if objective.bend else 0)
            priced = mixture.prices if mixture.feasible else None
            self._prices = None if priced is None else [float(price) * slope for price in priced]

    def _column(self, policy: Scored) -> Column[Scored]:
        pairs = zip(self.tangents, goal_values(self.program.goals, policy.values), strict=True)
        return Column(policy, np.array([each.linear(value) for each, value in pairs]))
