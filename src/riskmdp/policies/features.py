"""What a rule may test: the state's variables, the stage, and functions of them."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from riskmdp import limits
from riskmdp.arrays import Flags, Integers
from riskmdp.errors import ProblemError
from riskmdp.labels import Labels
from riskmdp.model.arguments import StateReader
from riskmdp.policies.markov import MarkovPolicy
from riskmdp.policies.policy import Policy
from riskmdp.policies.trees import Node, Split, numeric
from riskmdp.text import listing, quote, suggestion

STAGE = "stage"
FeatureLike: TypeAlias = Callable[..., Any] | Mapping[Any, float] | Sequence[float] | NDArray[Any] | pd.Series


@dataclass(frozen=True, eq=False)
class Feature:
    """A number or a text for each stage and state, held as its rank among the feature's distinct values."""

    name: str
    values: NDArray[Any]  # rising, if they are numbers
    rank: Integers  # (stages or 1, states or 1)

    @classmethod
    def of(cls, name: str, table: NDArray[Any]) -> "Feature":
        values, rank = np.unique(table, return_inverse=True)
        return cls(name, tidy(values), rank.reshape(np.atleast_2d(table).shape))

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind == "U"

    @property
    def is_dated(self) -> bool:
        return len(self.rank) > 1

    def rank_of(self, value: float | str) -> int:
        return int((self.values == value).argmax() if self.is_text else np.searchsorted(self.values, value))

    def at(self, stage: Integers | int, state: Integers | slice) -> Integers:
        """The ranks there."""
        stages, states = self.rank.shape
        return np.asarray(self.rank[stage if stages > 1 else 0, state if states > 1 else 0])

    def split(self, rank: int, then: Node, otherwise: Node) -> Split:
        """The test of being at most the value of this rank."""
        among = tuple(self.values[: rank + 1].tolist()) if self.is_text else ()
        return Split(self.name, self.values[rank].item(), then, otherwise, among)


def tidy(values: NDArray[Any]) -> NDArray[Any]:
    """As integers if all are whole, so that a rule says 43 and not 43.0."""
    if values.dtype.kind == "b" or (values.dtype.kind == "f" and ((values % 1 == 0) & (abs(values) < 2**53)).all()):
        return values.astype(np.int64)
    return values


def variables_of(states: Labels, kept: Integers) -> dict[str, NDArray[Any]]:
    """Each variable's value in these states. Without variables there is `state`, if all their labels are numbers."""
    if states.variables:
        return {name: values[kept] for name, values in states.variables.items()}
    numbers = [numeric(states[state]) for state in kept.tolist()]
    return {} if None in numbers or len(set(numbers)) < len(numbers) else {"state": np.array(numbers)}


def names_of(states: Labels, deciding: Flags, table: Policy | None) -> Feature:
    """The names of the `deciding` states, as the feature `state`.

    A test cuts a feature's values in two, and names have no order of their own. So they are put in the order of what
    a good `table` does there, which makes neighbours of the states that one leaf can serve.
    """
    order = kept = np.flatnonzero(deciding)
    if isinstance(table, MarkovPolicy):
        rules = {id(rule): rule for rule in table.rules}.values()
        taken = np.array([rule.action[kept, rule.chance[kept].argmax(axis=1)] for rule in rules])
        order = kept[np.lexsort((taken.mean(axis=0), taken.max(axis=0), taken.min(axis=0)))]
    rank = np.zeros((1, len(deciding)), np.intp)
    rank[0, order] = np.arange(len(order))
    return Feature("state", np.array([str(states[state]) for state in order.tolist()]), rank)


def features_of(
    states: Labels, deciding: Flags, stages: int | None, given: Mapping[str, FeatureLike] | None
) -> dict[str, Feature]:
    """The variables, the stage if there is a last one, and the user's own. Only the `deciding` states need values."""
    if not isinstance(given, Mapping | None):
        raise ProblemError(f"features must map each name to a function or to values by state, not {quote(given)}.")
    kept = np.flatnonzero(deciding)
    variables = variables_of(states, kept)
    tables = {name: column[None] for name, column in variables.items()}
    if stages is not None:
        tables.setdefault(STAGE, np.arange(stages)[:, None])
    known = tables | ({} if variables else {"state": states.take(kept)[None]})
    for name, source in (given or {}).items():
        if not isinstance(name, str) or not name.strip():
            raise ProblemError(f"A feature's name must be text, not {name!r}.")
        if name in tables:
            raise ProblemError(f"There is already a feature called {quote(name)}. Give yours another name.")
        table = _called(name, source, known) if callable(source) else _listed(name, source, states, kept)
        tables[name] = _numbers(name, table, [states[state] for state in kept.tolist()])
    place = np.maximum(np.cumsum(deciding) - 1, 0)  # any value will do for a state that decides nothing
    features = (Feature.of(name, table[:, place] if table.shape[1] > 1 else table) for name, table in tables.items())
    return {feature.name: feature for feature in features}


def _called(name: str, function: Callable[..., Any], known: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
    """On arrays, as a model's own functions are; or on one state at a time, if it cannot take those."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise ProblemError(f"The feature {quote(name)} must be a function that names its variables.") from None
    wanted = [x.name for x in parameters if x.kind != x.VAR_KEYWORD and (x.default is x.empty or x.name in known)]
    if any(x.kind == x.VAR_KEYWORD for x in parameters):
        wanted += [variable for variable in known if variable not in (STAGE, *wanted)]
    for variable in (variable for variable in wanted if variable not in known):
        hint = " A rule for an endless horizon has no stage." if variable == STAGE else suggestion(variable, known)
        raise ProblemError(f"The feature {quote(name)} names {quote(variable)}, which is not a variable.{hint}")
    shape = np.broadcast_shapes((1, 1), *(known[variable].shape for variable in wanted))
    limits.require("stage_states", shape[0] * shape[1], f"Stages × states of the feature {quote(name)}")
    columns = {variable: np.broadcast_to(known[variable], shape).flatten() for variable in wanted}
    size = shape[0] * shape[1]
    with np.errstate(all="ignore"):  # an infinity or a NaN is named below, with its state
        if all(column.dtype.kind != "O" for column in columns.values()):
            try:
                if (together := np.asarray(function(**columns))).shape == (size,):
                    return together.reshape(shape)
            except Exception:  # it fails again below, for one state that the message can name
                pass
        results, rows = np.empty(size, object), {variable: column.tolist() for variable, column in columns.items()}
        for place in range(size):
            arguments = {variable: row[place] for variable, row in rows.items()}
            try:
                results[place] = function(**arguments)
            except Exception as error:
                where = ", ".join(f"{variable} is {quote(value)}" for variable, value in arguments.items())
                raise ProblemError(f"The feature {quote(name)} failed where {where}: {quote(repr(error))}.") from error
    return results.reshape(shape)


def _listed(name: str, source: object, states: Labels, kept: Integers) -> NDArray[Any]:
    """From values by label, or in the order of the model's states."""
    role, by_position = f"The feature {quote(name)}", {}
    if isinstance(source, str | bytes) or not np.iterable(source):
        raise ProblemError(
            f"{role} must be a function of the variables or a number for each state, not {quote(source)}."
        )
    for label, value in StateReader(states).by_state(source, role).items():
        if (position := states.find(label)) is None:
            raise ProblemError(
                f"{role} has a value for {quote(label)}, which is not a state.{suggestion(label, states)}"
            )
        by_position[position] = value
    if missing := [states[state] for state in kept.tolist() if state not in by_position]:
        raise ProblemError(f"{role} has no value for the state {listing(missing, 3)}.")
    return np.fromiter((by_position[state] for state in kept.tolist()), object)[None]


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and bool(-1e308 < cast(float, value) < 1e308)


def _numbers(name: str, table: NDArray[Any], labels: Sequence[Hashable]) -> NDArray[Any]:
    bad = ~np.isfinite(table) if table.dtype.kind in "biuf" else ~np.vectorize(_is_number, otypes=[bool])(table)
    if bad.any():
        stage, state = np.argwhere(bad)[0]
        where = f" in state {quote(labels[state])}" * (table.shape[1] == len(labels))
        where += f" at stage {stage}" * (len(table) > 1)
        raise ProblemError(f"The feature {quote(name)} is {quote(table[stage, state])}{where}, which is not a number.")
    return table.astype(np.float64)
