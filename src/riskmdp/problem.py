"""What is wanted of a model."""

import math
import sys
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import ClassVar, Literal

import numpy as np

from riskmdp import limits
from riskmdp.criteria import Constraint, Criterion, Term
from riskmdp.criteria.program import Program
from riskmdp.criteria.reduction import Reduction
from riskmdp.criteria.signals import Signal
from riskmdp.criteria.steps import judged_whole, step_values
from riskmdp.criteria.term import discount_factor
from riskmdp.errors import ProblemError, RowError, UnsupportedError
from riskmdp.measures.measure import finite
from riskmdp.measures.shortfall import Shortfall
from riskmdp.model import Model
from riskmdp.model.arguments import StateReader
from riskmdp.model.assembly import dead_end_fault
from riskmdp.model.rows import Start
from riskmdp.text import count, near_miss, quote


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective, constraints and a horizon on a model. It is immutable, and checked when built.

    Give one of `minimize` and `maximize`, and any limits in `subject_to`. `horizon` is the number of decisions,
    "infinite" or "average". `discount` applies once for each decision, or `discount_rate` per unit of time.
    `initial` is a state, or their chances as a dict, a Series or a vector. `absorbing` gives the states where the
    process stays and stops earning, as labels or a boolean mask.

    ``Problem(model, minimize=Cost("cost").cvar(tail=0.05), horizon=12, initial="new")`` is an example, and
    ``dataclasses.replace(problem, horizon=50)`` makes a changed copy.

    `model` is the `Model` that the problem is about.

    >>> problem = rm.Problem(rm.examples.queue().model, minimize=rm.Cost("full").mean(), horizon=12, initial=0)
    """

    model: Model
    _: KW_ONLY
    minimize: Criterion | None = None
    maximize: Criterion | None = None
    subject_to: Iterable[Constraint] | Constraint = ()
    horizon: int | Literal["infinite", "average"] = field(default=None)  # type: ignore[arg-type]  # required
    discount: float = 1.0
    initial: Start | None = None
    absorbing: Iterable[Hashable] | Hashable = ()
    discount_rate: float = 0.0
    _readings: ClassVar[tuple[str, ...]] = ()  # each problem's own notes on how its arguments were read

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ProblemError(f"A problem needs a Model, not {quote(self.model)}. Read a file with read_model.")
        listed = isinstance(self.subject_to, Iterable)
        frozen = {
            "subject_to": tuple(self.subject_to) if listed else (self.subject_to,),  # type: ignore[arg-type]
            "horizon": checked_horizon(self.horizon),
            "discount": discount_factor(self.discount),
            "discount_rate": checked_rate(self.discount_rate),
        }
        for name, value in frozen.items():
            object.__setattr__(self, name, value)
        self._check_criteria()
        self._read_states()
        check_discounts(self.terms, self.horizon, self.discount, self.discount_rate)
        if self.discount_rate and self.model.duration is None:
            raise ProblemError(
                f"discount_rate discounts by time, and {self.model.source} has neither durations nor rates. "
                f"If every step takes one unit of time, use discount={math.exp(-self.discount_rate):.10g}."
            )
        whole = [column for term in self.terms for column in judged_whole(term)]
        object.__setattr__(
            self, "model", self.model.spelled_out if self.discount_rate else self.model.with_drawn(whole)
        )
        self._check_names()
        self._check_stages()
        self._check_forbidden()

    @property
    def objective(self) -> Criterion:
        """The criterion to minimise or maximise."""
        objective = self.minimize if self.maximize is None else self.maximize
        assert objective is not None
        return objective

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        assert isinstance(self.subject_to, tuple)
        return self.subject_to

    def __repr__(self) -> str:
        verb = "minimize" if self.sign > 0 else "maximize"
        constraints = count(len(self.constraints), "constraint")
        return f"<Problem: {verb} {self.objective}; {constraints}; horizon {self.horizon}>"

    # What follows serves the rest of the package, and is not part of the public interface.

    @property
    def sign(self) -> int:
        """+1 to minimise, −1 to maximise."""
        return 1 if self.maximize is None else -1

    @property
    def ends(self) -> tuple[Hashable, ...]:
        """The states and named sets that `absorbing` gives."""
        assert isinstance(self.absorbing, tuple)
        return self.absorbing

    @property
    def stages(self) -> int | None:
        """The number of decisions, or None if they never end."""
        return self.horizon if isinstance(self.horizon, int) else None

    @property
    def criteria(self) -> list[tuple[Criterion, int]]:
        """The objective, then each constraint, with the sign that makes less of it better."""
        return [(self.objective, self.sign), *((each.criterion, each.sign) for each in self.constraints)]

    @property
    def terms(self) -> list[Term]:
        return [term for criterion, _ in self.criteria for term in criterion.terms]

    @property
    def has_tail_measure(self) -> bool:
        return any(term.measure.is_tail for term in self.terms)

    @property
    def has_program(self) -> bool:
        """Whether it reduces to channels, for the methods that take a `program`."""
        return self.horizon != "average" and not self.has_tail_measure and not self.is_blend

    @property
    def is_blend(self) -> bool:
        """Whether it takes the method for blends of measures, since it has one of these:

        a weight on a measure that is not an expectation; a chance, a variance or a utility; two tail measures; or
        CVaR or VaR beside anything but means.
        """
        others = [term.measure for term in self.terms if not term.is_additive]
        return (
            not all(criterion.is_plain for criterion, _ in self.criteria)
            or not all(measure.has_channel or measure.is_tail for measure in others)
            or sum(measure.is_tail for measure in others) > 1
            or (len(others) > 1 and any(measure.needs_memory for measure in others))
        )

    @property
    def default_policy(self) -> Literal["markov", "history"]:
        return "history" if self.is_blend or any(term.measure.needs_memory for term in self.terms) else "markov"

    @property
    def default_tolerance(self) -> float:
        combined = len(self.terms) > 1 and not all(term.is_additive for term in self.terms)
        return 1e-4 if combined or self.has_tail_measure or self.is_blend else 1e-6

    @property
    def starts_uniformly(self) -> bool:
        """Whether some term was given no start at all."""
        return self.reduction.initial is None and any(term.initial is None for term in self.terms)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or changed in the input."""
        uniform = "No start was given, so the value is that of a uniform start."
        by_decision = (
            "The discount applies once for each decision, however long its step takes. To discount by time, "
            "use discount_rate, which covers means over an infinite horizon."
        )
        timed = self.model.duration is not None and any(term.discount_under(self.discount) < 1 for term in self.terms)
        overflows = tuple(
            f"{term}: some steps are too large for a double, so the value of a policy that takes one is understated."
            for term in self.capped_terms
        )
        return (
            self.model.notes + self._readings + overflows + (uniform,) * self.starts_uniformly + (by_decision,) * timed
        )

    @cached_property
    def capped_terms(self) -> list[Term]:
        """Those in which the largest double stands for some larger step, such as the square of 1e200."""
        squaring = (x for x in self.terms if x.weight and isinstance(x.measure, Shortfall) and x.measure.power > 1)
        return [term for term in squaring if step_values(self.model, term).max() == sys.float_info.max]

    def with_objective(self, objective: Criterion, sign: int, constraints: Iterable[Constraint] = ()) -> "Problem":
        """On the same process: minimise `objective` if `sign` is positive, else maximise it, under these limits."""
        minimize, maximize = (objective, None) if sign > 0 else (None, objective)
        return replace(self, minimize=minimize, maximize=maximize, subject_to=constraints)

    @property
    def spelled_out(self) -> "Problem":
        """The same problem on a plain process, for code that takes each outcome to belong to one choice.

        Its states, actions and labels are the same, so a policy for it is a policy for this one.
        """
        return self._plain if self.model.process.sharing else self

    @cached_property
    def _plain(self) -> "Problem":
        return replace(self, model=self.model.spelled_out)

    @cached_property
    def reduction(self) -> Reduction:
        model = self.model
        absorbing = model.absorbing_with(self.ends)
        initial = model.initial if self.initial is None else self.initial
        return Reduction(model, absorbing, self.discount, initial, self.stages or 0, self.discount_rate)

    @cached_property
    def program(self) -> Program:
        """The problem as channels. It must have totals, finite or infinite, and only measures that reduce."""
        assert self.horizon != "average"
        assert all(term.measure.has_channel for term in self.terms)
        objective, *constraints = (self.reduction.goal(criterion, sign) for criterion, sign in self.criteria)
        levels = tuple(each.sign * each.limit for each in self.constraints)
        return Program(
            (self.reduction.by_decision or self.reduction).process, self.stages, objective, tuple(constraints), levels
        )

    def _read_states(self) -> None:
        """Put labels in place of masks, vectors and Series."""
        reader = StateReader(self.model.states)
        read = {
            "initial": reader.start(self.initial),
            "absorbing": reader.subset(self.absorbing, "absorbing", prefer_one=True),
            "minimize" if self.sign > 0 else "maximize": self.objective.read_by(reader),
            "subject_to": tuple(replace(each, criterion=each.criterion.read_by(reader)) for each in self.constraints),
            "_readings": tuple(dict.fromkeys(reader.notes)),
        }
        for name, value in read.items():
            object.__setattr__(self, name, value)

    def _check_criteria(self) -> None:
        if (self.minimize is None) == (self.maximize is None):
            raise ProblemError("Give exactly one of minimize and maximize.")
        if not isinstance(self.objective, Criterion):
            example = f"{self.objective!r}.mean()" if isinstance(self.objective, Signal) else "Cost('cost').mean()"
            raise ProblemError(f"The objective must be a measure, such as {example}, not {quote(self.objective)}.")
        for constraint in self.constraints:
            if not isinstance(constraint, Constraint):
                raise ProblemError(f"subject_to takes `criterion <= limit` or `>= limit`, not {quote(constraint)}.")
        for criterion, sign in self.criteria:
            criterion.check_direction(sign)
            if self.horizon == "average" and not criterion.is_plain:
                raise ProblemError(
                    f"{criterion}: in a long-run average, only mean, downside and semivariance take weights and add up."
                )

    def _check_forbidden(self) -> None:
        """The model took an infinite amount to be infinitely bad, before it could know which way is bad."""
        for criterion, sign in self.criteria:
            for term, column in ((each, name) for each in criterion.terms for name in each.columns):
                amount = self.model.forbidding.get(self.model.heading(column))
                if amount and sign * term.weight * term.measure.trend * amount < 0:
                    raise ProblemError(
                        f"{self.model.source} leaves out the actions where {quote(column)} is {amount}, as infinitely "
                        f"bad, but for {criterion} that is infinitely good. To forbid them, write {-amount} or delete "
                        "their rows. To allow them, give a finite amount."
                    )

    def _check_names(self) -> None:
        model, reduction = self.model, self.reduction
        for state in model.dead_ends:
            if not reduction.absorbing[state]:
                raise RowError(dead_end_fault(model.states, model.dead_ends, state))
        for term in self.terms:
            for column in term.columns:
                model.amounts(column)
            reduction.terminal(term)
            reduction.visited(term)
            reduction.start(term)
        if self.starts_uniformly and not self._same_from_every_start():
            raise ProblemError(
                "The best policy for this problem depends on where it starts. Give `initial`: a state, or a "
                "probability for each of several."
            )

    def _same_from_every_start(self) -> bool:
        terms = self.objective.terms
        if self.constraints or any(term.initial is not None for term in terms):
            return False
        return all(term.is_additive for term in terms) or (len(terms) == 1 and not terms[0].measure.start_matters)

    def _check_stages(self) -> None:
        """Every state that can be reached before the horizon needs rows for that stage."""
        model, process = self.model, self.model.process
        if self.stages is not None:
            limits.require("stages", self.stages, "The horizon")
            limits.require("stage_states", self.stages * process.size, "Horizon × states")
        if not len(process.stages):
            return
        going = ~self.reduction.absorbing
        stages = range(min(self.stages or process.settled + 1, process.settled + 1))
        examples = {process.block(stage): stage for stage in stages}.values()
        if all(np.diff(process.choices(stage))[going].all() for stage in examples):
            return
        reached = sum(self.reduction.start(term) for term in self.terms)[: process.size] > 0  # type: ignore[index]
        seen = np.zeros(process.size, bool)
        stage = 0
        while reached.any() and stage != self.stages:
            stuck = reached & going & (np.diff(process.choices(stage)) == 0)
            if stuck.any():
                raise ProblemError(
                    f"{model.source} has no rows for state {quote(model.states[int(stuck.argmax())])} "
                    f"at stage {stage}, where it can be reached. Add them, shorten the horizon, or name the state "
                    "in `absorbing`."
                )
            if stage >= process.settled:
                seen |= reached
            reached = process.reached_next(stage, reached & going) & ~seen
            stage += 1


def checked_rate(given: object) -> float:
    rate = 0.0 if given is None else finite(given, "discount_rate")
    if rate < 0:
        raise ProblemError(f"discount_rate must be 0 or more, not {rate:g}. For 5% a unit of time, it is 0.05.")
    return rate


def check_discounts(terms: Sequence[Term], horizon: int | str, discount: float, rate: float) -> None:
    """Refuse a discount, by decision or by time, where it has no meaning or is not covered."""
    for term in terms:
        own = discount if term.discount is None else term.discount
        if horizon == "average" and (own != 1 or rate or term.terminal):
            raise ProblemError(f"{term}: a long-run average has neither a discount nor a terminal value.")
        if rate and (discount != 1 or term.discount is not None):
            raise ProblemError(
                "Give discount, which is for each decision, or discount_rate, which is by time; not both."
            )
        if rate and (horizon != "infinite" or not term.is_additive):
            raise UnsupportedError(
                f"discount_rate covers means over horizon='infinite', and not {term} with horizon {horizon}. "
                "`discount`, which applies once for each decision, covers every measure."
            )
        if rate and term.measure.judges_steps and (term.per_time or vars(term.measure)["per"] == "time"):
            raise UnsupportedError(
                f"{term} judges a whole step by its length, and discount_rate gives each moment of it another weight. "
                "With discount_rate, a downside or a semivariance takes a lump sum and a target per step."
            )


def checked_horizon(horizon: object) -> int | str:
    if isinstance(horizon, str) and horizon in ("infinite", "average"):
        return horizon
    if isinstance(horizon, Integral) and not isinstance(horizon, bool) and int(horizon) > 0:
        return int(horizon)
    hint = near_miss(horizon, ["infinite", "average"], 0.5)
    given = "it is missing." if horizon is None else f"not {quote(horizon)}.{hint}"
    raise ProblemError(f"horizon must be a whole number of decisions from 1, 'infinite' or 'average'; {given}")
