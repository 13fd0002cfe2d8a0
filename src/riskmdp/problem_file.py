"""Problems as TOML files."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from riskmdp.criteria import Constraint, Cost, Criterion, Product, Reward, Term, Visit
from riskmdp.criteria.signals import several
from riskmdp.criteria.term import AMBIGUOUS_KEYS, PARAMETER
from riskmdp.errors import ProblemError
from riskmdp.formats.files import PathLike, read_text
from riskmdp.formats.problem_document import FORMAT_VERSION, ConstraintKeys, TermKeys, place_of, read_keys
from riskmdp.model import read_model
from riskmdp.problem import Problem
from riskmdp.text import printable, quote, suggestion

_KINDS = ("cost", "reward", "product", "visit")


def read_problem(path: PathLike, *, rescale: bool = False) -> Problem:
    """Read a problem file, and the model that it names, whose path is relative to the file."""
    path = Path(path)
    keys = read_keys(path, AMBIGUOUS_KEYS)
    with _blaming(path):
        minimize, maximize = (None if terms is None else _sum(terms) for terms in (keys.minimize, keys.maximize))
        constraints = [limit for each in keys.constraint for limit in _constraints(each)]
    model = read_model(path.parent / keys.model, rescale=rescale or keys.rescale)
    with _blaming(path, unless=f"{model.source}, row"):
        return Problem(
            model,
            minimize=minimize,
            maximize=maximize,
            subject_to=constraints,
            horizon=keys.horizon,
            discount=keys.discount,
            initial=keys.initial,
            absorbing=keys.absorbing,
        )


def problem_document(problem: Problem, model_file: str) -> dict[str, Any]:
    """The keys of a file that states `problem`, with its table in `model_file`."""
    document: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "model": model_file,
        "horizon": problem.horizon,
    }
    if problem.discount != 1:
        document["discount"] = problem.discount
    if problem.reduction.initial is not None:
        document["initial"] = _as_text(problem.reduction.initial)
    if absorbing := (*problem.model.absorbing, *several(problem.absorbing)):
        document["absorbing"] = [str(state) for state in absorbing]
    terms = [_term_keys(term) for term in problem.objective.terms]
    document["minimize" if problem.sign > 0 else "maximize"] = terms[0] if len(terms) == 1 else terms
    for constraint in problem.constraints:
        terms = [_term_keys(term) for term in constraint.criterion.terms]
        keys = terms[0] if len(terms) == 1 else {"terms": terms}
        document.setdefault("constraint", []).append(keys | {constraint.sense: constraint.limit})
    return document


@contextmanager
def _blaming(path: Path, unless: str | None = None) -> Iterator[None]:
    """Put the file, and the line of the first thing that it quotes, before a message."""
    try:
        yield
    except ProblemError as error:
        if unless is not None and str(error).startswith(unless):
            raise
        culprit = re.match(r"(horizon|discount|tail) must|[^']*'([^']+)'", str(error))
        place = place_of(path, read_text(path), culprit[1] or culprit[2]) if culprit else printable(path)
        raise ProblemError(f"{place}: {error}") from None


def _constraints(keys: ConstraintKeys) -> list[Constraint]:
    beside = keys.model_fields_set - {"terms", "at_most", "at_least"}
    if keys.terms is not None and beside:
        raise ProblemError(f"{quote(min(beside))} belongs inside one of the constraint's terms.")
    criterion = _sum([keys] if keys.terms is None else keys.terms)
    if keys.at_most is None and keys.at_least is None:
        raise ProblemError(f"The constraint on {criterion} needs at_most or at_least.")
    return [criterion <= x for x in [keys.at_most] if x is not None] + [
        criterion >= x for x in [keys.at_least] if x is not None
    ]


def _sum(terms: list[TermKeys]) -> Criterion:
    if not terms:
        raise ProblemError("A list of terms is empty.")
    return Criterion(tuple(term for keys in terms for term in (keys.weight * _criterion(keys)).terms))


def _criterion(keys: TermKeys) -> Criterion:
    given = keys.model_dump(include=set(TermKeys.model_fields) - {"weight"}, exclude_none=True)
    kinds = [kind for kind in _KINDS if kind in given]
    if len(kinds) != 1:
        raise ProblemError("Each term needs exactly one of the keys cost, reward, product and visit.")
    subject = given.pop(kinds[0])
    if kinds[0] in ("product", "visit"):
        return Product(subject, **given) if kinds[0] == "product" else Visit(subject, **given)
    measure = given.pop("measure", "mean")
    if measure not in PARAMETER:
        raise ProblemError(f"{quote(measure)} is not a measure.{suggestion(measure, PARAMETER)}")
    key = PARAMETER[measure]
    for other in (name for name in given if name != key and name in PARAMETER.values()):
        takers = " or ".join(quote(name) for name in PARAMETER if PARAMETER[name] == other)
        raise ProblemError(
            f"{quote(other)} does not apply to the measure {quote(measure)}. It needs measure = {takers}."
        )
    parameter = given.pop(key) if key in given else None
    per = given.pop("per", "step") if key == "target" else "step"
    return (Cost if kinds[0] == "cost" else Reward)(subject or None).measure(measure, parameter, given, per)


def _term_keys(term: Term) -> dict[str, Any]:
    keys: dict[str, Any]
    if term.measure == "visit":
        keys = {"visit": [str(state) for state in term.states]}
    elif term.measure == "product":
        keys = {"product": term.column}
    else:
        keys = {"cost" if term.side > 0 else "reward": term.column or "", "measure": term.measure}
        if key := PARAMETER[term.measure]:
            keys[key] = getattr(term, key)
    optional = {
        "per": term.per if term.per != "step" else None,
        "weight": term.weight if term.weight != 1 else None,
        "per_time": term.per_time,
        "discount": term.discount,
        "initial": _as_text(term.initial),
        "terminal": _as_text(term.terminal),
    }
    return keys | {key: value for key, value in optional.items() if value is not None}


def _as_text(states: object) -> Any:
    if isinstance(states, Mapping):
        return {str(state): float(value) for state, value in states.items()}
    return None if states is None else str(states)
