"""`long_run`: what a stationary policy does for ever, and where it could do better."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats, owners
from riskmdp.criteria import Criterion, Term
from riskmdp.criteria.steps import accrues_over_random_time
from riskmdp.dp.long_run.means import least_gains
from riskmdp.dp.long_run.relative_values import Effort, solved
from riskmdp.errors import PolicyError, ProblemError, UnsupportedError
from riskmdp.evaluation.long_run.occupation import Occupation
from riskmdp.evaluation.long_run.rates import Rates, is_mean
from riskmdp.evaluation.long_run.scoring import between, score
from riskmdp.evaluation.long_run.settled import Settled
from riskmdp.evaluation.score import Score
from riskmdp.evaluation.scoring import chain_of
from riskmdp.measures.shortfall import Shortfall
from riskmdp.model.process import NO_ACTION
from riskmdp.numerics.linear_systems import Strategy
from riskmdp.numerics.tolerances import CANCELLED_SUM, NOTICEABLE_GAIN
from riskmdp.policies import Chain, MarkovPolicy
from riskmdp.policies.given import PolicyLike, as_policy
from riskmdp.problem import Problem


def long_run(problem: Problem, policy: PolicyLike) -> "LongRun":
    """Gains, relative values, the stationary distribution and the discrepancies of a stationary policy.

    `policy` is anything that `evaluate` takes. A solution has the same in ``details.long_run``.

    `problem` has the horizon "average". Returns a report with `gain`, `states`, `terms`, `variance` and
    `discrepancies`.

    >>> late = {age: "produce" if age < 8 else "maintain" for age in range(21)}
    >>> rm.long_run(rm.examples.maintenance(), late).discrepancies["improves"].any().item()
    True
    """
    if not isinstance(problem, Problem) or problem.horizon != "average":
        raise ProblemError("long_run needs a Problem with horizon='average'.")
    table, problem = as_policy(problem, policy), problem.spelled_out
    if not isinstance(table, MarkovPolicy) or chain_of(problem, table).settled:
        raise PolicyError("long_run needs a policy and rows that are the same at every stage. `evaluate` takes any.")
    report = LongRun(problem, table)
    _ = report.gain  # refuses a measure that has no rate
    return report


@dataclass(frozen=True, eq=False)
class LongRun:
    """A stationary policy in the long run, in the objective's own sign. Each part is computed when first read."""

    _problem: Problem = field(repr=False)
    _policy: MarkovPolicy = field(repr=False)

    @cached_property
    def gain(self) -> float:
        """The objective per unit of time, from the start."""
        return self._score(self._problem.objective, self._problem.sign)

    @cached_property
    def states(self) -> pd.DataFrame:
        """The columns state, gain, relative_value, recurrent_class, time_share and transition_share.

        The class is −1 for a transient state. The shares are the stationary distribution, from the start.
        """
        (gains, values), start = self._solution, self._start(self._problem.terms[0])
        columns = {
            "gain": gains,
            "relative_value": values,
            "recurrent_class": self._occupation.component,
            "time_share": self._shares(self._problem.terms[0], self._time) * self._time,
            "transition_share": self._shares(self._problem.terms[0]),
        }
        frame = pd.DataFrame(columns, index=self._settled.state)
        model = self._problem.model
        ended = np.flatnonzero(self._problem.reduction.absorbing)
        if len(ended) and len(model.states) in frame.index:  # the sink stands for the absorbing states
            entered = pd.Series(self._occupation.flow(start)[0], frame.index).reindex(ended).dropna()
            frame.loc[entered.index, "time_share"] = frame.loc[entered.index, "transition_share"] = entered
            classes = frame["recurrent_class"].iloc[-1] + np.arange(len(entered), dtype=np.int32)
            frame.loc[entered.index, "recurrent_class"] = classes
        frame = frame[frame.index < len(model.states)]
        frame.insert(0, "state", model.states.take(frame.index.to_numpy()))
        return frame.reset_index(drop=True)

    @cached_property
    def terms(self) -> pd.DataFrame:
        """Each term on its own, without its weight: the columns role, term, weight, per_time and per_transition."""
        roles = ["objective", *(f"constraint {number + 1}" for number in range(len(self._problem.constraints)))]
        rows = [
            (role, str(term), term.weight, *self._per_time_and_step(term, sign))
            for role, (criterion, sign) in zip(roles, self._problem.criteria, strict=True)
            for term in criterion.terms
        ]
        return pd.DataFrame(rows, columns=["role", "term", "weight", "per_time", "per_transition"])

    @cached_property
    def variance(self) -> float:
        """The variance of the objective's total, per unit of time; infinite if classes in reach differ in gain.

        For a small aversion a, the entropic rate is worse than the mean by a × variance / 2.
        """
        rates, settled, objective = self._rates, self._settled, self._problem.objective
        rate = np.zeros(len(rates.duration))
        for term in objective.terms:
            if not isinstance(term.measure, Shortfall):
                rate = rate + term.weight * rates.accruing(term)
            elif accrues_over_random_time(self._problem.model, term) or (
                term.measure.per == "time" and np.isfinite(rates.shape).any()
            ):
                raise UnsupportedError(f"{term} depends on a random holding time, and its variance is not computed.")
        (gains, values), shares = self._mean_values(), self._shares(objective.terms[0], self._time)
        if not self._between(gains[shares > 0].min(), gains[shares > 0].max()).exact:
            return np.inf
        # It is the mean square of the martingale's step, over the mean time.
        source, outcome = settled.graph.source, settled.outcome
        gain, duration = gains[source], rates.duration[outcome]
        surprise = rates.step(objective, 1, settled) - gain * duration + values[settled.graph.target] - values[source]
        timing = ((rate[outcome] - gain) * duration) ** 2 / rates.shape[outcome]
        return float(shares @ settled.graph.mean(surprise**2 + timing))

    @cached_property
    def discrepancies(self) -> pd.DataFrame:
        """The columns state, action, discrepancy, gain_change and improves.

        The discrepancy is the mean, or for an entropic objective the certainty equivalent, of
        signal − gain × time + relative value(next state) − relative value(state). The gain change is the
        mean of gain(next state) − gain(state), and comes first. A policy that no action `improves` is optimal
        from every start, constraints aside.
        """
        if self._problem.model.process.sharing:
            return LongRun(self._problem.spelled_out, self._policy).discrepancies
        problem, rates, process = self._problem, self._rates, self._rates.process
        gains, values = np.full((2, process.size), np.nan)
        gains[self._settled.state], values[self._settled.state] = self._solution
        if np.isnan(gains).all():
            raise UnsupportedError(
                "This policy's entropic rate is not the same from every state, or is too steep in the aversion for its "
                "relative values to be found, so there are no discrepancies. "
                "`solve` still bounds how much better another policy could be."
            )
        source, mean = problem.reduction.source, rates.graph.mean
        change = mean(gains[process.next_state] - gains[source])
        discrepancy = rates.discrepancies(problem.objective, gains[source], values)
        # An action that beats the gain by a rate has a discrepancy of that rate × its time, however short.
        rate = NOTICEABLE_GAIN * np.maximum(np.abs(gains), rates.resolution(problem.objective))
        rounding = CANCELLED_SUM * (np.abs(values[process.next_state]) + np.abs(values[source]))
        size = mean(rate[source] * (rates.duration + np.abs(rates.shift)) + rounding)
        differs = gains[process.next_state] != gains[source]
        rate_size = mean((rate[process.next_state] + rate[source]) * differs)
        better = np.where(np.abs(change) > rate_size, problem.sign * change < 0, problem.sign * discrepancy < -size)
        real = process.action != NO_ACTION
        labels = {
            "state": problem.model.states.take(owners(process.choice_start)[real]),
            "action": problem.model.actions.take(process.action[real]),
        }
        return pd.DataFrame(
            labels | {"discrepancy": discrepancy[real], "gain_change": change[real], "improves": better[real]}
        )

    # Arrays below cover the states from which the policy always has an action.

    @cached_property
    def _chain(self) -> Chain:
        return chain_of(self._problem, self._policy)

    @cached_property
    def _rates(self) -> Rates:
        return Rates(self._problem)

    @cached_property
    def _settled(self) -> Settled:
        layer = self._chain.layer(0)
        return Settled.of(self._chain, np.where(layer.graph.reaching(layer.stuck), 0.0, 1.0))

    @cached_property
    def _occupation(self) -> Occupation:
        return Occupation(self._settled.graph, Strategy())

    @cached_property
    def _time(self) -> Floats:
        return self._settled.graph.mean(self._rates.duration[self._settled.outcome])

    @cached_property
    def _solution(self) -> tuple[Floats, Floats]:
        return self._mean_values() if is_mean(self._problem.objective) else self._entropic_values()

    def _mean_values(self) -> tuple[Floats, Floats]:
        """Gains, and relative values whose mean over each class's steps is 0."""
        rates, occupation, objective = self._rates, self._occupation, self._problem.objective
        equation = rates.mean(objective, 1, self._settled)
        found = least_gains(equation, Effort(rates.resolution(objective)))
        widest = (found.upper - found.lower).argmax()
        if not self._between(found.lower[widest], found.upper[widest]).exact:
            raise UnsupportedError("This policy leaves some states so rarely that double precision cannot weigh them.")
        gains = (found.lower + found.upper) / 2
        values = found.values + gains * rates.lead[self._settled.state]
        return gains, occupation.extended(values - occupation.class_mean(values), equation.cost - gains * self._time)

    def _entropic_values(self) -> tuple[Floats, Floats]:
        """The same for the entropic equation; NaN where it has no solution. Their long-run mean is 0."""
        rates, objective, zeros = self._rates, self._problem.objective, np.zeros(self._settled.graph.size)
        point = solved(rates.entropic(objective.terms[0], 1, self._settled), Effort(rates.resolution(objective)))
        if not (gain := self._between(*point.bounds)).exact:
            return zeros + np.nan, zeros + np.nan
        values = point.values + gain.value * rates.lead[self._settled.state]
        return zeros + gain.value, values - self._shares(objective.terms[0]) @ values

    def _between(self, lower: float, upper: float) -> Score:
        return between(lower, upper, 1, self._problem.reduction.floor(self._problem.objective))

    def _start(self, term: Term) -> Floats:
        return self._problem.reduction.start(term)[self._settled.state]

    def _shares(self, term: Term, time: Floats | None = None) -> Floats:
        """From the term's start, the visits to each state per step; or per unit of time, if a step takes `time`."""
        return self._occupation.shares(self._start(term), np.ones(len(self._time)) if time is None else time)[1]

    def _score(self, criterion: Criterion, sign: int) -> float:
        """NaN in place of a mere guarantee."""
        found = score(self._problem, self._chain, criterion, sign)
        return found.value + 0.0 if found.exact else np.nan

    def _per_time_and_step(self, term: Term, sign: int) -> tuple[float, float]:
        alone = Criterion((replace(term, weight=1.0),))
        per_time = self._score(alone, sign)
        if self._problem.model.duration is None:
            return per_time, per_time
        if not term.is_additive:
            return per_time, np.nan
        return per_time, float(self._shares(term) @ self._rates.mean(alone, 1, self._settled).cost)
