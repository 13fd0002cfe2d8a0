"""One criterion and no constraint, over a horizon without end."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from riskmdp.arrays import Floats, Indices
from riskmdp.channels import Goal
from riskmdp.criteria.program import relative_gap
from riskmdp.dp.infinite.optimum import Optimum, optimum
from riskmdp.evaluation.infinite import goal_score, no_limit
from riskmdp.policies.markov import rules_chain
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import rules_taking
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.details import Details, Values
from riskmdp.solvers.infinite.additive import as_means
from riskmdp.solvers.infinite.scope import GAINS, WHOLE_RUN, native, with_idling
from riskmdp.solvers.method import Answer, Method, outside_one_total


@dataclass(frozen=True)
class InfiniteValueIteration(Method):
    """V = min over actions of CE(step + discount · V), with the backups sped up by evaluating their policies.

    It stops when a lower bound on every policy is within the tolerance of the returned policy's own value.
    """

    name = "value-iteration"

    def posed(self, problem: Problem) -> Problem:
        return native(problem)

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return outside_one_total(problem, endless=True)

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        # As a product, a visit that is all but sure would be chased through every digit of the chance of missing it.
        process, goal = problem.program.process, as_means(problem.program).objective
        (part,) = goal.parts

        def report(value: float, bound: float) -> None:
            bracket.note(part.of(value), part.of(bound))

        found = optimum(process, part.channel, bracket.tolerance, bracket.should_stop, report=report)
        if math.isnan(found.value.value):
            raise no_limit(problem, problem.objective, found.tail.loop)
        rules = rules_taking(process, found.choices)
        chain = rules_chain(process, rules)
        score = goal_score(problem, chain, problem.objective, goal, [found.value])
        bound = part.of(found.bound) if found.tail.finished else None
        bracket.report(goal.sign * score.value, bound)
        answer = Answer(
            rules,
            bound,
            _verdict(found, goal.sign * score.value, goal, bracket),
            scores=[score] if found.tail.finished or found.value.value < np.inf else None,  # ∞ stood for "unknown"
            details=Details(values=None if bracket.cut_short else _table(problem, goal, found)),
        )
        return with_idling(problem, answer)


def _verdict(found: Optimum, value: float, goal: Goal, bracket: Bracket) -> str:
    if value == -np.inf:
        return GAINS
    if bracket.cut_short:
        return "The policy was still improving."
    if not found.tail.finished:
        return "Rounding kept the policy from settling, so no bound is proved."
    if value == np.inf:
        averse = found.channel.aversion > 0
        return "Under every policy the total is infinite: " + (
            "the run may never end, or long runs are too likely for this aversion." if averse else "it may never end."
        )
    if found.channel.discount < 1 and found.channel.aversion:
        return "The aversion fades with the discount, so the policy ends risk-neutral. The bound allows for that cut."
    if relative_gap(value, goal.of([found.bound]), goal.floor) > bracket.tolerance:
        return "The run is so long that gains hidden by rounding could add up to the gap."
    return WHOLE_RUN


def _table(problem: Problem, goal: Goal, found: Optimum) -> Values:
    """Stages are worked out in blocks, when first asked for."""
    (part,), (posed,) = goal.parts, problem.program.objective.parts
    process, stages = problem.program.process, len(found.choices)
    block = lru_cache(maxsize=2)(lambda index: found.recursion.values(index * stages, stages))

    def optimal(stage: int) -> Floats:
        return block(stage // stages)[stage % stages]

    def shown(values: Floats, states: Indices | slice = slice(None)) -> Floats:
        """A count of entries leaves out the visit of a run that is already there."""
        if posed.link != "chance":
            return goal.sign * part.of(values)
        there = posed.channel.terminal[states]
        return goal.sign * np.where(there != 0, posed.of(there), part.of(values))

    def of_choices(stage: int) -> Floats:
        by_choice = found.recursion.action_values(stage, optimal(stage + 1))
        return shown(by_choice, process.owner[slice(*process.choices(stage)[[0, -1]])])

    return Values(problem, lambda stage: shown(optimal(stage)), of_choices, stages)
