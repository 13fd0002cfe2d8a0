"""A problem and its answer in plain words."""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from riskmdp.evaluation import ConstraintValue
from riskmdp.problem import Problem
from riskmdp.report.findings import Comparison
from riskmdp.solution import Solution, span_of
from riskmdp.text import count, listing, printable, quote

_HEADLINES = {
    "optimal": "The best policy was found",
    "feasible": "A policy was found, but it is not proved to be the best",
    "infeasible": "No policy can meet the limits",
    "unbounded": "The best value is infinite",
    "unknown": "No policy was found, and none was ruled out",
}
_RULE_HEADLINES = {
    "optimal": "A short rule was found, and no policy is better",
    "feasible": "A short rule was found",
    "unknown": "No short rule was found",
}


def number(value: float | None, digits: int = 5) -> str:
    if value is None or math.isnan(value):
        return "none"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value + 0.0:.{digits}g}"
    return text.replace("-", "−")


def rounded(value: float, digits: int, *, up: bool) -> float:
    """Rounded one way, so that a proved figure stays true as it is shown."""
    return float(Context(digits, ROUND_CEILING if up else ROUND_FLOOR).create_decimal(repr(float(value))))


def percent(share: float) -> str:
    return f"{number(100 * share, 2)}%"


def headline(solution: Solution) -> str:
    if solution.details.simplicity is not None and solution.status in _RULE_HEADLINES:
        return _RULE_HEADLINES[solution.status]
    tables, bound = solution.details.among_tables, solution.details.markov_bound
    if tables and solution.status == "feasible" and tables.is_best:
        return f"The best {tables.kind} was found"
    if tables and solution.status == "unknown" and bound == solution.problem.sign * math.inf:
        return f"No {tables.kind} can meet the limits"
    return _HEADLINES[solution.status]


def task(problem: Problem) -> str:
    return f"{'Minimise' if problem.sign > 0 else 'Maximise'} {problem.objective} {span_of(problem)}"


def setting(problem: Problem) -> str:
    model, start = problem.model, problem.reduction.initial
    size = f"The model has {count(len(model.states), 'state')} and {count(len(model.actions), 'action')}."
    if start is None:
        return size
    if isinstance(start, Mapping):
        states = [state for state, chance in start.items() if chance]
        if len(states) > 1:
            return f"{size} The first state is drawn at random, from {listing(states, 6)}."
        (start,) = states
    if model.states.variables and (place := model.states.find(start)) is not None:
        values = (f"{printable(name)} {printable(values[place])}" for name, values in model.states.variables.items())
        return f"{size} It starts with {', '.join(values)}."
    return f"{size} It starts in {quote(start)}."


def answer(solution: Solution) -> str:
    """The value, and how far it can be from the best."""
    value, bound, problem = solution.value, solution.bound, solution.problem
    better = "less" if problem.sign > 0 else "more"
    rivals = "policy of any kind" + " that meets the limits" * bool(problem.constraints)
    edge = "" if bound is None else number(rounded(bound, 5, up=problem.sign < 0))
    if value is None:
        return edge and f"No {rivals} gives {better} than {edge}."
    earned = f"This policy gives {number(value)}{'' if solution.exact else f' or {better}'}"
    earned += ", and meets every limit." if problem.constraints else "."
    if bound is None or solution.gap is None:
        return f"{earned} Nothing is proved about how much better another policy could be."
    if solution.gap < 1e-9:
        return f"{earned} It is proved that no {rivals} does better."
    room = abs(value - bound)
    if solution.status == "optimal":
        most = percent(rounded(solution.gap, 2, up=True))
        return f"{earned} It is proved that no {rivals} does better by more than {most}."
    share = f" ({percent(solution.gap)})" * (solution.gap < 0.995)
    return (
        f"{earned} It is proved that no {rivals} gives {better} than {edge}, "
        f"so at most about {number(room, 3)}{share} could be gained."
    )


def among_tables(solution: Solution) -> str:
    """How much of that gap is the table's own, and how much only a freer policy could close."""
    tables, bound = solution.details.among_tables, solution.details.markov_bound
    if solution.status != "feasible" or tables is None or tables.gap is None or bound == solution.bound:
        return ""
    if tables.is_best:
        return f"It is proved to be the best {tables.kind}: only a policy with {tables.lacking} could gain that."
    most = percent(rounded(tables.gap, 2, up=True))
    return f"Another {tables.kind} could gain at most {most}. The rest would take a policy with {tables.lacking}."


def price(constraint: ConstraintValue, problem: Problem) -> str:
    if constraint.value is None:
        return ""
    if not constraint.met:
        return f"It is not met: the nearest level reached is {number(constraint.value)}."
    met = f"It is met, at {number(constraint.value)}."
    if constraint.price is None:
        return f"{met} The method gives no price for it."
    if not constraint.price:
        return f"{met} Its price is 0: easing this limit a little gains nothing."
    easing = "Raising" if constraint.sense == "at_most" else "Lowering"
    step = 10.0 ** (math.floor(math.log10(abs(constraint.limit))) - 1) if constraint.limit else 0.01
    return (
        f"{met} Its price is {number(constraint.price, 4)}. "
        f"{easing} the limit by {number(step)} would, at this rate, "
        f"{'lower' if problem.sign > 0 else 'raise'} the objective by about {number(abs(constraint.price) * step, 2)}."
    )


def stance(problem: Problem) -> str:
    return "seeking risk" if problem.objective.terms[0].aversion < 0 else "caution"


def caution(solution: Solution, comparison: Comparison) -> str:
    """What is given up on average, and what that buys."""
    problem, neutral, own, theirs = solution.problem, comparison.neutral, comparison.own, comparison.theirs
    assert neutral.value is not None
    assert solution.value is not None
    cost = _worse_by(own.value, neutral.value, neutral.problem)
    gain = _worse_by(theirs.value, solution.value, problem)
    name = neutral.problem.objective
    share = f" ({percent(abs(cost / neutral.value))})" if neutral.value and abs(cost) < 10 * abs(neutral.value) else ""
    sentences = [
        f"{stance(problem).capitalize()} costs {number(cost, 3)}{share} in {name}."
        if cost > 0
        else f"There is no cost here: this policy does {'better' if cost else 'as well'} in {name}."
    ]
    if gain > 0 and name != problem.objective:
        sentences.append(f"It gains {number(gain, 3)} in {problem.objective}.")
    if broken := [each.name for each in theirs.constraints if not each.met]:
        sentences.append(f"The risk-neutral policy breaks the limit on {' and on '.join(broken)}.")
    return " ".join(sentences)


def glossary(problem: Problem) -> list[tuple[str, str]]:
    """Each measure in the problem, and what it means."""
    return list({str(term): term.measure.meaning(quote(" + ".join(term.columns))) for term in problem.terms}.items())


def _worse_by(value: float, other: float, problem: Problem) -> float:
    return 0.0 if math.isclose(value, other, rel_tol=1e-9) else problem.sign * (value - other)
