"""What is wanted of a simulator, which has no table for a `Problem` to be checked against."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from riskmdp import limits
from riskmdp.criteria import Constraint, Criterion, Term
from riskmdp.criteria.term import discount_factor
from riskmdp.errors import ProblemError, UnsupportedError
from riskmdp.model import Model
from riskmdp.model.arguments import StateReader
from riskmdp.model.simulators import is_simulator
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
class Specification:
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


def specified(source: Any, wanted: Mapping[str, Any]) -> tuple[Any, Specification]:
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
        return source, Specification(criteria, source.sign, source.horizon, source.discount, source.discount_rate)
    if not is_simulator(source):
        raise ProblemError(
            f"{quote(source)} is not a Problem, a Model, a Gymnasium environment, or a simulator with the methods "
            "reset, actions and step."
        )
    return source, _of_simulator(wanted)


def _of_simulator(wanted: Mapping[str, Any]) -> Specification:
    objectives = [wanted[key] for key in ("minimize", "maximize") if wanted.get(key) is not None]
    if len(objectives) != 1 or not isinstance(objectives[0], Criterion):
        raise ProblemError("Give exactly one of minimize and maximize, as in maximize=Reward('reward').mean().")
    constraints = wanted.get("subject_to", ())
    constraints = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if not all(isinstance(each, Constraint) for each in constraints):
        raise ProblemError("subject_to takes `criterion <= limit` or `>= limit`.")
    spec = Specification(
        tuple(each.read_by(StateReader(None)) for each in (objectives[0], *(x.criterion for x in constraints))),
        1 if wanted.get("maximize") is None else -1,
        checked_horizon(wanted.get("horizon")),
        discount_factor(wanted.get("discount", 1.0)),
        checked_rate(wanted.get("discount_rate")),
    )
    limits.require("stages", spec.stages or 0, "The horizon")
    if wanted.keys() & {"initial", "absorbing"} or any(term.initial is not None for term in spec.terms):
        raise UnsupportedError("A simulator says itself where a run starts and ends: leave out initial and absorbing.")
    for criterion in spec.criteria:
        if spec.horizon == "average" and not criterion.is_plain:
            raise ProblemError(f"{criterion} has no long-run rate. Give a finite or an infinite horizon.")
    check_discounts(spec.terms, spec.horizon, spec.discount, spec.discount_rate)
    return spec
