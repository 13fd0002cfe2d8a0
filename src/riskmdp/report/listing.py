"""A look-up table as rows to read: one for each state and run of stages with one decision."""

from collections.abc import Iterator
from itertools import groupby, islice
from typing import NamedTuple

from riskmdp.labels import Labels
from riskmdp.model.process import NO_ACTION
from riskmdp.policies import MarkovPolicy
from riskmdp.text import printable

_MOST_ROWS = 200


class PolicyListing(NamedTuple):
    rows: list[tuple[str, str, str]]  # state, stages, decision
    whole: bool
    staged: bool
    headings: tuple[str, str]  # of the state and the decision


def listing_of(policy: MarkovPolicy, stages: int | None) -> PolicyListing:
    rows = list(islice(_rows(policy, stages), _MOST_ROWS + 1))
    headings = heading(policy.states, "State"), heading(policy.actions, "Action")
    return PolicyListing(rows[:_MOST_ROWS], len(rows) <= _MOST_ROWS, len(policy.rules) > 1, headings)


def heading(labels: Labels, otherwise: str) -> str:
    """The names of the variables that the labels are made of, if they have any."""
    names = ", ".join(map(printable, labels.variables))
    return f"({names})" if len(labels.variables) > 1 else names or otherwise


def _rows(policy: MarkovPolicy, stages: int | None) -> Iterator[tuple[str, str, str]]:
    rules, ended = policy.rules[:stages], set(policy.absorbing)
    for position, state in enumerate(policy.states):
        if state in ended:
            continue
        decisions = (
            [pair for pair in zip(rule.action[position], rule.chance[position], strict=True) if pair[0] != NO_ACTION]
            for rule in rules
        )
        first = 0
        for decision, run in groupby(decisions):
            stop = first + sum(1 for _ in run)
            last = stop - 1 if stop < len(rules) else stages and stages - 1
            when = f"{first} on" if last is None else str(first) if last == first else f"{first} to {last}"
            names = (
                printable(policy.actions[action]) + f" (chance {chance:.4g})" * (len(decision) > 1)
                for action, chance in decision
            )
            if decision:
                yield printable(state), when, " or ".join(names)
            first = stop
