"""Markov policies from what users have: a table, a dict or a function."""

import inspect
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from riskmdp import limits
from riskmdp.arrays import Flags
from riskmdp.errors import PolicyError
from riskmdp.formats.headings import LABEL_COLUMNS
from riskmdp.formats.table import Table
from riskmdp.labels import Labels
from riskmdp.numerics.tolerances import CHANCE_SUM
from riskmdp.policies.markov import MarkovPolicy, Rule
from riskmdp.problem import Problem
from riskmdp.text import nearest, printable, quote, suggestion

_COLUMNS = ("stage", "state", "action", "probability")
_Entry: TypeAlias = tuple[int, Hashable, Any]  # a stage, a state, and an action or a dict of their chances


def policy_of_table(table: Table, absorbing: Sequence[Hashable] = ()) -> MarkovPolicy:
    """Without `stage` the policy is stationary; without `probability`, deterministic."""
    table = table.with_canonical_names()
    absent = [name for name in _COLUMNS if name not in table.columns]
    for name in (name for name in table.columns if name not in _COLUMNS):
        if name in LABEL_COLUMNS or nearest(name, absent, 0.8) or not table.is_text(name):  # remarks are harmless
            raise PolicyError(f"{printable(table.source)}: unknown column {quote(name)}.{suggestion(name, _COLUMNS)}")
    table.require("state", "action")
    for note in table.notes:  # a policy has nowhere to keep them
        warnings.warn(note, stacklevel=2)
    (state, named), (action, actions) = table.labels("state"), table.labels("action")
    listed = Labels(named)
    states = Labels([*named, *(label for label in absorbing if label not in listed)])
    stage = table.numbers("stage") if "stage" in table.columns else np.zeros(len(table))
    chance = table.numbers("probability") if "probability" in table.columns else np.ones(len(table))

    def refuse(name: str, bad: Flags, rule: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            raise PolicyError(f"{table.place(row)}: {quote(name)} is {table.cell(name, row)}; it must be {rule}.")

    refuse("stage", ~(np.isfinite(stage) & (stage >= 0) & (stage == np.floor(stage))), "a whole number from 0")
    refuse("probability", ~(np.isfinite(chance) & (chance >= 0)), "a finite number, 0 or more")
    last = int(stage.max(initial=0))
    limits.require("stages", last, "The policy's last stage")
    limits.require("stage_states", last * len(states), "The policy's stages × states")
    key = stage.astype(np.int64) * len(states) + state
    group = np.unique(key, return_inverse=True)[1]
    total = np.bincount(group, chance)[group]
    for row in np.flatnonzero(abs(total - 1) > CHANCE_SUM * (1 + 1e-7)).tolist():
        raise PolicyError(
            f"{table.place(row)}: the probabilities of the actions in state {quote(states[state[row]])} at stage "
            f"{stage[row]:.0f} sum to {total[row]:.10g}, not 1."
        )
    chance = np.where(abs(total - 1) > 1e-14, chance / total, chance)  # a saved policy comes back bit for bit
    order = np.flatnonzero(chance > 0)[np.argsort(key[chance > 0], kind="stable")]
    refuse("action", pd.Index(group * len(actions) + action).duplicated(), "listed once for each stage and state")
    stages = np.split(order, np.searchsorted(stage[order], np.arange(1, last + 1)))
    empty = Rule.listing(len(states), state[:0], action[:0], chance[:0])
    rules = [Rule.listing(len(states), state[at], action[at], chance[at]) if len(at) else empty for at in stages]
    ends = frozenset(position for label in absorbing if (position := states.find(label)) is not None)
    return MarkovPolicy(states, Labels(actions), rules, ends)


def policy_of_dict(problem: Problem, actions: Mapping[Any, Any] | Sequence[Mapping[Any, Any]]) -> MarkovPolicy:
    """By state; by (stage, state); or a list with one dict for each stage."""
    if not isinstance(actions, Mapping):
        return _of_entries((stage, x, choice) for stage, rule in enumerate(actions) for x, choice in rule.items())
    states = problem.model.states
    if all(isinstance(key, tuple) and len(key) == 2 and key not in states for key in actions):
        return _of_entries((stage, state, choice) for (stage, state), choice in actions.items())
    return _of_entries((0, state, choice) for state, choice in actions.items())


def policy_of_function(problem: Problem, function: Callable[..., Any]) -> MarkovPolicy:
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
    columns = {name: [row[position] for row in rows] for position, name in enumerate(_COLUMNS)}
    return policy_of_table(Table.of(columns, "the policy", PolicyError))


def _hashable(choice: Any) -> Hashable:
    if not isinstance(choice, Hashable):
        raise PolicyError(f"The policy gives {quote(choice)}, which is neither an action nor a dict of their chances.")
    return choice
