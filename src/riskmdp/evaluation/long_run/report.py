"""`long_run`: what a stationary policy does for ever, and where it could do better."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats, owners
from riskmdp.criteria import Criterion, Term
from riskmdp.errors import PolicyError, ProblemError, UnsupportedError
from riskmdp.evaluation.long_run.rates import is_mean
from riskmdp.evaluation.long_run.scoring import score
from riskmdp.evaluation.long_run.steady import Steady
from riskmdp.evaluation.scoring import chain_of
from riskmdp.model.process import NO_ACTION
from riskmdp.policies import MarkovPolicy
from riskmdp.policies.given import PolicyLike, as_policy
from riskmdp.problem import Problem

_NOTICEABLE, _ROUNDING = 1e-7, 1e-13  # of the gain, and of the relative values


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
        steady, (gains, values) = self._steady, self._solution
        start = steady.start(self._problem.terms[0])
        columns = {
            "gain": gains,
            "relative_value": values,
            "recurrent_class": steady.occupation.component,
            "time_share": steady.shares(start, steady.time) * steady.time,
            "transition_share": steady.shares(start, np.ones(len(start))),
        }
        frame = pd.DataFrame(columns, index=steady.settled.state)
        model = self._problem.model
        ended = np.flatnonzero(self._problem.reduction.absorbing)
        if len(ended) and len(model.states) in frame.index:  # the sink stands for the absorbing states
            entered = pd.Series(steady.occupation.flow(start)[0], frame.index).reindex(ended).dropna()
            frame.loc[entered.index, "time_share"] = frame.loc[entered.index, "transition_share"] = entered
            frame.loc[entered.index, "recurrent_class"] = frame["recurrent_class"].iloc[-1] + np.arange(
                len(entered), dtype=np.int32
            )
        frame = frame[frame.index < len(model.states)]
        frame.insert(0, "state", model.states.take(frame.index.to_numpy()))
        return frame.reset_index(drop=True)

    @cached_property
    def terms(self) -> pd.DataFrame:
        """Each term on its own, without its weight: the columns role, term, weight, per_time and per_transition."""
        roles = ["objective", *(f"constraint {number + 1}" for number in range(len(self._problem.constraints)))]
        rows = [
            (role, str(term), term.weight, *self._rates(term, sign))
            for role, (criterion, sign) in zip(roles, self._problem.criteria, strict=True)
            for term in criterion.terms
        ]
        return pd.DataFrame(rows, columns=["role", "term", "weight", "per_time", "per_transition"])

    @cached_property
    def variance(self) -> float:
        """The variance of the objective's total, per unit of time; infinite if classes in reach differ in gain.

        For a small aversion a, the entropic rate is worse than the mean by a × variance / 2.
        """
        return self._steady.variance(self._problem.objective)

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
        problem, steady = self._problem, self._steady
        process, (gains, values) = steady.rates.process, map(steady.by_state, self._solution)
        if np.isnan(gains).all():
            raise UnsupportedError(
                "This policy's entropic rate is not the same from every state, or is too steep in the aversion for its "
                "relative values to be found, so there are no discrepancies. "
                "`solve` still bounds how much better another policy could be."
            )
        source, mean = problem.reduction.source, steady.rates.graph.mean
        change = mean(gains[process.next_state] - gains[source])
        discrepancy = steady.rates.discrepancies(problem.objective, gains[source], values)
        # An action that beats the gain by a rate has a discrepancy of that rate × its time, however short.
        rate = _NOTICEABLE * np.maximum(np.abs(gains), steady.rates.resolution(problem.objective))
        rounding = _ROUNDING * (np.abs(values[process.next_state]) + np.abs(values[source]))
        size = mean(rate[source] * (steady.rates.duration + np.abs(steady.rates.shift)) + rounding)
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

    @cached_property
    def _steady(self) -> Steady:
        return Steady(self._problem, chain_of(self._problem, self._policy))

    @cached_property
    def _solution(self) -> tuple[Floats, Floats]:
        objective = self._problem.objective
        solve = self._steady.mean_values if is_mean(objective) else self._steady.entropic_values
        return solve(objective)

    def _score(self, criterion: Criterion, sign: int) -> float:
        """NaN in place of a mere guarantee."""
        found = score(self._problem, self._steady.chain, criterion, sign)
        return found.value + 0.0 if found.exact else np.nan

    def _rates(self, term: Term, sign: int) -> tuple[float, float]:
        alone = Criterion((replace(term, weight=1.0),))
        per_time = self._score(alone, sign)
        if self._problem.model.duration is None:
            return per_time, per_time
        return per_time, self._steady.per_transition(alone) if term.is_additive else np.nan
