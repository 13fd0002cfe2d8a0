"""A policy as a grid that a picture can hold, however many stages, states and actions it has."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice, pairwise
from typing import NamedTuple

import numpy as np

from riskmdp.arrays import Flags, Floats, Integers, Offsets, owners
from riskmdp.dp.backup import pushed
from riskmdp.errors import PolicyError
from riskmdp.evaluation import compact
from riskmdp.evaluation.scoring import chain_of
from riskmdp.evaluation.tallies import Course
from riskmdp.model.process import NO_ACTION
from riskmdp.policies import MarkovPolicy, Policy, Rule
from riskmdp.policies.plans import IDLE
from riskmdp.policies.tallies import Tallying
from riskmdp.policies.totals import TotalsPolicy, signals_of
from riskmdp.problem import Problem

MOST_SHADES = 64
_MOST_COLUMNS = 240
_MOST_STAGES = 2_000  # of a policy with memory, which has to be followed forward
_SETTLING = 40  # stages that are shown of it where the horizon has no end, past its last change


class StageChances(NamedTuple):
    """One stage: the chance of an action in a state."""

    state: Integers
    action: Integers
    chance: Floats


@dataclass(frozen=True, eq=False)
class Cells:
    """Neighbouring states, stages or actions share a row, a column or a shade where there are too many."""

    states: Integers  # those that take a decision
    actions: Integers  # those in use
    first_state: Integers  # (rows,) into `states`
    stages: list[tuple[int, int]]  # (columns,) the first stage, and the one after the last
    share: Floats  # (rows, columns, shades), adding up to 1 over the shades, or to 0 where nothing is decided
    mixed: Flags  # (rows, columns): whether some state there has several actions at one stage

    @classmethod
    def of(cls, policy: Policy, stages: list[StageChances], end: int, most_rows: int) -> "Cells":
        """The last of `stages` holds until `end`."""
        deciding, in_use = np.zeros(len(policy.states), bool), np.zeros(len(policy.actions), bool)
        for entries in stages:
            deciding[entries.state], in_use[entries.action] = True, True
        row, shade = _grouped(deciding, most_rows), _grouped(in_use, MOST_SHADES)
        columns = _columns(stages, end)
        shape = int(row.max()) + 1, int(shade.max()) + 1
        share, mixed = np.zeros((shape[0], len(columns), shape[1])), np.zeros((shape[0], len(columns)), bool)
        for column, (first, stop) in enumerate(columns):
            for state, action, chance in stages[min(first, len(stages) - 1) : stop]:
                place = row[state] * shape[1] + shade[action]
                share[:, column] += np.bincount(place, chance, shape[0] * shape[1]).reshape(shape)
                mixed[row[state[1:][state[1:] == state[:-1]]], column] = True
        share /= np.maximum(share.sum(axis=2, keepdims=True), 1e-300)
        first_state = np.unique(row[deciding], return_index=True)[1]
        return cls(np.flatnonzero(deciding), np.flatnonzero(in_use), first_state, columns, share, mixed)


def table_entries(policy: MarkovPolicy, rules: Sequence[Rule]) -> Iterator[StageChances]:
    going = np.ones(len(policy.states), bool)
    going[[policy.locate(state) for state in policy.absorbing]] = False
    for rule in rules:
        state, place = np.nonzero((rule.action != NO_ACTION) & (rule.chance > 0) & going[:, None])
        yield StageChances(state, rule.action[state, place], rule.chance[state, place])


def reached_entries(problem: Problem, policy: Policy) -> Iterator[StageChances]:
    """For a policy with memory: the chance of each action, among the runs that are in a state at a stage."""
    process = problem.reduction.process
    if isinstance(policy, TotalsPolicy) and compact.can_follow(problem):
        uses = _compact_uses(problem, policy)
    else:
        uses = _chain_uses(problem, policy)
    for choice, share in islice(uses, _MOST_STAGES):
        taken = (share > 0) & (process.action[choice] != NO_ACTION)
        yield pooled([StageChances(process.owner[choice[taken]], process.action[choice[taken]], share[taken])])


def _chain_uses(problem: Problem, policy: Policy) -> Iterator[tuple[Offsets, Floats]]:
    """By stage: choices, which may repeat, and the chances that a run takes them."""
    chain = chain_of(problem, policy)
    mass = chain.enter(problem.reduction.start(problem.terms[0]))
    for stage in range(problem.stages or chain.settled + _SETTLING):
        layer = chain.layer(stage)
        yield layer.choice, mass if layer.toss is None else mass[owners(layer.toss[0])] * layer.toss[1]
        flow = np.repeat(mass, np.diff(layer.start)) * layer.probability
        mass = np.bincount(layer.target, flow, len(chain.layer(stage + 1).state)).astype(np.float64)


def _compact_uses(problem: Problem, policy: TotalsPolicy) -> Iterator[tuple[Offsets, Floats]]:
    """As `_chain_uses`, with no chain."""
    model, process, start = problem.model, problem.reduction.process, problem.reduction.start(problem.terms[0])
    branches, signals = policy.branches(model, process), signals_of(model, process, policy.columns)
    end = problem.stages or max(len(each.lookups) + len(each.tail) for each in branches) + _SETTLING

    def uses(branch: Tallying, weight: float) -> Iterator[tuple[Offsets, Floats]]:
        counted, mass = Course(process, branch, signals, start, problem.stages).uses
        for stage, (choice, chance) in enumerate(counted):
            yield choice + process.at(stage).first, weight * chance
        for stage in range(len(counted), end):
            choice = branch.tail_choices(process, stage)
            if (choice == IDLE).any():
                raise PolicyError(f"The policy has no action for some state at stage {stage}.")
            yield choice, weight * mass
            mass = pushed(process, stage, choice, mass)

    for parts in zip(*map(uses, branches, policy.weights), strict=True):
        choices, chances = zip(*parts, strict=True)
        yield np.concatenate(choices), np.concatenate(chances)


def round_step(least: float) -> int:
    """The first of 1, 2, 5, 10, 20, ... that is at least this."""
    return int(next(step for power in count() for unit in (1, 2, 5) if (step := unit * 10**power) >= least))


def few(size: int, most: int) -> range:
    """At most so many of these places, a round step apart."""
    return range(0, size, round_step(size / most))


def pooled(stages: list[StageChances]) -> StageChances:
    """Each state and action once, with its share of all that these stages give the state."""
    state, action, chance = map(np.concatenate, zip(*stages, strict=True))
    width = int(action.max(initial=0)) + 1
    pairs, place = np.unique(state.astype(np.int64) * width + action, return_inverse=True)
    mass, (state, action) = np.bincount(place, chance), np.divmod(pairs, width)
    return StageChances(state, action, mass / np.bincount(state, mass)[state])


def _grouped(present: Flags, most: int) -> Integers:
    """For each item, its group among those present: at most `most` groups, of one size but for the last."""
    size = round_step(present.sum() / most)
    return np.asarray(np.maximum(np.cumsum(present) - 1, 0) // size)


def _columns(stages: list[StageChances], end: int) -> list[tuple[int, int]]:
    """One for each run of stages with one rule, or as near to that as fits."""
    changes = [
        stage + 1
        for stage, (one, other) in enumerate(pairwise(stages))
        if not (np.array_equal(one.state, other.state) and np.array_equal(one.action, other.action))
        or not np.allclose(one.chance, other.chance, rtol=0, atol=1e-3)
    ]
    firsts = [0, *changes]
    return list(pairwise([*firsts[:: -(-len(firsts) // _MOST_COLUMNS)], end]))
