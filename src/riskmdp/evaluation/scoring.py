"""`evaluate`: any policy, on any problem."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from riskmdp.criteria import Constraint, Criterion, Term
from riskmdp.criteria.program import allowance
from riskmdp.criteria.signals import Signal
from riskmdp.errors import PolicyError, ProblemError, UnsupportedError
from riskmdp.evaluation import compact, finite, infinite, long_run, tails
from riskmdp.evaluation.forward import WORK
from riskmdp.evaluation.score import Score
from riskmdp.measures import CVaR, Total
from riskmdp.measures.distribution import Distribution
from riskmdp.measures.variance import Variance
from riskmdp.numerics.tolerances import VAST, largest_ordinary
from riskmdp.policies import Chain, Policy
from riskmdp.policies.given import PolicyLike, as_policy
from riskmdp.policies.totals import TotalsPolicy
from riskmdp.problem import Problem
from riskmdp.text import listing, quote

_CAPPED = "A squared step that is too large for a double cannot be counted. Rescale the signal."
_BLURRED = (
    "Rounding hides the variance of totals that are far larger than their differences. Take out what all runs pay."
)


@dataclass(frozen=True)
class ConstraintValue:
    """How a policy stands against one constraint."""

    name: str
    sense: str  # "at_most" or "at_least"
    limit: float
    value: float | None
    met: bool
    price: float | None = None  # the change in the objective for each unit rise of the limit

    @classmethod
    def of(cls, problem: Problem, constraint: Constraint, value: float | None) -> "ConstraintValue":
        spare = allowance(constraint.limit, problem.reduction.floor(constraint.criterion))
        met = value is not None and bool(constraint.sign * (value - constraint.limit) <= spare)
        return cls(str(constraint.criterion), constraint.sense, constraint.limit, value, met)

    def __str__(self) -> str:
        limit = f"{self.sense.replace('_', ' ')} {self.limit:.7g}"
        if self.value is None:
            return f"{self.name}: {limit}"
        price = "" if self.price is None else f", price {self.price:.4g}"
        return f"{self.name} = {self.value:.7g}, {limit}{price if self.met else ': NOT MET'}"


@dataclass(frozen=True)
class Evaluation:
    """What a policy earns. Where `exact` is false, the values are proved guarantees on the safe side.

    `value` is the objective, `constraints` has each limit's level, and `feasible` says whether all are met.
    `message` says what kept a value from being exact, where there is a remedy.

    >>> result = rm.evaluate(rm.examples.queue(horizon=3), lambda jobs: "slow")
    >>> result.exact, result.feasible
    (True, True)
    """

    value: float
    exact: bool
    constraints: tuple[ConstraintValue, ...]
    message: str = ""
    _subject: tuple[Problem, Policy] | None = field(default=None, repr=False, compare=False)

    @property
    def feasible(self) -> bool:
        return all(constraint.met for constraint in self.constraints)

    def distribution(self, of: Signal | Criterion | None = None) -> Distribution:
        """The distribution of the total of a cost or a reward: by default, the first that the problem names.

        It is computed when asked for, and is exact unless the total takes very many values.

        `of` names another cost or reward. Returns a `Distribution`.

        >>> result = rm.evaluate(rm.examples.queue(horizon=3), lambda jobs: "slow")
        >>> result.distribution(rm.Cost("fast_use")).mean
        0.0
        """
        assert self._subject is not None
        problem, policy = self._subject
        if problem.horizon == "average":
            raise UnsupportedError("A long-run average has no total. For a distribution, give a finite horizon.")
        if problem.discount_rate:
            raise UnsupportedError("With discount_rate only means are computed. For a distribution, use `simulate`.")
        if not isinstance(of, Signal | Criterion | None):
            raise ProblemError(f"A distribution is of a cost or a reward, such as Cost('cost'), not {quote(of)}.")
        terms = problem.terms if of is None else (of.mean() if isinstance(of, Signal) else of).terms
        term = next((term for term in terms if term.measure.is_of_total), None)
        if term is None:
            raise ProblemError("A product or a visit has no total. Name one, as in distribution(Cost('cost')).")
        mean = Criterion((replace(term.mean, weight=0.0),))  # it names the signal, and prefers neither direction
        alone = problem.with_objective(mean, 1)
        term = replace(term, measure=CVaR(1.0))  # more than a mean: it refuses random times
        if isinstance(policy, TotalsPolicy) and compact.can_follow(alone):
            return compact.totals_of(alone, policy, lambda: chain_of(alone, policy))(term).distribution
        return tails.ChainTotal(alone, chain_of(alone, policy), term).distribution

    def __str__(self) -> str:
        lines = [f"Value       {self.value:.7g}{'' if self.exact else ' or better'}"]
        lines += [f"Constraint  {constraint}" for constraint in self.constraints]
        lines += [f"Feasible    {'yes' if self.feasible else 'no'}"] * bool(self.constraints)
        return "\n".join(lines + [f"Note        {self.message}"] * bool(self.message))


def evaluate(problem: Problem, policy: PolicyLike) -> Evaluation:
    """Score a policy exactly: its objective, and each constraint.

    `policy` is a `Policy`, a saved one's path, a data frame, a dict, a Series, an array or a function. A dict or a
    Series maps a state, or (stage, state), to an action or to a dict of their chances. An array has an action for
    each state, or for each stage and state, or the chances of states × actions. A function takes the state, and the
    stage if it wants it. Only the states that the policy can reach need an action.

    `problem` gives the objective and the limits. Returns an `Evaluation`.

    >>> rm.evaluate(rm.examples.queue(horizon=3), lambda jobs: "slow").feasible
    True
    """
    policy = as_policy(problem, policy)
    if isinstance(policy, TotalsPolicy) and compact.can_follow(problem):
        total_of = compact.totals_of(problem, policy, lambda: chain_of(problem, policy))
        measured = [tails.score(problem, criterion, sign, total_of) for criterion, sign in problem.criteria]
    else:
        problem = (
            problem.spelled_out if problem.horizon == "average" and problem.model.duration is not None else problem
        )
        measured = scores(problem, chain_of(problem, policy))
    for place, (criterion, sign) in enumerate(problem.criteria):
        if taken := [x for x in criterion.terms if x in problem.capped_terms and _takes_cap(problem, policy, x)]:
            is_understated = any(sign * term.weight > 0 for term in taken)
            measured[place] = Score(sign * math.inf if is_understated else measured[place].value, False)
    return replace(evaluation_of(problem, measured), _subject=(problem, policy))


def evaluation_of(problem: Problem, measured: Sequence[Score]) -> Evaluation:
    """From the scores of the objective and then of each constraint."""
    measured, messages = list(measured), set[str]()
    for place, (criterion, sign) in enumerate(problem.criteria):
        if is_past_doubles(problem, criterion, value := measured[place].value):
            measured[place] = Score(sign * math.inf if sign * value > 0 else value, False)
        if not measured[place].exact:
            messages.update(_CAPPED for term in criterion.terms if term in problem.capped_terms)
            if {type(term.measure) for term in criterion.terms if not term.measure.has_channel} == {Variance}:
                messages.add(_BLURRED)
    levels = zip(problem.constraints, measured[1:], strict=True)
    constraints = tuple(ConstraintValue.of(problem, each, float(score.value) + 0.0) for each, score in levels)
    exact = all(score.exact for score in measured)
    return Evaluation(float(measured[0].value) + 0.0, exact, constraints, " ".join(sorted(messages)))


def is_past_doubles(problem: Problem, criterion: Criterion, value: float) -> bool:
    """Whether a vast value may come from a step that was itself too large for a double."""
    return abs(value) > VAST and any(term in problem.capped_terms for term in criterion.terms)


def needs_evaluating(problem: Problem, measured: Sequence[Score]) -> bool:
    """Whether a method's own scores may be wrong for want of digits, in a way that only `evaluate` can see.

    A vast gain may cancel a vast loss, and hide a variance. A step may have been capped at the largest double: by its
    weight, which leaves the value vast, or by a square, which may count too little for that.
    """
    for term in (term for term in problem.terms if isinstance(term.measure, Variance)):
        total = problem.reduction.total(term)
        amounts = np.concatenate([*total.arrays, total.terminal])
        if min(amounts.max(), -amounts.min()) > largest_ordinary(amounts):
            return True
    return bool(problem.capped_terms) or any(VAST < abs(score.value) < math.inf for score in measured)


def _takes_cap(problem: Problem, policy: Policy, term: Term) -> bool:
    """Whether a run can take such a step, however rarely or late; in the long run, whether it can for ever."""
    total = problem.reduction.total(term)
    arrivals = chain_of(problem, policy).arrivals(total.start, problem.stages)
    if problem.horizon == "average":
        *_, (last, arrival) = arrivals
        arrivals = iter([(last, np.where(last.graph.recurrent, arrival, np.inf))])
    steps = (layer.steps(total)[np.isfinite(arrival)[layer.graph.source]] for layer, arrival in arrivals)
    return any(sys.float_info.max in each for each in steps)


def scores(problem: Problem, chain: Chain, work: float = WORK) -> list[Score]:
    """The objective, then each constraint. `work` is spent on a distribution that cannot be had exactly."""
    if problem.stages is not None and problem.has_program:  # all at once: each layer is built once
        goals = problem.program.goals
        return [
            Score(goal.sign * value)
            for goal, value in zip(goals, finite.goal_values(chain, goals, problem.stages), strict=True)
        ]
    if problem.horizon == "average":
        return [long_run.score(problem, chain, criterion, sign) for criterion, sign in problem.criteria]
    total_of = tails.shared(lambda term: tails.ChainTotal(problem, chain, term, work))
    return [_score(problem, chain, criterion, sign, total_of) for criterion, sign in problem.criteria]


def _score(problem: Problem, chain: Chain, criterion: Criterion, sign: int, total_of: Callable[[Term], Total]) -> Score:
    """The terms that reduce to channels go together, and the others through their totals."""
    reducing = Criterion(tuple(term for term in criterion.terms if term.measure.has_channel))
    others = Criterion(tuple(term for term in criterion.terms if not term.measure.has_channel))
    parts = [tails.score(problem, others, sign, total_of)] if others.terms else []
    if reducing.terms and problem.stages is None:
        parts.append(infinite.score(problem, chain, reducing, sign))
    elif reducing.terms and problem.stages is not None:
        goal = problem.reduction.goal(reducing, sign)
        parts.append(Score(sign * finite.goal_values(chain, [goal], problem.stages)[0]))
    return Score(sum(part.value for part in parts), all(part.exact for part in parts))


def chain_of(problem: Problem, policy: PolicyLike) -> Chain:
    """The policy's chain on the problem, once it is known to have an action wherever it can go."""
    model, process = problem.model, problem.reduction.process
    chain = as_policy(problem, policy).bind(model, process)
    for start in {start.tobytes(): start for start in map(problem.reduction.start, problem.terms)}.values():
        if stuck := chain.first_stuck(start, problem.stages):
            stage, state = stuck
            actions = process.action[slice(*process.choices(stage)[state : state + 2])]
            raise PolicyError(
                f"The policy can reach state {quote(model.states[state])} at stage {stage}, and has no valid action "
                f"there. The actions of that state are {listing(model.actions[action] for action in actions)}."
            )
    return chain
