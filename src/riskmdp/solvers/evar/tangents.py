"""Bounds on a whole interval of z from passes of `kernels.tangents`. Their error falls as the square of its width."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats, Offsets
from riskmdp.dp.backup import Backup
from riskmdp.dp.infinite.optimum import optimum
from riskmdp.dp.infinite.totals import with_headroom
from riskmdp.dp.iteration import last, value_iteration
from riskmdp.dp.remainder import stages_to_fade
from riskmdp.evaluation.tails import turned_total
from riskmdp.kernels.backup import over
from riskmdp.kernels.compiling import spread
from riskmdp.kernels.tangents import ATTAINED, HIGH_END, LOW_END, StageCosts, lines_of_states, tangents_of_laws
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import EPSILON
from riskmdp.reductions.truncation import rules_taking
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.evar.search import AversionOracle, Subject
from riskmdp.solvers.method import Answer

_MOST_SWEEPS, _WORK = 5_000, 1e8  # for one interval, until absorbed; the work is in outcomes visited
_LARGEST = 1e304  # a z or a value that the kernels can add to another


class LineBackup:
    """The total of an EVaR, in a `unit` of money that cannot overflow, and passes over it."""

    def __init__(self, subject: Subject) -> None:
        self.process, self.radius = subject.problem.reduction.process, subject.radius
        self.total, self.unit = with_headroom(turned_total(subject.problem, subject.term))
        self._repeating = self._costs(self.process.settled)

    def costs(self, stage: int) -> StageCosts:
        return self._repeating if stage >= self.process.settled else self._costs(stage)

    def back_up(self, costs: StageCosts, following: Floats, low: float, high: float) -> tuple[Floats, Offsets]:
        """Each state's line, and its best choice among the stage's."""
        states, laws, middle = len(costs.choice_start) - 1, len(costs.law_start) - 1, (low + high) / 2
        tangents, lines, best = np.empty((laws, 2)), np.empty((states, 3)), np.empty(states, np.int64)
        spread(
            partial(tangents_of_laws, costs, following, middle, high - middle, tangents), 0, laws, 4 * len(costs.drawn)
        )
        work = len(costs.law) + 4 * len(costs.drawn) * states / laws
        spread(partial(lines_of_states, costs, following, middle, tangents, lines, best), 0, states, work)
        return lines, best

    def evar(self, lines: Floats, low: float, high: float, passes: int) -> tuple[float, float]:
        """From the lines of the first states: a bound on the interval, and what their choices attain.

        The draw of the first state is one more step. Each logarithm may have been rounded by z × EPSILON.
        """
        states = np.flatnonzero(self.total.start).astype(np.int32)
        one = np.arange(2), np.zeros(1, np.int32), np.zeros(1), np.array([0, len(states)])
        draw = StageCosts(*one, states, self.total.start[states], np.zeros(len(states)))
        (line,), radius = self.back_up(draw, lines, low, high)[0].tolist(), self.radius
        least, rounding = min(line[LOW_END] + low * radius, line[HIGH_END] + high * radius), 2 * EPSILON * high
        rounding *= passes + 1 + radius
        return self.unit * (least - rounding), self.unit * (line[ATTAINED] + (low + high) / 2 * radius + rounding)

    def _costs(self, stage: int) -> StageCosts:
        now, (sure, drawn) = self.process.at(stage), self.total.amounts(self.process, stage)
        return StageCosts(now.choice_start, now.law, sure, now.law_start, now.next_state, now.probability, drawn)


class Tangents(AversionOracle):
    """Where a horizon or a discount ends the total, and nothing is constrained.

    Once the discount has made risk negligible, a policy takes the choices that are best for the mean, and the best
    mean is a bound by Jensen's inequality.
    """

    def __init__(self, subject: Subject, bracket: Bracket) -> None:
        super().__init__(subject, bracket)
        self._lines, self._horizon = LineBackup(subject), subject.problem.stages
        process, total = self._lines.process, self._lines.total
        if self._horizon is None:
            found = optimum(process, total, should_stop=bracket.should_stop)
            best, own = (each.times(found.recursion.unit) for each in (found.tail.best, found.tail.own))
            self._mean, self._neutral = found.bound, found.choices
            self._means, self._doubt = [best.lower], own.upper - best.lower
        else:
            self._means, self._neutral, self._doubt = [total.terminal_at(self._horizon)], [], np.zeros(process.size)
            for values, choices in Backup(process, total).backward(self._horizon):
                bracket.carry_on()
                self._means.append(values)
                self._neutral.append(choices)
            self._means, self._neutral = self._means[::-1], self._neutral[::-1]
            self._mean = over(self._means[0], total.start, 0.0)
        self._mean *= self._lines.unit
        doubt = self._doubt.max() if process.settled else total.start @ self._doubt
        premium = self._span * math.sqrt(subject.radius / 2)  # by Hoeffding's lemma, at the best z
        self._offer(self._mean + self._lines.unit * (float(doubt) + premium), [])

    def bound(self, low: float, high: float) -> float:
        if high == math.inf:
            return self._mean + low * self.subject.radius
        bracket, passes, early = self.bracket, self._lines, []
        value = min(bracket.value, self._mean + 2 * high * self.subject.radius)  # the first guarantee may be vast
        error = max(bracket.tolerance * max(abs(value), bracket.floor), (value - bracket.bound) / 8) / 8
        low, high, discount = low / passes.unit, high / passes.unit, passes.total.discount
        stages, risk = self._cut((low + high) / 2, error / passes.unit)
        lines = np.repeat(self._means[min(stages, len(self._means) - 1)][:, None], 3, axis=1)
        lines[:, ATTAINED] += self._doubt
        for stage in reversed(range(stages)):
            bracket.carry_on()
            money = discount**stage or 1.0  # nothing counts after a discount of 0
            lines, best = passes.back_up(passes.costs(stage), discount * lines, low / money, high / money)
            early.append(best)
        least, attained = passes.evar(lines, low, high, stages)
        self._offer(attained + passes.unit * risk, early[::-1])
        return least

    def _offer(self, value: float, early: Sequence[Offsets]) -> None:
        if self.bracket.incumbent is None or value < self.bracket.value:
            rest = self._neutral[len(early) :] or self._neutral[-1:] * (self._horizon is None)
            process = self._lines.process
            early = [process.choices(stage)[0] + choices for stage, choices in enumerate(early)]
            rules = rules_taking(process, [*early, *rest])
            self.bracket.offer(value, Answer(rules, guarantees=[value]))

    def _cut(self, z: float, error: float) -> tuple[int, float]:
        """The first stage after which risk adds at most `error` to the mean, by Hoeffding's lemma; and that risk."""
        process, discount, horizon = self._lines.process, self._lines.total.discount, self._horizon
        if horizon is not None and discount == 1:
            return horizon, 0.0
        first = 1 if horizon else max(process.settled, 1)
        most = horizon or max(first, min(limits.stages, limits.stage_states // process.size))
        widest, stage = max(error, math.sqrt(8 * z) * math.sqrt(error), 2 * z / _LARGEST * self._span), first
        if self._span > widest:
            stage = min(max(stages_to_fade(self._span, widest, discount), first), most)
        span = discount**stage * self._span * (stage != horizon)
        return stage, span * min(span / z / 8, 1)

    @cached_property
    def _span(self) -> float:
        """Of the totals from any stage on under the best choices for the mean, in the money of that stage."""
        total, process, ends = self._lines.total, self._lines.process, []
        for stages in (list(group) for _, group in groupby(range(len(self._neutral)), process.block)):
            costs, taken = self._lines.costs(stages[0]), np.zeros(np.ptp(process.choices(stages[0])), bool)
            for stage in stages:
                taken[self._neutral[stage] - process.choices(stage)[0]] = True
            for extreme in (np.minimum, np.maximum):
                by_law = extreme.reduceat(costs.drawn, costs.law_start[:-1])
                ends.append(float(extreme.reduce(costs.sure[taken] + by_law[costs.law[taken]])))
        annuity = min(self._horizon or math.inf, 1 / (1 - total.discount) if total.discount < 1 else math.inf)
        return (max(ends) - min(ends)) * annuity + float(np.ptp(total.terminal)) * bool(self._horizon)


class TangentsUntilAbsorbed:
    """The best means lie below the entropic optima at every z. Those optima satisfy the Bellman equation, so each
    further sweep from below gives a true bound.

    A loop that earns nothing would hold its states at their first values. It is taken as one state, which may stop.
    """

    def __init__(self, subject: Subject, bracket: Bracket) -> None:
        plain = subject._replace(problem=subject.problem.spelled_out)  # as `optimum` needs it, without a discount
        self._lines, self._bracket = LineBackup(plain), bracket
        process, total = self._lines.process, self._lines.total
        self._means = np.minimum(optimum(process, total, should_stop=bracket.should_stop).lower, _LARGEST)
        graph, costs = Graph.of(process), self._lines.costs(process.settled)
        idles, self._group = graph.end_components(~graph.having(costs.drawn != 0) & (costs.sure == 0))
        self._costs = costs._replace(sure=np.where(idles, np.inf, costs.sure))
        self._stopping = np.where(graph.owning(idles), total.terminal, np.inf)[:, None]

    def bound(self, low: float, high: float) -> float:
        passes, bracket, sweeps = self._lines, self._bracket, 0
        if passes.process.settled or not (self._means > -np.inf).all():
            return -math.inf
        low, high = low / passes.unit, high / passes.unit

        def sweep(following: Floats) -> tuple[Floats, Floats]:
            nonlocal sweeps
            lines, shared = passes.back_up(self._costs, following, low, high)[0], np.full(following.shape, _LARGEST)
            np.fmin.at(shared, self._group, np.minimum(lines, self._stopping))
            sweeps += 1
            return following, shared[self._group]

        def advance(pair: tuple[Floats, Floats]) -> Floats | None:
            before, after = (each[:, :ATTAINED] for each in pair)
            return (
                pair[1] if (np.abs(after - before) > 1e-4 * bracket.tolerance * (np.abs(after) + high)).any() else None
            )

        first, most = np.repeat(self._means[:, None], 3, axis=1), min(_MOST_SWEEPS, _WORK / len(self._costs.drawn))
        lines = last(value_iteration(sweep, advance, first, most, bracket.should_stop))[1]
        return passes.evar(lines, low, high, sweeps)[0]
