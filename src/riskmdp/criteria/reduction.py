"""From terms on a model to arrays on its process."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from riskmdp.arrays import Flags, Floats, Indices, owners
from riskmdp.channels import LOG_ZERO, Channel, Goal, Part, merged
from riskmdp.criteria.criterion import Criterion
from riskmdp.criteria.discount_rate import ByDecision
from riskmdp.criteria.steps import accrues_over_random_time, lump_and_rate, step_amounts
from riskmdp.criteria.term import Term
from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.measures.measure import finite
from riskmdp.model import Model, Process
from riskmdp.model.process import NO_ACTION
from riskmdp.model.rows import Start
from riskmdp.numerics.tolerances import CHANCE_SUM, FLOOR, UNNOTICED, largest_ordinary, typical_size
from riskmdp.text import quote


@dataclass(frozen=True, eq=False)
class Reduction:
    """A model with its absorbing states, and the defaults that terms fall back on."""

    model: Model
    absorbing: Flags  # (the model's states,)
    discount: float
    initial: Start | None  # uniform if None
    stages: int  # the horizon; 0 if it has no end
    discount_rate: float = 0.0  # per unit of time
    _known_squares: dict[object, list[float]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def process(self) -> Process:
        return self.model.process.close(self.absorbing, with_sink=self.discount_rate > 0)

    @cached_property
    def by_decision(self) -> ByDecision | None:
        """Under a discount rate, the process and the discount that goals are written for."""
        return ByDecision.of(self.model, self.process, self.discount_rate) if self.discount_rate else None

    def goal(self, criterion: Criterion, sign: int) -> Goal:
        """`sign` × `criterion`, whose measures all reduce to channels."""
        if self.by_decision:
            means = [self._by_time(self.by_decision, term).scaled(sign * term.weight) for term in criterion.terms]
            return Goal(merged([*map(Part, means)]), sign, self.floor(criterion))
        parts = tuple(self._part(term, sign * term.weight) for term in criterion.terms if term.weight)
        if not parts:
            parts = (Part(self.in_states(np.zeros(self.process.size), criterion.terms[0], self.discount)),)
        return Goal(merged(parts), sign, self.floor(criterion))

    def total(self, term: Term) -> Channel:
        """The term's total, in the user's sign: of its discounted steps, its visits, or its factors' logarithms."""
        model, process = self.model, self.process
        if not term.columns:
            return self.in_states(self.visited(term).astype(float), term, 1.0)
        if term.measure.multiplies:
            return self._log_factors(term)
        if not term.is_additive and accrues_over_random_time(model, term):
            raise UnsupportedError(
                f"{term}: {quote(term.per_time)} accrues over holding times that are random. That risk is "
                "counted only by the entropic measure with horizon='average'. Here, use the mean, or fixed "
                "durations."
            )
        terminal = self.terminal(term)
        sure, drawn = step_amounts(model, term)
        sure, drawn = process.lift_sure(sure), process.lift(drawn)
        if term.terminal and process.sink is not None:
            if sure is None:
                drawn = np.where(self.exits, terminal[self.source], drawn)
            else:
                sure = np.where(process.action == NO_ACTION, terminal[process.owner], sure)
        columns = term.columns + ("duration",) * (model.duration is not None and term.per_time is not None)
        return Channel(0.0, term.discount_under(self.discount), drawn, terminal, self.start(term), columns, sure=sure)

    def in_states(self, values: Floats, term: Term, discount: float) -> Channel:
        """The total of a value for each state that the process is in, the last one too."""
        process = self.process
        if process.sharing is None:
            return Channel(0.0, discount, values[self.source], values, self.start(term))
        drawn = np.zeros(len(process.next_state))
        return Channel(0.0, discount, drawn, values, self.start(term), sure=values[process.owner])

    def terminal(self, term: Term) -> Floats:
        values = np.zeros(self.process.size)
        for state, value in (term.terminal or {}).items():
            values[self.model.locate(state, "terminal")] = value
        return values

    def visited(self, term: Term) -> Flags:
        """(states,): those that a visit looks for."""
        inside = np.zeros(self.process.size, bool)
        for state in term.states:
            inside[self.model.locate(state, "visit")] = True
        return inside

    def start(self, term: Term | None = None) -> Floats:
        """(states,): the distribution of the term's first state. A named set of states shares its chance."""
        initial = self.initial if term is None or term.initial is None else term.initial
        start = np.zeros(self.process.size)
        if initial is None:
            start[: len(self.absorbing)] = (np.diff(self.model.process.choices(0)) > 0) | self.absorbing
            if not start.any():
                raise ProblemError(f"{self.model.source} has no rows for stage 0. Stages count from 0.")
            return start / float(start.sum())
        for state, given in (initial if isinstance(initial, Mapping) else {initial: 1.0}).items():
            chance = finite(given, f"The initial probability of {quote(state)}")
            if chance < 0:
                raise ProblemError(f"The initial probability of {quote(state)} is {chance:g}; it must be 0 or more.")
            states = self.model.locate(state, "initial")
            start[states] += chance / max(len(states), 1)
        if abs(start.sum() - 1) > CHANCE_SUM + UNNOTICED:
            raise ProblemError(f"The initial probabilities sum to {start.sum():.10g}, not 1.")
        return start / float(start.sum())

    def floor(self, criterion: Criterion) -> float:
        """A millionth of the criterion's typical step: the size below which a value counts as zero.

        A term, a column or a terminal value that is far larger than the others may be a penalty, and is left out.
        """
        sizes = [term.weight * self._typical(term) for term in criterion.terms]
        ordinary = largest_ordinary([size or term.weight for size, term in zip(sizes, criterion.terms, strict=True)])
        return FLOOR * min(typical_size(sizes), ordinary, 1e300) or 1e-300

    @cached_property
    def source(self) -> Indices:
        """(outcomes,): the state that each outcome leaves."""
        return self.process.owner[owners(self.process.outcome_start)]

    @cached_property
    def exits(self) -> Flags:
        """(outcomes,): those that lead to the sink."""
        return np.asarray(self.process.next_state == self.process.sink)

    def _typical(self, term: Term) -> float:
        terminal = typical_size(list(term.terminal.values())) if term.terminal else 0.0
        steps = typical_size([*map(self.model.typical, term.columns)])
        size = term.measure.typical(min(steps, largest_ordinary([steps, terminal])) or terminal)
        return min([size, *self._squares(term)]) if term.measure.squares else size

    def _squares(self, term: Term) -> list[float]:
        """A typical squared distance in each part of the step that has one."""
        if (key := (term.measure, term.column, term.per_time)) not in self._known_squares:
            parts = (each for each in step_amounts(self.model, term) if each is not None)
            self._known_squares[key] = [*filter(None, map(term.measure.typical_of, parts))]
        return self._known_squares[key]

    def _part(self, term: Term, weight: float) -> Part:
        """`weight` × `term`, turned so that the weight is positive."""
        part = term.measure.part(self.total(term))
        return Part(part.channel if weight > 0 else -part.channel, abs(weight) * part.weight, part.link)

    def _by_time(self, by_decision: ByDecision, term: Term) -> Channel:
        """A terminal value is paid on arrival in an absorbing state, which is at the start of the step to the sink."""
        if term.measure.judges_steps:
            return by_decision.channel(self.total(term).step, 0.0, self.start(term))
        lump_sum, rate = map(self.process.lift, lump_and_rate(self.model, term))
        return by_decision.channel(
            np.where(self.exits, self.terminal(term)[self.source], lump_sum), rate, self.start(term)
        )

    def _log_factors(self, term: Term) -> Channel:
        factor = self.process.lift(self.model.column(term.columns[0]), 1.0)
        if factor.min() < 0:
            law = np.searchsorted(self.process.law_start, factor.argmin(), side="right") - 1
            laws = self.process.law_of(np.arange(len(self.process.action)))
            state = self.model.states[self.process.owner[np.argmax(laws == law)]]
            raise ProblemError(
                f"The product of {quote(term.column)} has the factor {factor.min():g} in state {quote(state)}. "
                "No factor may be negative: put a common sign in the weight."
            )
        logs = np.log(np.where(factor > 0, factor, 1.0))
        logs[factor == 0] = LOG_ZERO - self.stages * max(logs.max(), 0)  # no other factors can undo it
        terminal, sure = np.zeros(self.process.size), self.process.lift_sure(None)
        return Channel(0.0, 1.0, logs, terminal, self.start(term), term.columns, sure=sure)
