"""Column generation on a program's goals, with the best mixture and bound kept between rounds.

An entropic goal is not linear in a mixture, but its utility is. Here that utility is scaled to touch the
goal at an *anchor*: a constraint's limit, or the objective's latest value. Near the optimum, values and
prices are then in the user's units for any aversion.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeAlias

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Goal
from riskmdp.criteria.program import allowance, relative_gap
from riskmdp.kernels.backup import over
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.columns import Column, Mixture, best_mixture
from riskmdp.solvers.oracles.weights.heads import Candidate, Heads
from riskmdp.solvers.oracles.weights.regrets import Regrets
from riskmdp.solvers.program_method import Found

Pricer: TypeAlias = Callable[[Floats], tuple[Candidate, float]]
"""From each channel's log weight to a good policy, and the log of a bound on any policy's weighted regret."""

_ROUNDING = 1e-14
_LARGEST = 690.0  # exponent
_HUGE = 1e300
_MOST_ANCHORS = 60
_MOST_KEPT, _MOST_EDGES_KEPT = 500, 30_000_000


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
        return self.anchor + (math.inf if exponent > _LARGEST else math.expm1(exponent)) / self.bend

    def value_above(self, linear: float) -> float:
        """The inverse of `linear`, rounded down."""
        if not self.bend:
            return linear
        size = self.bend * (linear - self.anchor - _ROUNDING * (abs(linear) + abs(self.anchor)))
        return self.anchor + math.log1p(size) / self.bend if -1 < size < math.inf else -math.inf

    def log_weights(self) -> list[float]:
        """By part: of the rise in the linear form for each unit of regret."""
        return [part.log_slope(0.0) - self.bend * self.anchor for part in self.goal.parts]


@dataclass(frozen=True, eq=False)
class Best:
    mixture: Mixture[Candidate]
    values: list[float]  # of the goals
    feasible: bool
    prices: Sequence[float] | None  # in the goals' own units


class Search:
    """It starts from each channel's own best policy, and from the bound that ignores every conflict."""

    def __init__(self, regrets: Regrets, bracket: Bracket) -> None:
        self.regrets, self.bracket, self.program = regrets, bracket, regrets.program
        self.heads = heads = Heads(regrets.program, regrets.truncation)
        self._least = self.goals(regrets.least())
        self.bound = self._least[0]
        limited = list(zip(self.program.constraints, self.program.limits, self._least[1:], strict=True))
        self.infeasible = any(least > limit + allowance(limit, goal.floor) for goal, limit, least in limited)
        self.tangents = [Tangent(self.program.objective, self.bound), *(Tangent(*each[:2]) for each in limited)]
        self._known: dict[tuple[float, ...], Candidate] = {}
        self.incumbent: Best | None = None
        for choices, tail in zip(regrets.choices, self._tail_regrets().argmin(axis=0), strict=True):
            self.keep(heads.candidate(heads.scored(heads.memoryless(choices, int(tail)), heads.first.state)))
        self.remix()

    @property
    def gap(self) -> float:
        if self.incumbent is None:
            return math.inf
        value = self.incumbent.values[0]
        return relative_gap(value, min(self.bound, value), self.program.objective.floor)

    @property
    def candidates(self) -> list[Candidate]:
        return list(self._known.values())

    def keep(self, candidate: Candidate) -> None:
        self._known.setdefault(tuple(candidate.values), candidate)

    def goals(self, channels: Sequence[float]) -> list[float]:
        values = iter(channels)
        return [goal.of(list(islice(values, len(goal.parts)))) for goal in self.program.goals]

    def weighted(self, values: Sequence[float], weights: Floats) -> float:
        """The weighted sum of the linear forms at these values of the goals."""
        terms = zip(weights.tolist(), self.tangents, values, strict=True)
        return sum(weight * min(max(each.linear(value), -_HUGE), _HUGE) for weight, each, value in terms if weight)

    def lowest(self, weights: Floats) -> tuple[Candidate, float]:
        """The known policy for which that sum is least, and the sum."""
        sums = ((each, self.weighted(self.goals(each.values), weights)) for each in self.candidates)
        return min(sums, key=lambda pair: pair[1])

    def curvature(self, weights: Floats) -> float:
        """The change in that sum over which the linear forms part from the goals; 0 if they never do."""
        return sum(w / abs(each.bend) for w, each in zip(weights.tolist(), self.tangents, strict=True) if each.bend)

    def remix(self) -> None:
        """Find the best mixture of the known policies."""
        self.improve(lambda logs: (self.candidates[0], -math.inf))

    def log_weights(self, weights: Floats) -> Floats:
        """By channel, from weights on the goals' linear forms."""
        logs = [math.log(weight) if weight > 0 else -math.inf for weight in weights]
        return np.array(
            [log + own for log, each in zip(logs, self.tangents, strict=True) for own in each.log_weights()]
        )

    def price(self, pricer: Pricer, weights: Floats) -> tuple[Column[Candidate], float]:
        """A column for these weights, and a lower bound on their sum over all policies.

        By weak duality, that also bounds the objective.
        """
        candidate, regret = pricer(self.log_weights(weights))
        self.keep(candidate)
        terms = [float(w) * each.linear(b) for w, each, b in zip(weights, self.tangents, self._least, strict=True) if w]
        terms.append(math.exp(min(regret, _LARGEST)))
        least = sum(terms) - _ROUNDING * sum(map(abs, terms))
        if math.isnan(least):
            return self._column(candidate), -math.inf
        if weights[0]:
            self.bound = max(self.bound, self.tangents[0].value_above(self.dual(weights, least)))
        return self._column(candidate), least

    def dual(self, weights: Floats, least: float) -> float:
        """The bound on the objective's linear form, where no policy's weighted sum is below `least`."""
        limits = [weight * limit for weight, limit in zip(weights[1:].tolist(), self.program.limits, strict=True)]
        return (least - sum(limits) - _ROUNDING * sum(map(abs, limits))) / float(weights[0])

    def improve(self, pricer: Pricer) -> None:
        """Generate columns, and again from a new anchor for as long as the objective lands far from its own."""
        program, bracket = self.program, self.bracket
        for _ in range(_MOST_ANCHORS):
            objective = self.tangents[0]
            mixture = best_mixture(
                lambda weights: self.price(pricer, weights),
                program.limits,
                [goal.floor for goal in program.goals],
                min(bracket.tolerance / 10, 1e-6, 0.01 / max(abs(objective.bend * objective.anchor), 1)),
                bracket.should_stop,
                known=[self._column(candidate) for candidate in self.candidates],
            )
            self._record(mixture)
            value = self.latest.values[0]
            if not (mixture.feasible and 0.1 < abs(objective.bend * (value - objective.anchor)) < math.inf):
                break
            self.tangents[0] = replace(objective, anchor=value)
        self._forget()

    def found(self, message: str) -> Found:
        if (best := self.incumbent) is None:
            verdict = "No policy meets the limits." if self.infeasible else "No policy within the limits was found."
            return Found(None, self.latest.values, self.bound, None, self.infeasible, f"{verdict} {message}")
        candidates = [column.policy for column in best.mixture.columns]
        plan = self.heads.plan(candidates, best.mixture.weights, self.regrets.choices[0])
        return Found(plan, best.values, self.bound, best.prices, message=message)

    def _record(self, mixture: Mixture[Candidate]) -> None:
        """Judge the mixture by its channels' exact values, not by the linear program's word."""
        objective, table = self.tangents[0], np.array([column.policy.values for column in mixture.columns])
        pairs = zip(table.T, self.program.channels, strict=True)
        values = self.goals([over(column, mixture.weights, channel.aversion) for column, channel in pairs])
        prices = None
        if mixture.feasible and mixture.prices is not None:
            slope = math.exp(min(objective.bend * (objective.anchor - values[0]), _LARGEST) if objective.bend else 0)
            prices = [float(price) * slope for price in mixture.prices]
        self.latest = Best(mixture, values, self.program.meets(values[1:]), prices)
        if self.latest.feasible and (self.incumbent is None or values[0] <= self.incumbent.values[0] + self._tie):
            self.incumbent = self.latest
        self.infeasible |= mixture.bound == math.inf and not mixture.feasible
        self.bracket.report(self.incumbent.values[0] if self.incumbent else None, self.bound)

    @property
    def _tie(self) -> float:
        """A later mixture of the same value has the better prices."""
        return 1e-12 * abs(self.incumbent.values[0]) if self.incumbent else 0.0

    def _tail_regrets(self) -> Floats:
        """(tails, channels): how far each tail falls short for each channel, on average over states."""
        truncation = self.regrets.truncation
        with np.errstate(invalid="ignore"):
            return np.asarray(
                np.fmax([np.subtract(tail.values, truncation.least) for tail in truncation.tails], 0).mean(2)
            )

    def _column(self, candidate: Candidate) -> Column[Candidate]:
        pairs = zip(self.tangents, self.goals(candidate.values), strict=True)
        return Column(candidate, np.array([tangent.linear(value) for tangent, value in pairs]))

    def _forget(self) -> None:
        """Keep the policies in use, and as many of the newest as there is room for."""
        candidates, heads, edges = self.candidates[-_MOST_KEPT:], set(), 0
        for head in dict.fromkeys(candidate.head for candidate in reversed(candidates)):
            if (edges := edges + head.edges) <= _MOST_EDGES_KEPT:
                heads.add(head)
        used = [column.policy for best in (self.latest, self.incumbent) if best for column in best.mixture.columns]
        self._known = {tuple(each.values): each for each in (*used, *candidates) if each.head in heads or each in used}
