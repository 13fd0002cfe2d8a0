"""From a problem's criteria to equations."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from riskmdp.arrays import Floats, Offsets, owners
from riskmdp.channels import Channel, fold
from riskmdp.criteria import Criterion, Term
from riskmdp.criteria.steps import lump_and_rate
from riskmdp.dp.long_run.equations import EntropicEquation, MeanEquation, accrued_equivalent
from riskmdp.errors import ModelError
from riskmdp.evaluation.long_run.settled import Settled
from riskmdp.kernels.backup import Laws, over_laws
from riskmdp.model import Process
from riskmdp.model.graph import Graph, cycle
from riskmdp.numerics.tolerances import saturated
from riskmdp.problem import Problem
from riskmdp.text import quote

_MOST_NAMED = 6


def without_rate(criterion: Criterion) -> Term | None:
    """The first term that has no meaning per unit of time."""
    return next((term for term in criterion.terms if not term.measure.has_rate), None)


def is_mean(criterion: Criterion) -> bool:
    return all(term.is_additive for term in criterion.terms)


@dataclass(frozen=True, eq=False)
class Rates:
    """Arrays are by outcome of the problem's process. Once absorbed, time passes and nothing is earned."""

    problem: Problem

    @property
    def process(self) -> Process:
        return self.problem.reduction.process

    @cached_property
    def graph(self) -> Graph:
        return Graph.of(self.process)

    @cached_property
    def duration(self) -> Floats:
        given = self.problem.model.duration
        return np.ones(len(self.process.next_state)) if given is None else self.process.lift(given, 1.0)

    @cached_property
    def shape(self) -> Floats:
        given = self.problem.model.shape
        return np.full(len(self.process.next_state), np.inf) if given is None else self.process.lift(given, np.inf)

    @cached_property
    def lead(self) -> Floats:
        """By state, how far to set the clock back so that instant steps take some time, borrowed from the others.

        The loans cancel along a path, so no rate changes. A cycle has nothing to borrow, and is refused.
        """
        process, lead = self.process, np.zeros(self.process.size)
        if self.problem.model.duration is None or self.duration.all():
            return lead
        first = process.outcome_start[process.choices(process.settled)[0]]
        instant = first + np.flatnonzero(self.duration[first:] == 0)
        source, target = self.problem.reduction.source[instant], process.next_state[instant]
        if found := cycle(process.size, source, target):
            raise ModelError(self._refusal(instant[found]))
        while (short := lead[source] <= lead[target]).any():
            np.maximum.at(lead, source[short], lead[target[short]] + 1)
        share = 1 / 64 if np.isfinite(self.shape).any() else 1 / 2  # caution shortens a random time
        return lead * share * float(self.duration[self.duration > 0].min()) / max(lead.max(), 1)

    @cached_property
    def shift(self) -> Floats:
        """The time that each outcome borrows."""
        if not self.lead.any():
            return np.zeros(len(self.duration))
        return self.lead[self.problem.reduction.source] - self.lead[self.process.next_state]

    def resolution(self, criterion: Criterion) -> float:
        """The rate that the work treats as zero. The floor is of one step's signal, which a long step spreads thin."""
        duration = self.problem.model.duration
        return self.problem.reduction.floor(criterion) / (1.0 if duration is None else float(duration.max(initial=1)))

    def step(self, criterion: Criterion, sign: int = 1, settled: Settled | None = None) -> Floats:
        """What each outcome adds to `sign` × criterion, on average over its time; or each edge of a chain."""
        total = self._total(criterion, sign)
        if settled is None:
            return total.step
        return total.drawn[settled.outcome] + (0.0 if total.sure is None else total.sure[settled.choice])

    def mean(self, criterion: Criterion, sign: int = 1, settled: Settled | None = None) -> MeanEquation:
        """For `sign` × criterion, on the problem's graph or on a chain."""
        graph, kept = (self.graph, slice(None)) if settled is None else (settled.graph, settled.outcome)
        if settled is None:
            total = self._total(criterion, sign)
            cost = graph.mean(total.drawn) if total.sure is None else total.sure + graph.mean(total.drawn)
        else:
            cost = graph.mean(self.step(criterion, sign, settled))
        cost, untimed = saturated(np.positive, cost), self.problem.model.duration is None
        return MeanEquation(
            graph, cost, np.ones(len(cost)) if untimed else graph.mean((self.duration + self.shift)[kept])
        )

    def entropic(self, term: Term, sign: int, settled: Settled | None = None) -> EntropicEquation:
        """Likewise, for `sign` × the term."""
        graph, kept = (self.graph, slice(None)) if settled is None else (settled.graph, settled.outcome)
        turn, aversion = term.side * int(np.sign(term.aversion)), sign * term.side * term.aversion
        lump, rate = np.zeros(len(graph.target)), turn * self.accruing(term)[kept]
        if term.column is not None:
            lump = self.step(Criterion((replace(term.mean, per_time=None, weight=1.0),)), turn, settled)
        if self.problem.model.duration is None:
            return EntropicEquation(graph, aversion, lump + rate, np.empty((0, 4)))
        timing = np.column_stack([rate, self.duration[kept], self.shape[kept], self.shift[kept]])
        return EntropicEquation(graph, aversion, lump, timing)

    def accruing(self, term: Term) -> Floats:
        """What the term's signal adds for each unit of time."""
        if term.per_time is None:
            return np.zeros(len(self.process.next_state))
        return self.process.lift(self.problem.model.column(term.per_time))

    def discrepancies(self, criterion: Criterion, gain: Floats, values: Floats) -> Floats:
        """By choice, the criterion of one step less gain × time, plus the change in value. `gain` is by outcome."""
        process, term = self.process, criterion.terms[0]
        change = values[process.next_state] - values[self.problem.reduction.source]
        if is_mean(criterion):
            return self.graph.mean(self.step(criterion) - gain * self.duration + change)
        lump, rate = map(process.lift, lump_and_rate(self.problem.model, term))
        aversion = term.side * term.aversion
        step = lump + change + accrued_equivalent(rate - gain, self.duration, self.shape, aversion)
        laws = Laws(process.outcome_start, process.next_state, process.probability)
        found = over_laws(laws, step, np.zeros(process.size), aversion)
        endless = np.logical_or.reduceat(np.isinf(step), process.outcome_start[:-1])
        return np.where(endless, np.copysign(np.inf, aversion), found)

    def _total(self, criterion: Criterion, sign: int) -> Channel:
        totals = [self.problem.reduction.total(x if x.is_additive else x.mean) for x in criterion.terms]
        return fold(totals, [sign * term.weight for term in criterion.terms])

    def _refusal(self, cycle: Offsets) -> str:
        model, process = self.problem.model, self.process
        choice = owners(process.outcome_start)[cycle]
        steps = [
            f"state {quote(model.states[process.owner[each]])}, action {quote(model.actions[process.action[each]])}, "
            f"to {quote(model.states[process.next_state[outcome]])}"
            for each, outcome in zip(choice[:_MOST_NAMED], cycle, strict=False)
        ]
        return (
            f"In {model.source}, 'duration' is 0 around a whole cycle, so there is no rate per unit of time: "
            f"{'; '.join(steps)}{'; …' * (len(cycle) > _MOST_NAMED)}. Give one of these rows a positive duration."
        )
