"""A look-up table in words, where it is that simple. Every line is exactly true of the table."""

import re
from collections.abc import Hashable, Sequence
from itertools import pairwise

import numpy as np

from riskmdp.arrays import Integers
from riskmdp.model.process import NO_ACTION
from riskmdp.policies.markov import MarkovPolicy, Rule
from riskmdp.policies.policy import Policy
from riskmdp.text import quote

THE_REST = "For the rest, see the table."

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")
_MOST_CLAUSES = 4  # in a line
_MOST_LINES = 6
_MOST_LETTERS = 420
_MOST_NAMED = 6  # states in a clause
_MOST_STATES = 100_000
_MOST_CELLS = 5_000_000


def in_words(policy: Policy, stages: int | None = None) -> list[str]:
    """A few lines, or none if the policy is not that simple. `stages` is the horizon, if it has an end."""
    if not isinstance(policy, MarkovPolicy):
        return []
    if len(policy.states) > _MOST_STATES or len(policy.states) * len(policy.rules) > _MOST_CELLS:
        return []
    table = _Table(policy, stages)
    whole = [lines for lines in (table.by_stage(), table.by_state()) if 0 < len("".join(lines)) <= _MOST_LETTERS]
    return min(whole, key=lambda lines: len("".join(lines))) if whole else table.in_part()


class _Table:
    """A decision is an action's position, NO_ACTION, or past the actions, one particular lottery over them."""

    def __init__(self, policy: MarkovPolicy, stages: int | None) -> None:
        self._actions, self._end = policy.actions, stages
        self._lotteries: dict[tuple[tuple[int, float], ...], int] = {}
        decisions = np.array([self._decisions(rule) for rule in policy.rules[:stages]])
        ended = set(policy.absorbing)
        deciding = np.flatnonzero((decisions != NO_ACTION).any(axis=0)).tolist()
        kept = [x for x in deciding if policy.states[x] not in ended]
        self._counted = all(_number(policy.states[x]) is not None for x in kept)
        if self._counted:
            kept.sort(key=lambda x: int(str(policy.states[x])))
        self._states, self._table = [policy.states[x] for x in kept], decisions[:, kept]
        self._phases = _runs(self._table)

    def by_stage(self) -> list[str]:
        """A line for each run of stages that share a rule."""
        if len(self._phases) > _MOST_LINES:
            return []
        lines = [self._line(self._table[first], first, stop) for first, stop in self._phases]
        return lines if all(lines) else []

    def by_state(self) -> list[str]:
        """A line for each state, with its runs of stages."""
        if len(self._states) > _MOST_LINES or len(self._phases) == 1:
            return []
        lines = []
        for state, column in zip(self._states, self._table.T, strict=True):
            runs = [run for run in _runs(column[:, None]) if column[run[0]] != NO_ACTION]
            if len(runs) > _MOST_CLAUSES:
                return []
            clauses = (f"{self._deed(column[first])} {self._when(first, stop)}" for first, stop in runs)
            lines.append(f"In state {_name(state)}: {'; '.join(clauses)}.")
        return lines

    def in_part(self) -> list[str]:
        """The states whose decision never changes, and the rule that holds for most of the horizon."""
        if len(self._phases) == 1:
            return []
        steady = np.where((self._table == self._table[0]).all(axis=0), self._table[0], NO_ACTION)
        lines = [self._line(steady, 0, len(self._table))]
        first, stop = max(self._phases, key=lambda phase: self._length(*phase))
        if self._length(first, stop) >= max(2, (self._end or 0) / 2):
            lines.append(
                self._line(self._table[first], first, stop) or f"The rule is the same {self._when(first, stop)}."
            )
        return [*filter(None, lines), THE_REST] if any(lines) else []

    def _line(self, rule: Integers, first: int, stop: int) -> str:
        clauses = self._ranges(rule) if self._counted else []
        clauses = clauses or self._groups(rule)
        when = self._when(first, stop)
        return f"{when[0].upper()}{when[1:]}: {'; '.join(clauses)}." if clauses else ""

    def _ranges(self, rule: Integers) -> list[str]:
        """For states that are whole numbers: runs of one decision, or of one sum of state and action."""
        clauses: list[str] = []
        first, size = 0, len(rule)
        while first < size and len(clauses) <= _MOST_CLAUSES:
            same = next((x for x in range(first, size) if rule[x] != rule[first]), size)
            level = self._level(first, rule[first])
            topped = (
                first
                if level is None
                else next((x for x in range(first, size) if self._level(x, rule[x]) != level), size)
            )
            stop = max(same, topped)
            deed = f"top up to {level} (take {level} minus the state)" if topped > same else self._deed(rule[first])
            if rule[first] != NO_ACTION:
                clauses.append(f"{deed} {self._where(first, stop)}")
            first = stop
        return clauses if len(clauses) <= _MOST_CLAUSES else []

    def _groups(self, rule: Integers) -> list[str]:
        """For any states: those of each decision by name, and the commonest decision last."""
        decisions, counts = np.unique(rule, return_counts=True)
        order = np.argsort(counts, kind="stable")
        rest = NO_ACTION not in decisions and (len(order) == 1 or counts.max() > 2)
        named = [x for x in (order[:-1] if rest else order) if decisions[x] != NO_ACTION]
        if len(named) + rest > _MOST_CLAUSES or any(counts[x] > _MOST_NAMED for x in named):
            return []
        clauses = []
        for decision in decisions[named]:
            names = [_name(self._states[x]) for x in np.flatnonzero(rule == decision)]
            clauses.append(f"{self._deed(decision)} in state{'s' * (len(names) > 1)} {_joined(names)}")
        if rest:
            clauses.append(f"{self._deed(decisions[order[-1]])} in every {'other ' * bool(named)}state")
        return clauses

    def _level(self, state: int, decision: int) -> int | None:
        amount = _number(self._actions[decision]) if 0 <= decision < len(self._actions) else None
        return int(str(self._states[state])) + amount if amount is not None and amount > 0 else None

    def _deed(self, decision: int) -> str:
        if decision < len(self._actions):
            return f"take {_name(self._actions[decision])}"
        *others, (last, _) = sorted(list(self._lotteries)[decision - len(self._actions)], key=lambda pair: pair[1])
        chances = (f"{_name(self._actions[action])} with a chance of about {chance:.3g}" for action, chance in others)
        return f"take {', '.join(chances)}, else {_name(self._actions[last])},"

    def _where(self, first: int, stop: int) -> str:
        low, high = self._states[first], self._states[stop - 1]
        if stop - first == len(self._states):
            return "in every state"
        if stop - first <= 2:
            return f"in state {low}" if low == high else f"in states {low} and {high}"
        return f"from state {low} up" if stop == len(self._states) else f"in states {low} to {high}"

    def _when(self, first: int, stop: int) -> str:
        if self._length(first, stop) == 1:
            return f"at stage {first}"
        if stop < len(self._table):
            return f"at stages {first} to {stop - 1}"
        return f"from stage {first} on" if first else "at every stage"

    def _length(self, first: int, stop: int) -> float:
        return (stop if stop < len(self._table) else self._end or np.inf) - first

    def _decisions(self, rule: Rule) -> Integers:
        used = (rule.action != NO_ACTION) & (rule.chance > 0)
        decisions = np.where(used, rule.action, NO_ACTION).max(axis=1)
        for state in np.flatnonzero(used.sum(axis=1) > 1):
            entries = zip(
                rule.action[state, used[state]].tolist(), rule.chance[state, used[state]].tolist(), strict=True
            )
            lottery = self._lotteries.setdefault(tuple(sorted(entries)), len(self._lotteries))
            decisions[state] = len(self._actions) + lottery
        return np.asarray(decisions)


def _runs(rows: Integers) -> list[tuple[int, int]]:
    """Where each run of equal rows starts, and where the next does."""
    return list(pairwise([0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1).tolist(), len(rows)]))


def _number(label: Hashable) -> int | None:
    return int(str(label)) if _WHOLE.fullmatch(str(label)) else None


def _name(label: Hashable) -> str:
    return quote(label) if _number(label) is None else str(label)


def _joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
