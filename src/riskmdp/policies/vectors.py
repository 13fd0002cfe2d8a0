"""Markov policies from a vector, a Series or a matrix over the states."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from riskmdp.errors import PolicyError
from riskmdp.labels import Labels
from riskmdp.model.arguments import Entries, StateReader
from riskmdp.numerics.tolerances import CHANCE_SUM
from riskmdp.policies.markov import MarkovPolicy
from riskmdp.policies.tables import policy_of_dict
from riskmdp.problem import Problem
from riskmdp.text import listing

_ROLE = "The policy"


def policy_of_array(problem: Problem, given: Any) -> MarkovPolicy:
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
    return policy_of_dict(problem, tables[0] if len(tables) == 1 else tables)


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
