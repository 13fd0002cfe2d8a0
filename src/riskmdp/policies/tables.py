"""Markov policies from a table of stages, states, actions and their chances."""

import warnings
from collections.abc import Hashable, Sequence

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
from riskmdp.text import nearest, printable, quote, suggestion

COLUMNS = ("stage", "state", "action", "probability")


def policy_of_table(table: Table, absorbing: Sequence[Hashable] = ()) -> MarkovPolicy:
    """Without `stage` the policy is stationary; without `probability`, deterministic."""
    table = table.with_canonical_names()
    absent = [name for name in COLUMNS if name not in table.columns]
    for name in (name for name in table.columns if name not in COLUMNS):
        if name in LABEL_COLUMNS or nearest(name, absent, 0.8) or not table.is_text(name):  # remarks are harmless
            raise PolicyError(f"{printable(table.source)}: unknown column {quote(name)}.{suggestion(name, COLUMNS)}")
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
