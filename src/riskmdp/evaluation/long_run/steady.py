"""The arrays behind the report on a stationary policy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.criteria import Criterion, Term
from riskmdp.criteria.steps import accrues_over_random_time
from riskmdp.dp.long_run.means import least_gains
from riskmdp.dp.long_run.relative_values import Effort, solved
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation.long_run.occupation import Occupation
from riskmdp.evaluation.long_run.rates import Rates
from riskmdp.evaluation.long_run.scoring import between
from riskmdp.evaluation.long_run.settled import Settled
from riskmdp.measures.shortfall import Shortfall
from riskmdp.numerics.linear_systems import Strategy
from riskmdp.policies import Chain
from riskmdp.problem import Problem


@dataclass(frozen=True, eq=False)
class Steady:
    """Arrays cover the states from which the policy always has an action, and are in the user's sign."""

    problem: Problem
    chain: Chain

    @cached_property
    def rates(self) -> Rates:
        return Rates(self.problem)

    @cached_property
    def settled(self) -> Settled:
        layer = self.chain.layer(0)
        return Settled.of(self.chain, np.where(layer.graph.reaching(layer.stuck), 0.0, 1.0))

    @cached_property
    def occupation(self) -> Occupation:
        return Occupation(self.settled.graph, Strategy())

    @cached_property
    def time(self) -> Floats:
        return self.settled.graph.mean(self.rates.duration[self.settled.outcome])

    def start(self, term: Term) -> Floats:
        return self.problem.reduction.start(term)[self.settled.state]

    def by_state(self, column: Floats) -> Floats:
        """On all the states of the problem's process."""
        whole = np.full(self.rates.process.size, np.nan)
        whole[self.settled.state] = column
        return whole

    def shares(self, start: Floats, time: Floats) -> Floats:
        return self.occupation.shares(start, time)[1]

    def per_transition(self, criterion: Criterion) -> float:
        cost = self.rates.mean(criterion, 1, self.settled).cost
        return float(self.shares(self.start(criterion.terms[0]), np.ones(len(cost))) @ cost)

    def mean_values(self, criterion: Criterion) -> tuple[Floats, Floats]:
        """Gains, and relative values whose mean over each class's steps is 0."""
        occupation, floor = self.occupation, self.problem.reduction.floor(criterion)
        equation = self.rates.mean(criterion, 1, self.settled)
        found = least_gains(equation, Effort(self.rates.resolution(criterion)))
        widest = (found.upper - found.lower).argmax()
        if not between(found.lower[widest], found.upper[widest], 1, floor).exact:
            raise UnsupportedError("This policy leaves some states so rarely that double precision cannot weigh them.")
        gains = (found.lower + found.upper) / 2
        values = found.values + gains * self.rates.lead[self.settled.state]
        return gains, occupation.extended(values - occupation.class_mean(values), equation.cost - gains * self.time)

    def entropic_values(self, criterion: Criterion) -> tuple[Floats, Floats]:
        """The same for the entropic equation; NaN where it has no solution. Their long-run mean is 0."""
        (term,), settled = criterion.terms, self.settled
        equation = self.rates.entropic(term, 1, settled)
        point, zeros = solved(equation, Effort(self.rates.resolution(criterion))), np.zeros(settled.graph.size)
        gain = between(*point.bounds, 1, self.problem.reduction.floor(criterion))
        if not gain.exact:
            return zeros + np.nan, zeros + np.nan
        values = point.values + gain.value * self.rates.lead[settled.state]
        return zeros + gain.value, values - self.shares(self.start(term), zeros + 1) @ values

    def variance(self, criterion: Criterion) -> float:
        """The mean square of the martingale's step, over the mean time."""
        rates, model, settled = self.rates, self.problem.model, self.settled
        rate = np.zeros(len(rates.duration))
        for term in criterion.terms:
            if not isinstance(term.measure, Shortfall):
                rate = rate + term.weight * rates.accruing(term)
            elif accrues_over_random_time(model, term) or (
                term.measure.per == "time" and np.isfinite(rates.shape).any()
            ):
                raise UnsupportedError(f"{term} depends on a random holding time, and its variance is not computed.")
        gains, values = self.mean_values(criterion)
        shares = self.shares(self.start(criterion.terms[0]), self.time)
        if not between(
            gains[shares > 0].min(), gains[shares > 0].max(), 1, self.problem.reduction.floor(criterion)
        ).exact:
            return np.inf
        source, outcome = settled.graph.source, settled.outcome
        gain, duration = gains[source], rates.duration[outcome]
        surprise = rates.step(criterion, 1, settled) - gain * duration + values[settled.graph.target] - values[source]
        timing = ((rate[outcome] - gain) * duration) ** 2 / rates.shape[outcome]
        return float(shares @ settled.graph.mean(surprise**2 + timing))
