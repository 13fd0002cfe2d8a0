"""The problem at each point of a grid."""

import inspect
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from riskmdp import doubts
from riskmdp.criteria import Constraint, Criterion, Term
from riskmdp.criteria.term import AMBIGUOUS_KEYS
from riskmdp.errors import LimitError, ProblemError
from riskmdp.measures.measure import finite, parameter_keys
from riskmdp.model import Model, read_model
from riskmdp.problem import Problem
from riskmdp.text import listing, quote, suggestion

MOST_POINTS = 1_000_000

_OF_PROBLEM = ("model", "horizon", "discount", "discount_rate", "initial")
_ADDRESS = re.compile(r"(?:objective\.|constraint\.(?P<constraint>[0-9]+)\.)?(?:(?P<term>[0-9]+)\.)?(?P<key>[a-z_]+)")


class SweepGrid:
    """Every combination of some values. Each name is a parameter of a function that builds, or part of the problem."""

    def __init__(self, source: Problem | Callable[..., Problem], values: Mapping[str, Iterable[Any]]) -> None:
        if not isinstance(source, Problem) and not callable(source):
            raise ProblemError(f"A sweep needs a Problem, or a function that builds one, not {quote(source)}.")
        if not isinstance(values, Mapping) or not values:
            raise ProblemError("The grid maps each name to its values, as in {'aversion': [0.1, 0.5]}.")
        self.values = {name: _listed(name, each) for name, each in values.items()}
        self.size = math.prod(map(len, self.values.values()))
        if self.size > MOST_POINTS:
            raise LimitError(f"The grid has {self.size:,} points, past the limit of {MOST_POINTS:,}.")
        self._source = source
        self._of_model = _of_recipe(source, list(self.values))
        self._parameters = _parameters(source, [name for name in self.values if name not in self._of_model])
        self._read_model = cache(read_model)
        self._latest: tuple[list[int], Any] | None = None
        if isinstance(source, Problem):
            for name in (name for name in self.values if name not in self._of_model):
                _locate(source, name)

    def points(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each point and its row, ordered so that points with one model are neighbours."""
        names = sorted(self.values, key=lambda name: name not in (*self._parameters, *self._of_model))
        shape = [len(values) for values in self.values.values()]
        for places in itertools.product(*(range(len(self.values[name])) for name in names)):
            place = dict(zip(names, places, strict=True))
            row = np.ravel_multi_index([place[name] for name in self.values], shape)
            yield int(row), {name: values[place[name]] for name, values in self.values.items()}

    def problem(self, point: Mapping[str, Any]) -> Problem:
        problem, changes = self._source, dict[str, Any]()
        if not isinstance(problem, Problem):
            problem = self._built(problem, {name: point[name] for name in self._parameters})
        elif self._of_model and (recipe := problem.model.recipe):
            changes["model"] = self._built(recipe.build, {key: point[name] for name, key in self._of_model.items()})
        if not isinstance(problem, Problem):
            hint = " Wrap it in a Problem." * isinstance(problem, Model)
            raise ProblemError(f"The function must return a Problem, not {quote(problem)}.{hint}")
        criteria = [criterion for criterion, _ in problem.criteria]
        levels = [constraint.limit for constraint in problem.constraints]
        for name, value in point.items():
            if name in self._parameters or name in self._of_model:
                continue
            criterion, term, key = _locate(problem, name)
            if key in _OF_PROBLEM:
                is_file = key == "model" and isinstance(value, str | os.PathLike)
                changes[key] = self._read_model(value) if is_file else value
            elif key == "limit":
                levels[criterion - 1] = finite(value, name)
            else:
                terms = list(criteria[criterion].terms)
                terms[term] = _changed(terms[term], key, value)
                criteria[criterion] = Criterion(tuple(terms))
        changes["minimize" if problem.sign > 0 else "maximize"] = criteria[0]
        senses = (constraint.sense for constraint in problem.constraints)
        return replace(problem, subject_to=tuple(map(Constraint, criteria[1:], senses, levels)), **changes)

    def _built(self, build: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
        """Neighbouring points with the same arguments share the result."""
        identity = [id(value) for value in arguments.values()]  # the grid keeps its values alive
        if self._latest is None or self._latest[0] != identity:
            self._latest = identity, build(**arguments)
        return self._latest[1]


def _listed(name: object, values: Iterable[Any]) -> list[Any]:
    if not isinstance(name, str) or isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise ProblemError(f"The grid needs a list of values for {quote(name)}, not {quote(values)}.")
    listed = [x.item() if isinstance(x, np.generic) else x for x in itertools.islice(values, MOST_POINTS + 1)]
    if not listed:
        raise ProblemError(f"The grid has no values for {quote(name)}.")
    return listed


def _of_recipe(source: Problem | Callable[..., Problem], names: list[str]) -> dict[str, str]:
    """The names that go to the function that built the problem's model, each with its name there."""
    if not isinstance(source, Problem) or source.model.recipe is None:
        return {}
    recipe, known = source.model.recipe, source.model.recipe.names()
    parts = {*_OF_PROBLEM, *(place.rpartition(".")[2] for place in _places(source))}
    found = {}
    for name in names:
        key = name.removeprefix("parameters.")
        if name in known and name in parts:
            raise ProblemError(f"{quote(name)} could mean 'parameters.{name}' or 'problem.{name}'. Name one, or both.")
        if key in known:
            found[name] = key
        elif key != name or not ("." in name or name in parts or name in AMBIGUOUS_KEYS):
            raise ProblemError(f"{recipe} has no parameter {quote(key)}.{suggestion(key, [*known, *sorted(parts)])}")
    if found and "model" in names:
        raise ProblemError("A sweep varies the model, or the parameters that it is built from, and not both.")
    return found


def _parameters(source: Problem | Callable[..., Problem], names: list[str]) -> list[str]:
    """The names that go to the builder. Any other must look like a part of a problem."""
    declared = {} if isinstance(source, Problem) else inspect.signature(source).parameters
    takes_any = any(each.kind == each.VAR_KEYWORD for each in declared.values())
    given = [name for name in names if name in declared or (takes_any and "." not in name)]
    known = [*_OF_PROBLEM, *parameter_keys(), "weight", "limit"]
    for name in (name for name in names if name not in given):
        address = _ADDRESS.fullmatch(own := name.removeprefix("problem."))
        if name in AMBIGUOUS_KEYS:
            raise ProblemError(f"{quote(name)} means different things to different authors. {AMBIGUOUS_KEYS[name]}")
        if not address or address["key"] not in known or (address["key"] in _OF_PROBLEM and "." in own):
            hint = suggestion(name, [*declared, *known, "constraint.0.limit", "constraint.0.aversion"])
            raise ProblemError(f"A sweep cannot vary {quote(name)}.{hint}")
    for name, each in declared.items():
        if (
            each.default is each.empty
            and name not in given
            and each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
        ):
            raise ProblemError(f"The function needs {quote(name)}, and the grid has no values for it.")
    return given


def _places(problem: Problem) -> dict[str, tuple[int, int, str]]:
    """By its full name, each number in the criteria: its criterion (0 is the objective), its term and its key."""
    places = {}
    for position, (criterion, _) in enumerate(problem.criteria):
        owner = f"constraint.{position - 1}" if position else "objective"
        if position:
            places[f"{owner}.limit"] = position, 0, "limit"
        for index, term in enumerate(criterion.terms):
            for key in filter(None, (term.measure.key, "weight")):
                places[f"{owner}.{index}.{key}"] = position, index, key
    return places


def _locate(problem: Problem, name: str) -> tuple[int, int, str]:
    """The place that a name stands for, if only one fits."""
    name, places = name.removeprefix("problem."), _places(problem)
    if name in _OF_PROBLEM:
        return 0, 0, name
    prefix, _, key = name.rpartition(".")
    fitting = [full for full in places if full.endswith(f".{key}") and full.startswith(prefix and f"{prefix}.")]
    if key == "weight":  # a lone measure of risk is seldom the one that is meant
        summed = [x for x in fitting if _takes_a_weight(problem.criteria[places[x][0]][0])]
        fitting = summed or fitting
    if not prefix:
        fitting = [full for full in fitting if full.startswith("objective.")] or fitting
    if len(fitting) > 1:
        raise ProblemError(f"{quote(name)} could mean {listing(fitting)}. Name one of them.")
    if not fitting:
        raise ProblemError(f"This problem has no {quote(name)} to vary. It has {listing([*places, *_OF_PROBLEM], 16)}.")
    return places[fitting[0]]


def _takes_a_weight(criterion: Criterion) -> bool:
    return len(criterion.terms) > 1 or criterion.terms[0].measure.is_expectation


def _changed(term: Term, key: str, value: Any) -> Term:
    if key == "weight":
        return replace(term, weight=finite(value, key))
    measure = replace(term.measure, **{key: value})
    if doubt := measure.doubt():
        doubts.warn(doubt, stacklevel=2)
    return replace(term, measure=measure)
