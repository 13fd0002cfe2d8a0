"""What is wanted of a simulator, which has no table for a `Problem` to be checked against."""

import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from math import expm1, inf, log
from typing import Any, Literal, TypedDict

import numpy as np

from riskmdp import limits
from riskmdp.criteria import Constraint, Criterion, Term
from riskmdp.criteria.term import discount_factor
from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.measures.measure import Steps
from riskmdp.model import Model
from riskmdp.model.arguments import StateReader
from riskmdp.model.simulators import Step, is_simulator
from riskmdp.problem import Problem, check_discounts, checked_horizon, checked_rate
from riskmdp.text import quote, suggestion


class Wanted(TypedDict, total=False):
    """The keywords of a `Problem`, for a source that is not one."""

    minimize: Criterion
    maximize: Criterion
    subject_to: list[Constraint]
    horizon: int | Literal["infinite", "average"]
    discount: float
    discount_rate: float
    initial: Any
    absorbing: Any


@dataclass(frozen=True)
class Aim:
    criteria: tuple[Criterion, ...]  # the objective, then those of the constraints
    sign: int  # +1 to minimise
    horizon: int | str
    discount: float
    discount_rate: float

    @property
    def terms(self) -> list[Term]:
        return [term for criterion in self.criteria for term in criterion.terms]

    @property
    def columns(self) -> set[str]:
        return {column for term in self.terms for column in term.columns}

    @property
    def stages(self) -> int | None:
        return self.horizon if isinstance(self.horizon, int) else None


def posed(source: Any, wanted: Mapping[str, Any]) -> tuple[Any, Aim]:
    """A `Problem` or a simulator, and what is wanted of it."""
    for key in wanted:
        if key not in Wanted.__annotations__:
            raise ProblemError(f"There is no setting {quote(key)}.{suggestion(key, Wanted.__annotations__)}")
        if isinstance(source, Problem):
            raise ProblemError(f"The problem has its own {quote(key)}. Change it with dataclasses.replace.")
    if isinstance(source, Model):
        source = Problem(source, **wanted)
    if isinstance(source, Problem):
        criteria = tuple(each for each, _ in source.criteria)
        return source, Aim(criteria, source.sign, source.horizon, source.discount, source.discount_rate)
    if not is_simulator(source):
        raise ProblemError(
            f"{quote(source)} is not a Problem, a Model, a Gymnasium environment, or a simulator with the methods "
            "reset, actions and step."
        )
    return source, _of_simulator(wanted)


def _of_simulator(wanted: Mapping[str, Any]) -> Aim:
    objectives = [wanted[key] for key in ("minimize", "maximize") if wanted.get(key) is not None]
    if len(objectives) != 1 or not isinstance(objectives[0], Criterion):
        raise ProblemError("Give exactly one of minimize and maximize, as in maximize=Reward('reward').mean().")
    constraints = wanted.get("subject_to", ())
    constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if not all(isinstance(each, Constraint) for each in constraints):
        raise ProblemError("subject_to takes `criterion <= limit` or `>= limit`.")
    aim = Aim(
        tuple(each.read_by(StateReader(None)) for each in (objectives[0], *(x.criterion for x in constraints))),
        1 if wanted.get("maximize") is None else -1,
        checked_horizon(wanted.get("horizon")),
        discount_factor(wanted.get("discount", 1.0)),
        checked_rate(wanted.get("discount_rate")),
    )
    limits.require("stages", aim.stages or 0, "The horizon")
    if wanted.keys() & {"initial", "absorbing"} or any(term.initial is not None for term in aim.terms):
        raise UnsupportedError("A simulator says itself where a run starts and ends: leave out initial and absorbing.")
    for criterion in aim.criteria:
        if aim.horizon == "average" and not criterion.is_plain:
            raise ProblemError(f"{criterion} has no long-run rate. Give a finite or an infinite horizon.")
    check_discounts(aim.terms, aim.horizon, aim.discount, aim.discount_rate)
    return aim


def step_function(term: Term, rate: float = 0.0) -> Callable[[Step], float]:
    """What a simulator's step adds to the term's total, as `Tally` defines that, at this discount rate."""
    column, per_time, inside = term.column, term.per_time, {str(state) for state in term.states}

    def amount(step: Step) -> float:
        lump = 0.0 if column is None else step.signals[column]
        span = -expm1(-rate * step.duration) / rate if rate else step.duration
        return lump if per_time is None else lump + step.signals[per_time] * span

    def judged(step: Step) -> float:
        value = float(term.measure.steps(Steps(np.array([amount(step)]), None, np.array([step.duration])))[0])
        return value if value < sys.float_info.max else inf  # the largest double stands for any larger

    def log_factor(step: Step) -> float:
        if (factor := amount(step)) < 0:
            raise ProblemError(f"The product of {quote(column)} has the factor {factor:g}; none may be negative.")
        return log(factor) if factor else -inf

    if not term.columns:
        return lambda step: str(step.next_state) in inside
    return judged if term.measure.judges_steps else log_factor if term.measure.multiplies else amount


def terminal_function(term: Term) -> Callable[[Hashable], float]:
    values = {str(state): value for state, value in (term.terminal or {}).items()}
    return lambda state: values.get(str(state), 0.0)
