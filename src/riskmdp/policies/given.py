"""A policy in any form that users may give."""

import inspect
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from riskmdp.errors import PolicyError
from riskmdp.formats.files import PathLike
from riskmdp.formats.table import Table
from riskmdp.labels import Labels
from riskmdp.model.arguments import Entries, StateReader
from riskmdp.numerics.tolerances import CHANCE_SUM
from riskmdp.policies.markov import MarkovPolicy
from riskmdp.policies.policy import Policy
from riskmdp.policies.storage import load_policy
from riskmdp.policies.tables import COLUMNS, policy_of_table
from riskmdp.problem import Problem
from riskmdp.text import listing, quote

PolicyLike: TypeAlias = (
    Policy | pd.DataFrame | PathLike | Mapping[Any, Any] | Sequence[Any] | ArrayLike | Callable[..., Any]
)
_Entry: TypeAlias = tuple[int, Hashable, Any]  # a stage, a state, and an action or a dict of their chances
_ROLE = "The policy"


def as_policy(problem: Problem | None, policy: PolicyLike) -> Policy:
    """A dict, an array or a function needs the `problem`, whose states it is read against."""
    if isinstance(policy, Policy):
        return policy
    if isinstance(policy, str | os.PathLike):
        return load_policy(policy)
    if isinstance(policy, pd.DataFrame):
        return policy_of_table(Table.of(policy, "the policy", PolicyError))
    if problem and isinstance(policy, Mapping):
        return _of_dict(problem, policy)
    if problem and isinstance(policy, np.ndarray | pd.Series | Sequence):
        rules = [each for each in policy if isinstance(each, Mapping)] if isinstance(policy, Sequence) else []
        return _of_dict(problem, rules) if len(rules) == len(policy) else _of_array(problem, policy)
    if problem and callable(policy):
        return _of_function(problem, policy)
    forms = f"a Policy, a path, a table, a dict{', an array' * bool(problem)} or a function"
    hint = " Pass its `policy`." * hasattr(policy, "policy")
    raise PolicyError(f"A policy is {forms}, not {type(policy).__name__}.{hint}")


def _of_dict(problem: Problem, actions: Mapping[Any, Any] | Sequence[Mapping[Any, Any]]) -> MarkovPolicy:
    """By state; by (stage, state); or a list with one dict for each stage."""
    if not isinstance(actions, Mapping):
        return _of_entries((stage, x, choice) for stage, rule in enumerate(actions) for x, choice in rule.items())
    states = problem.model.states
    if all(isinstance(key, tuple) and len(key) == 2 and key not in states for key in actions):
        return _of_entries((stage, state, choice) for (stage, state), choice in actions.items())
    return _of_entries((0, state, choice) for state, choice in actions.items())


def _of_function(problem: Problem, function: Callable[..., Any]) -> MarkovPolicy:
    """Asked in every state that has actions."""
    model, process = problem.model, problem.model.process
    ask, dated = asking(function, list(model.states.variables))
    if dated and problem.stages is None:
        raise PolicyError("Without a last stage, a function may depend on the state only. Give a table instead.")

    def entries() -> Iterator[_Entry]:
        for stage in range((problem.stages or 1) if dated else 1):
            counts = np.diff(process.choices(stage) if dated else process.choice_start).reshape(-1, process.size)
            for state in np.flatnonzero(counts.any(axis=0) & ~problem.reduction.absorbing).tolist():
                yield stage, model.states[state], ask(model.states[state], stage)

    return _of_entries(entries())


def asking(function: Callable[..., Any], variables: Sequence[str] = ()) -> tuple[Callable[[Any, int], Any], bool]:
    """``function(state)`` or ``function(state, stage)``, as a function of both; and whether it takes the stage.

    Where a state has several `variables`, the function may instead name those that it needs, and `stage`.
    """
    parameters = inspect.signature(function).parameters
    required = [p.name for p in parameters.values() if p.default is p.empty and p.kind != p.VAR_KEYWORD]

    def by_name(state: Any, stage: int) -> Any:
        known = {"stage": stage, **dict(zip(variables, state, strict=True))}
        return function(**{name: known[name] for name in parameters if name in known})

    if len(variables) > 1 and parameters.keys() & variables:
        if unknown := set(required) - {*variables, "stage"}:
            raise PolicyError(f"The policy names {quote(min(unknown))}, which is not a variable of the state.")
        return by_name, "stage" in parameters
    if "stage" in parameters and len(parameters) > 1:
        if next(iter(parameters)) == "stage":
            return (lambda state, stage: function(stage, state)), True
        return (lambda state, stage: function(state, stage=stage)), True
    return (function, True) if len(required) > 1 else (lambda state, stage: function(state), False)


def _of_entries(entries: Iterator[_Entry]) -> MarkovPolicy:
    rows = [
        (stage, state, action, chance)
        for stage, state, choice in entries
        for action, chance in (choice if isinstance(choice, Mapping) else {_hashable(choice): 1.0}).items()
        if action is not None
    ]
    columns = {name: [row[position] for row in rows] for position, name in enumerate(COLUMNS)}
    return policy_of_table(Table.of(columns, "the policy", PolicyError))


def _hashable(choice: Any) -> Hashable:
    if not isinstance(choice, Hashable):
        raise PolicyError(f"The policy gives {quote(choice)}, which is neither an action nor a dict of their chances.")
    return choice


def _of_array(problem: Problem, given: Any) -> MarkovPolicy:
    """An action for each state, or a matrix in the one layout that fits. None or NaN stands for no action."""
    reader = StateReader(problem.model.states, PolicyError)
    entries = Entries.of(np.atleast_1d(given).tolist() if isinstance(given, np.ndarray) else given)
    rules = [entries]
    if entries and entries.labels is None and all(isinstance(row, tuple) for row in entries):
        rules = _rules_of_matrix(problem, entries)
    tables = [reader.by_state(rule, _ROLE, rows=True) for rule in rules]
    tables = [{state: action for state, action in table.items() if not _is_absent(action)} for table in tables]
    actions = problem.model.actions
    if _are_positions([action for table in tables for action in table.values()], actions):
        reader.notes.append(
            f"{_ROLE} numbers the actions, which are read in the order of model.actions: {listing(actions, 4)}."
        )
        tables = [{state: actions[int(action)] for state, action in table.items()} for table in tables]
    for note in dict.fromkeys(reader.notes):  # a policy has nowhere to keep them
        warnings.warn(note, stacklevel=4)
    return _of_dict(problem, tables[0] if len(tables) == 1 else tables)


def _rules_of_matrix(problem: Problem, rows: Entries) -> list[Any]:
    """A vector over the states for each stage."""
    states, actions = problem.model.states, problem.model.actions
    shape = len(rows), len(rows[0])
    if any(len(row) != shape[1] for row in rows):
        raise PolicyError(f"{_ROLE} has rows of different lengths.")
    flat = [entry for row in rows for entry in row]
    named = all(_is_absent(entry) or entry in actions for entry in flat) or _are_positions(flat, actions)
    spans = tuple(len(set(values.tolist())) for values in states.variables.values())
    layouts: dict[str, list[Any]] = {}
    if shape[0] == len(states) and all(row in actions for row in rows):
        layouts["an action in each row"] = [rows]
    if shape == (len(states), len(actions)) and all(map(_are_chances, rows)):
        layouts["chances of states × actions"] = [[dict(zip(actions, row, strict=True)) for row in rows]]
    if named and (shape == spans or sorted(shape) == [1, len(states)]):
        layouts["an action for each state"] = [flat]
    if named and 1 not in shape and shape == (problem.stages, len(states)):
        layouts["stages × states"] = list(rows)
    if named and 1 not in shape and shape == (len(states), problem.stages):
        layouts["states × stages"] = list(zip(*rows, strict=True))
    if len(layouts) == 1:
        return next(iter(layouts.values()))
    fits = (
        f"could be {' or '.join(layouts)}" if layouts else "holds neither actions by stage and state, nor their chances"
    )
    raise PolicyError(
        f"{_ROLE} is a matrix of the shape {shape}, which {fits}. Give a data frame with the columns stage, state, "
        "action and probability, or a dict for each stage."
    )


def _is_absent(action: object) -> bool:
    return action is None or action is pd.NA or (isinstance(action, float) and np.isnan(action))


def _are_chances(row: Sequence[Any]) -> bool:
    return all(isinstance(x, int | float) and x >= 0 for x in row) and abs(sum(row) - 1) <= 2 * CHANCE_SUM


def _are_positions(given: Sequence[Hashable | Mapping[Any, float]], actions: Labels) -> bool:
    """Whether these can only be places in the list of actions, as other toolboxes give them."""
    places = range(len(actions))
    numbers = all(isinstance(x, int | float) and not isinstance(x, bool) and x in places for x in given)
    return bool(given) and numbers and not any(str(action).lstrip("-")[:1].isdigit() for action in actions)
