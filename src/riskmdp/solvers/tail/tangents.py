"""The best EVaR where a horizon or a discount ends the total, and nothing is constrained.

With z = 1 / aversion, EVaR is the least over z ≥ 0 of entropic(z) + z · log(1 / tail), and z = 0 is the
worst case. One pass of `kernels.tangents` bounds every policy on a whole interval of z, with an error
that falls as the square of its width. The interval with the lowest bound is halved until the gap closes.
"""

import heapq
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import Channel
from riskmdp.criteria.program import relative_gap
from riskmdp.dp.remainder import remainder, stages_that_count
from riskmdp.evaluation.tails import turned_total
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.tangents import ATTAINED, HIGH_END, LOW_END, back_up_lines
from riskmdp.model import Process
from riskmdp.policies import MarkovPolicy, Rule
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, StoppedError
from riskmdp.solvers.method import Answer
from riskmdp.solvers.tail.scope import fades
from riskmdp.solvers.tail.table import Table, optimum

_MOST_PASSES = 1_000


def first_lines(lines: Floats, start: Floats, low: float, high: float) -> Floats:
    """The row before the first state is drawn, which is one more step with a single choice."""
    states, first, middle = np.flatnonzero(start).astype(np.int32), np.empty((1, 3)), (low + high) / 2
    draw = np.arange(2), np.array([0, len(states)]), states, start[states], np.zeros(len(states))
    back_up_lines(*draw, lines, middle, high - middle, 0, 1, first, np.empty(1, np.int64))
    return first.ravel()


def least_evar(first: Floats, low: float, high: float, radius: float, sweeps: int) -> float:
    """The least of that row's line + z · radius, less what so many sweeps may have gained by rounding."""
    return float(min(first[LOW_END] + low * radius, first[HIGH_END] + high * radius) - 4e-16 * high * sweeps)


@dataclass(frozen=True, eq=False)
class Tangents:
    process: Process
    total: Channel
    horizon: int | None
    neutral: Table  # the best mean, whose choices a policy takes once the discount has made risk negligible

    def best_evar(self, tail: float, floor: float, bracket: Bracket) -> tuple[list[Rule], float]:
        """A policy, and a bound on the EVaR of any other."""
        radius, mean = -math.log(tail), float(self.total.start @ self.neutral.value(0))
        value = remainder(self.total, 0, self.horizon)[1]
        head: Sequence[Offsets] = ()
        if not radius or value <= mean:
            return self.neutral.rules(self.process), mean
        intervals = [(mean, 0.0, (value - mean) / radius)]  # beyond it, mean + z · radius passes the worst case
        with suppress(StoppedError):
            for _ in range(_MOST_PASSES // 2):
                bound, low, high = intervals[0]
                bracket.report(value, bound)
                if relative_gap(value, min(bound, value), floor) <= bracket.tolerance or high - low < 1e-9 * high:
                    break
                error, halves = max(bracket.tolerance * max(abs(value), floor), (value - bound) / 8) / 8, []
                for ends in ((low, (low + high) / 2), ((low + high) / 2, high)):
                    least, attained, choices = self._pass(*ends, radius, error, bracket)
                    halves.append((max(least, bound), *ends))
                    if attained < value:
                        value, head = attained, choices
                heapq.heapreplace(intervals, halves[0])
                heapq.heappush(intervals, halves[1])
        return self.neutral.rules(self.process, head), min(intervals[0][0], value)

    def _pass(
        self, low: float, high: float, radius: float, error: float, bracket: Bracket
    ) -> tuple[float, float, list[Offsets]]:
        """A lower bound for z from low to high; and the choices for its middle, with an upper bound for them."""
        process, total, middle = self.process, self.total, (low + high) / 2
        stages, risk = self._head(middle, error)
        limits.require("stage_states", stages * process.size, "The head of the run × states")
        lines = np.repeat(self.neutral.value(stages)[:, None], 3, axis=1)
        arrays, head = (process.outcome_start, process.next_state, process.probability, total.step), []
        for stage in reversed(range(stages)):
            bracket.carry_on()
            choices, money, following = process.choices(stage), total.discount**stage, total.discount * lines
            lines, best = np.empty(lines.shape), np.empty(process.size, np.int64)
            kernel = partial(back_up_lines, choices, *arrays, following, middle / money, (high - middle) / money)
            work = 4 * (process.outcome_start[choices[-1]] - process.outcome_start[choices[0]])
            spread(partial(kernel, lines=lines, best=best), 0, process.size, work)
            head.append(best)
        first = first_lines(lines, total.start, low, high)
        return least_evar(first, low, high, radius, stages), first[ATTAINED] + risk + middle * radius, head[::-1]

    def _head(self, middle: float, error: float) -> tuple[int, float]:
        """The first stage after which risk adds at most `error` to the mean, by Hoeffding's lemma; and that risk."""

        def risk(stage: int) -> float:
            if stage == self.horizon:
                return 0.0
            low, high = remainder(self.total, stage, self.horizon)
            return (high - low) * min((high - low) / middle / 8, 1) + self.neutral.error * self.total.discount**stage

        last = stages_that_count(self.total, self.horizon)
        stage = next((stage for stage in range(1, last) if risk(stage) <= error), last)
        return stage, risk(stage)


def is_plain(problem: Problem) -> bool:
    """Whether `solve_plain` covers this problem of EVaR."""
    return not problem.constraints and fades(problem, problem.terms[0])


def solve_plain(problem: Problem, bracket: Bracket) -> Answer:
    (term,), reduction = problem.terms, problem.reduction
    process, total = reduction.process, turned_total(problem, term)
    tangents = Tangents(process, total, problem.stages, optimum(process, total, problem.stages, bracket))
    rules, bound = tangents.best_evar(term.tail, reduction.floor(problem.objective), bracket)
    return Answer(MarkovPolicy.of(reduction, rules), bound, "The bound covers every aversion, and the worst case.")
