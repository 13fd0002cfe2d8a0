"""Problems as TOML files."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from riskmdp.criteria import Constraint, Cost, Criterion, Product, Reward, Term, Visit
from riskmdp.criteria.signals import measure_named
from riskmdp.criteria.term import AMBIGUOUS_KEYS
from riskmdp.errors import ModelError, ProblemError, RowError
from riskmdp.formats.faults import Faults
from riskmdp.formats.files import PathLike, kind_of, read_bytes
from riskmdp.formats.headings import folded
from riskmdp.formats.problem_document import (
    FORMAT_VERSION,
    ConstraintKeys,
    ProblemKeys,
    TermKeys,
    checked_keys,
    place_of,
    read_document,
    read_problem_text,
)
from riskmdp.formats.table_files import BINARY_SUFFIXES
from riskmdp.measures.measure import MEASURES, parameter_keys
from riskmdp.model import Model
from riskmdp.model.reading import CHECKER_FORMATS, read_rows
from riskmdp.model.recipe import Recipe, code_reference
from riskmdp.model.rows import Rows
from riskmdp.problem import Problem
from riskmdp.text import listing, printable, quote

_KINDS = ("cost", "reward", "product", "visit")
_SENSES = {"minimize": "cost", "maximize": "reward"}


def read_problem(path: PathLike, *, rescale: bool = False, allow_code: bool = False) -> Problem:
    """Read a problem file, and the model that it names, whose path is relative to the file.

    `rescale` accepts probabilities that do not sum to 1. A file whose model is code, as in
    ``model = "plan.py:warehouse"``, is refused unless `allow_code` is true, because reading it runs that code.

    `path` is the TOML file. Returns a `Problem`.

    >>> rm.read_problem(rm.examples.write("queue", ".")).horizon
    9
    """
    if not is_problem_file(Path(path)) and os.path.isfile(path):
        raise ProblemError(f"{printable(path)} is not a problem file (TOML). For a model, use read_model.")
    return Statement.read(Path(path), {"allow_code": allow_code} | ({"rescale": True} if rescale else {})).problem()


@dataclass(frozen=True)
class Statement:
    """The keys that state a problem: a file's, with flags laid over them."""

    path: Path
    text: str  # of the problem file; empty where `path` is the model itself
    keys: ProblemKeys
    allow_code: bool  # from the caller alone: no file can allow itself

    @classmethod
    def read(cls, path: Path, flags: Mapping[str, Any], most_faults: int = 1) -> "Statement":
        """`flags` are top-level keys and the objective's keys, and `minimize` or `maximize` with a signal's name."""
        if is_problem_file(path):
            text = read_problem_text(path, flags.get("encoding"))
            document = read_document(path, text)
        else:
            text, document = "", {"model": path.name}
        document = _overridden(document, {key: value for key, value in flags.items() if key != "allow_code"})
        keys = checked_keys(document, partial(place_of, path, text), parameter_keys(), AMBIGUOUS_KEYS, most_faults)
        if keys.parameters and code_reference(keys.model) is None:
            raise ProblemError(
                f"{place_of(path, text, 'parameters')}: [parameters] go to a function that builds the model, as in "
                f'model = "plan.py:warehouse", and {quote(keys.model)} is not one.'
            )
        return cls(path, text, keys, flags.get("allow_code") is True)

    @property
    def is_code(self) -> bool:
        return code_reference(self.keys.model) is not None

    @property
    def model_path(self) -> Path:
        name, _ = code_reference(self.keys.model) or (self.keys.model, "")
        path = self.path.parent / name
        return path if os.path.lexists(path) else self.path.parent / name.replace("\\", "/")  # from Windows

    def rows(self, faults: Faults) -> Rows:
        keys = self.keys
        return read_rows(self.model_path, faults, sheet=keys.sheet, decimal=keys.decimal, encoding=keys.encoding)

    def model(self) -> Model:
        keys = self.keys
        if (reference := code_reference(keys.model)) is None:
            return Model.of(self.rows(Faults(ModelError)), rescale=keys.rescale)
        if not self.allow_code:
            raise ProblemError(
                f"The model {quote(keys.model)} is Python code, which can do anything that you can. If you trust it, "
                "pass --allow-code on the command line, or allow_code=True to read_problem."
            )
        return Recipe.read(self.model_path, reference[1], keys.parameters, rescale=keys.rescale).build()

    def problem(self, model: Model | None = None) -> Problem:
        keys = self.keys
        with self._blaming():
            minimize, maximize = (None if terms is None else _sum(terms) for terms in (keys.minimize, keys.maximize))
            constraints = [limit for each in keys.constraint for limit in _constraints(each)]
        model = model or self.model()
        if not self.text and ((minimize is None and maximize is None) or keys.horizon is None):
            raise ProblemError(
                f"{model.source} is a model, so say what is wanted of it: --minimize or --maximize with a signal "
                f"({listing(model.signals)}), and --horizon with a number, 'infinite' or 'average'."
            )
        with self._blaming():
            return Problem(
                model,
                minimize=minimize,
                maximize=maximize,
                subject_to=constraints,
                horizon=keys.horizon,
                discount=keys.discount,
                discount_rate=keys.discount_rate,
                initial=keys.initial,
                absorbing=keys.absorbing,
            )

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        """Put the file, and the line of the first thing that it quotes, before a message."""
        try:
            yield
        except ProblemError as error:
            if not self.text or isinstance(error, RowError):
                raise
            culprit = re.match(r"(horizon|discount|discount_rate|tail|points) must|[^']*'([^']+)'", str(error))
            place = place_of(self.path, self.text, culprit[1] or culprit[2]) if culprit else printable(self.path)
            raise ProblemError(f"{place}: {error}") from None


def is_problem_file(path: Path) -> bool:
    """By its suffix; or, if that names no format, by whether it starts like one."""
    if kind_of(path) == ".toml":
        return True
    if kind_of(path) in (".csv", ".tsv", *BINARY_SUFFIXES, *CHECKER_FORMATS) or not os.path.isfile(path):
        return False
    return re.search(rb"(?m)^[^\w\r\n]*model[ \t]*=", read_bytes(path)[:100_000].replace(b"\0", b"")) is not None


def problem_document(problem: Problem, model_file: str) -> dict[str, Any]:
    """The keys of a file that states `problem`, with its table in `model_file`."""
    document: dict[str, Any] = {"format_version": FORMAT_VERSION, "model": model_file, "horizon": problem.horizon}
    if problem.discount != 1:
        document["discount"] = problem.discount
    if problem.discount_rate:
        document["discount_rate"] = problem.discount_rate
    if problem.reduction.initial is not None:
        document["initial"] = _as_text(problem.reduction.initial)
    if absorbing := (*problem.model.absorbing, *problem.ends):
        document["absorbing"] = [str(state) for state in absorbing]
    terms = [_term_keys(term) for term in problem.objective.terms]
    document["minimize" if problem.sign > 0 else "maximize"] = terms[0] if len(terms) == 1 else terms
    for constraint in problem.constraints:
        terms = [_term_keys(term) for term in constraint.criterion.terms]
        keys = terms[0] if len(terms) == 1 else {"terms": terms}
        document.setdefault("constraint", []).append(keys | {constraint.sense: constraint.limit})
    return document


def _overridden(document: dict[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """A new signal keeps the objective's measure, and a new measure keeps its parameter if it takes the same."""
    changes = {key: value for key, value in flags.items() if key == "measure" or key in parameter_keys()}
    signals = {sense: flags[sense] for sense in _SENSES if sense in flags}
    document = document | {key: value for key, value in flags.items() if key not in changes | signals}
    for given, replaced in (("discount", "discount_rate"), ("discount_rate", "discount")):
        if given in flags and replaced not in flags:
            document.pop(replaced, None)
    stated = [sense for sense in _SENSES if sense in document]
    if len(signals) > 1:
        raise ProblemError("Give only one of --minimize and --maximize.")
    if not signals and not (changes and stated):
        return document
    term = document.pop(stated[0]) if stated else {}
    term = term[0] if isinstance(term, list) and len(term) == 1 else term
    if not isinstance(term, dict):
        if not signals:
            raise ProblemError(f"--{min(changes)} cannot tell which term of the objective to change. Edit the file.")
        term = {}
    for sense, signal in signals.items():
        if folded(str(term.get(_SENSES[sense]))) != folded(signal) or _SENSES[sense] not in term:
            term = {key: term[key] for key in term if key in ("measure", "per", *parameter_keys())}
            term[_SENSES[sense]] = signal
    if "measure" in changes:
        kind = measure_named(changes["measure"])
        stale = {*parameter_keys(), "per"} - {kind.key, "per" if kind.judges_steps else None}
        term = {key: value for key, value in term.items() if key not in stale}
    return document | {next(iter(signals or stated)): term | changes}


def _constraints(keys: ConstraintKeys) -> list[Constraint]:
    beside = {*keys.model_fields_set, *keys.others} - {"terms", "at_most", "at_least", "others"}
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
    given = keys.model_dump(include=set(TermKeys.model_fields) - {"weight", "others"}, exclude_none=True) | keys.others
    kinds = [kind for kind in _KINDS if kind in given]
    if len(kinds) != 1:
        raise ProblemError("Each term needs exactly one of the keys cost, reward, product and visit.")
    subject = given.pop(kinds[0])
    if kinds[0] in ("product", "visit"):
        return Product(subject, **given) if kinds[0] == "product" else Visit(subject, **given)
    measure = given.pop("measure", "mean")
    key = measure_named(measure).key
    for other in (name for name in given if name != key and name in parameter_keys()):
        takers = " or ".join(quote(name) for name, kind in MEASURES.items() if kind.key == other)
        raise ProblemError(
            f"{quote(other)} does not apply to the measure {quote(measure)}. It needs measure = {takers}."
        )
    parameter = given.pop(key) if key in given else None
    per = given.pop("per", "step") if MEASURES[measure].judges_steps else "step"
    return (Cost if kinds[0] == "cost" else Reward)(subject or None).measure(measure, parameter, given, per)


def _term_keys(term: Term) -> dict[str, Any]:
    keys: dict[str, Any]
    if not term.columns:
        keys = {"visit": [str(state) for state in term.states]}
    elif term.measure.multiplies:
        keys = {"product": term.column}
    else:
        keys = {"cost" if term.side > 0 else "reward": term.column or "", "measure": term.measure.name}
        keys |= {name: x for name, x in asdict(term.measure).items() if name != "side" and (name, x) != ("per", "step")}
    optional = {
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
