"""One criterion and no constraint: a deterministic stationary policy is optimal."""

from dataclasses import replace
from itertools import islice

import numpy as np

from riskmdp.arrays import Offsets
from riskmdp.criteria.program import relative_gap
from riskmdp.dp.long_run.equations import MeanEquation
from riskmdp.dp.long_run.growth import least_growth
from riskmdp.dp.long_run.means import Gains, least_gains
from riskmdp.dp.long_run.relative_values import Effort, implicit_steps
from riskmdp.evaluation.long_run.rates import Rates
from riskmdp.evaluation.long_run.scoring import between
from riskmdp.kernels.gains import FASTEST
from riskmdp.numerics.tolerances import PENALTY
from riskmdp.policies import Rule
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.method import Answer

_VAST = FASTEST / 2
_OVERFLOW = f"The rate passes {FASTEST:g} in size. Try a smaller aversion."


def best_mean(rates: Rates, effort: Effort, bracket: Bracket) -> Answer:
    problem = rates.problem
    equation, start = rates.mean(problem.objective, problem.sign), problem.reduction.start(problem.terms[0])
    gains = least_gains(equation, effort)
    if not gains.everywhere and not bracket.cut_short:
        gains = _thrifty(equation, gains, effort)
    message = "The bound holds by the optimality equation."
    real = slice(len(problem.model.states))
    least, most = gains.upper[real].min(), gains.lower[real].max()
    if least < most and not effort.closes(least, most):
        low, high = sorted(problem.sign * np.array([least, most]) + 0.0)
        message += f" The gain depends on the start, and runs from {low:.7g} to {high:.7g}."
        message += " In Python, see details.long_run."
    return _answer(rates, gains.choice, *gains.over(start), message, effort, bracket)


@np.errstate(over="ignore", invalid="ignore")
def _thrifty(equation: MeanEquation, gains: Gains, effort: Effort) -> Gains:
    """In states that every policy leaves for good, the cheapest of the choices that keep the gain."""
    graph, gain = equation.graph, gains.upper
    passing = graph.classes[1] < 0
    if not passing.any():
        return gains
    kept = graph.mean((gain - 1e-3 * effort.width(gain))[graph.target]) <= gain[graph.owner]
    kept &= passing[graph.owner]
    kept[gains.choice] = True
    if kept.sum() == graph.size:
        return gains
    rows, cap = np.flatnonzero(kept), PENALTY * next(effort.caps(np.inf))
    cost = np.clip(equation.cost - gain[graph.owner] * equation.time, -cap * equation.time, cap * equation.time)
    net, pivot = replace(equation, cost=cost).part(np.arange(graph.size), rows), np.full(graph.size, passing.argmin())
    *_, point = islice(implicit_steps(net, np.zeros(graph.size), lambda _: pivot, effort), 2)
    choice = rows[point.choice]
    if np.array_equal(choice, gains.choice):
        return gains
    upper = least_gains(equation.taking(choice), effort, gains.values).upper
    lost = (upper - gain > effort.width(gain)).any()  # a loss too slight to see in one step can add up
    return gains if lost else replace(gains, choice=choice, upper=upper)


def best_entropic(rates: Rates, effort: Effort, bracket: Bracket) -> Answer:
    problem, (term,) = rates.problem, rates.problem.terms
    growth = least_growth(rates.entropic(term, problem.sign), problem.reduction.start(term) > 0, effort)
    message = "The bound is Collatz–Wielandt's, on the optimality equation. The class within reach that is "
    message += f"{'worst' if term.aversion > 0 else 'best'} sets the rate, however unlikely it is."
    return _answer(rates, growth.choice, growth.lower, growth.upper, message, effort, bracket)


def _answer(
    rates: Rates, choice: Offsets, lower: float, upper: float, message: str, effort: Effort, bracket: Bracket
) -> Answer:
    """The policy's value lies between the bounds, so where they meet they are its evaluation."""
    problem, floor = rates.problem, rates.problem.reduction.floor(rates.problem.objective)
    if not np.isfinite(upper):
        return Answer(None, message="" if bracket.cut_short else shortfall(effort) if effort.explicit else _OVERFLOW)
    score = between(lower, upper, problem.sign, floor)
    if not bracket.cut_short and relative_gap(upper, lower, floor) > bracket.tolerance:
        message += " " + (_OVERFLOW if upper <= -_VAST else shortfall(effort))
    return Answer(
        [Rule.taking(rates.process, choice)],
        lower if np.isfinite(lower) else None,
        message,
        scores=[score] if score.exact or bracket.cut_short else None,
    )


def shortfall(effort: Effort) -> str:
    """Why the bounds on the equation did not meet."""
    if effort.explicit:
        return "Relative value iteration reached its limit of sweeps, or overflowed. Try 'policy-iteration'."
    return "Rounding kept the bounds apart: some states are left very rarely, or the signals dwarf the rate."
