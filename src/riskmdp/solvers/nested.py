"""Nested CVaR, which has a Bellman equation of its own."""

from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Channel
from riskmdp.dp.infinite.sweeps import Backed
from riskmdp.dp.infinite.totals import with_headroom
from riskmdp.dp.iteration import value_iteration
from riskmdp.dp.remainder import stages_that_count
from riskmdp.evaluation.score import Score
from riskmdp.evaluation.tails import turned_total
from riskmdp.kernels.backup import select_least
from riskmdp.kernels.nested import tail_mean, tail_means
from riskmdp.measures import NestedCVaR
from riskmdp.model import Process
from riskmdp.numerics.tolerances import AGREEMENT, EVALUATION, EXACT
from riskmdp.policies import Rule
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.details import Details, Values
from riskmdp.solvers.method import Answer, Method


@dataclass(frozen=True)
class NestedRecursion(Method):
    """V_t(x) = min over actions of CVaR(step + discount · V_t+1).

    CVaR is concave in a mixture, so neither a coin nor memory does better than this table. The recursion is also
    its evaluation: choices that are best for some values earn within MacQueen's bounds from those.
    """

    name = "nested-recursion"
    shares_laws = True

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if not any(isinstance(term.measure, NestedCVaR) for term in problem.terms):
            return "it is for nested CVaR"
        if problem.constraints:
            return "it takes no constraints, which the CVaR of the total does"
        (term,) = problem.terms
        fades = problem.stages is not None or term.discount_under(problem.discount) < 1
        return None if fades else "it needs a finite horizon or a discount below 1"

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        (term,), process = problem.terms, problem.reduction.process
        total, unit = with_headroom(turned_total(problem, term))
        recursion, error = _NestedBackup(process, total, term.tail), 0.0
        if problem.stages is None:
            fixed = recursion.fixed_point(bracket)
            outward = AGREEMENT * fixed.width  # the ends of a vast width may cancel a value, and leave their rounding
            values, error = [fixed.values + (fixed.low - outward)], fixed.width + 2 * outward
            choices = [recursion.improve(process.settled, fixed.values)[1]]
        else:
            values, choices = [total.terminal_at(problem.stages)], []
        for stage in reversed(range(process.settled if problem.stages is None else problem.stages)):
            bracket.carry_on()
            least, best = recursion.improve(stage, values[-1])
            values.append(least)
            choices.append(best)

        def value(stage: int) -> Floats:
            return values[max(len(values) - 1 - stage, 0)]

        table = Values(
            problem,
            lambda stage: term.side * unit * value(stage),
            lambda stage: term.side * unit * recursion.action_values(stage, value(stage + 1)),
            len(choices),
        )
        bound = tail_mean(value(0), total.start, term.tail)
        return Answer(
            [Rule.taking(process, best) for best in reversed(choices)],
            unit * bound,
            "The recursion is exact for nested CVaR: no policy does better." * (not bracket.cut_short),
            details=Details(values=table),
            scores=[Score(term.side * unit * (bound + error), error <= EXACT * max(abs(bound), bracket.floor / unit))],
        )


@dataclass(frozen=True, eq=False)
class _NestedBackup:
    process: Process
    total: Channel
    tail: float

    def action_values(self, stage: int, following: Floats) -> Floats:
        """By choice of the stage: the CVaR of the step plus what follows."""
        now, (sure, drawn) = self.process.at(stage), self.total.amounts(self.process, stage)
        totals = drawn + self.total.discount * following[now.next_state]
        return sure + tail_means(now.law_start, totals, now.probability, self.tail)[now.law]

    def improve(self, stage: int, following: Floats) -> tuple[Floats, Offsets]:
        return select_least(self.process.choices(stage), self.action_values(stage, following))

    def fixed_point(self, bracket: Bracket) -> Backed:
        """Of the stage that repeats. The backup is monotone and moves with a constant, so MacQueen's bounds hold."""

        def back_up(values: Floats) -> Backed:
            return Backed.of(values, self.improve(self.process.settled, values)[0], self.total.discount)

        first, most = np.zeros(self.process.size), stages_that_count(self.total, None)
        for point in value_iteration(back_up, lambda x: x.values, first, most, bracket.should_stop):
            if point.width <= EVALUATION * np.abs(point.values + point.low)[self.total.start > 0].min():
                break
        return point
