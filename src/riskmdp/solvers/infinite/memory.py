"""Visits, and means from several starts, as means from one start on a process that remembers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members, owners
from riskmdp.channels import Channel, Part, merged
from riskmdp.criteria.program import Program
from riskmdp.dp.infinite.optimum import Optimum
from riskmdp.model import Process
from riskmdp.policies.plans import Nodes, Plan
from riskmdp.solvers.oracles.weights.augmented import first_memories

_MOST_OUTCOMES = 5_000_000


def can_remember(program: Program) -> bool:
    """Whether every part is a mean or a visit, and a copy of the process for each memory is small enough."""
    parts = _parts(program)
    visits = sum(part.link == "chance" for part in parts)
    if visits != sum(bool(part.channel.aversion) for part in parts):
        return False
    return (len(_entries(program)[1]) << visits) * len(program.process.next_state) <= _MOST_OUTCOMES


@dataclass(frozen=True, eq=False)
class Remembering:
    """A state is memory × states + state. A memory is a kind of first state, then a bit for each visit made."""

    program: Program  # of means from one start
    original: Process
    choice: Offsets  # (choices,) of the original
    roots: Indices  # (the original's states,) where a run from each begins

    @classmethod
    def of(cls, program: Program) -> "Remembering":
        process, parts, size = program.process, _parts(program), program.process.size
        visits = [part for part in parts if part.link == "chance"]
        entry, ratios, kind = _entries(program)
        count, layers = len(ratios) << len(visits), len(process.stages) + 1
        states = np.repeat(np.arange(layers) * size, count * size) + np.tile(np.arange(size), layers * count)
        choice, choice_start = members(process.choice_start, states)
        outcome, outcome_start = members(process.outcome_start, choice)
        memory, source = np.divmod(owners(outcome_start[choice_start]) % (count * size), size)
        marks = sum(((part.channel.terminal != 0) << bit for bit, part in enumerate(visits)), np.zeros(size, np.int64))
        target = ((memory | marks[source]) * size + process.next_state[outcome]).astype(np.int32)
        roots, start = ((kind << len(visits)) * size + np.arange(size)).astype(np.int32), np.zeros(count * size)
        start[roots] = entry

        def mean(channel: Channel, ratio: Floats) -> Channel:
            step, terminal = ratio[memory] * channel.step[outcome], np.outer(ratio, channel.terminal).ravel()
            faster = tuple(mean(each, ratio) for each in channel.faster)
            return Channel(0.0, channel.discount, step, terminal, start, faster=faster)

        def counted(part: Part) -> Part:
            ratio = np.repeat(ratios[:, parts.index(part)], 1 << len(visits))
            if part.link != "chance":
                return Part(mean(part.channel, ratio), part.weight)
            first = (marks[source] & ~memory) >> visits.index(part) & 1
            step = -part.channel.aversion * ratio[memory] * first
            return Part(Channel(0.0, 1.0, step, np.zeros(len(start)), start), part.weight)

        objective, *constraints = (replace(goal, parts=merged([*map(counted, goal.parts)])) for goal in program.goals)
        arrays = choice_start, process.action[choice], outcome_start, target, process.probability[outcome]
        larger = Process(count * size, *arrays, process.stages)
        return cls(Program(larger, None, objective, tuple(constraints), program.limits), process, choice, roots)

    def plan(self, policies: Sequence[Optimum], weights: Floats) -> Plan:
        """The controller that tosses a coin between these policies of the larger process."""
        larger = Plan.tossing(self.program.process, [policy.choices for policy in policies], weights)
        stages = [Nodes(x.state % self.original.size, self.choice[x.choice], x.successor) for x in larger.stages]
        return Plan(stages, larger.roots[:, self.roots], weights).pruned(self.original)


def _parts(program: Program) -> list[Part]:
    return [part for goal in program.goals for part in goal.parts]


def _entries(program: Program) -> tuple[Floats, Floats, Offsets]:
    """A common start; by kind of first state, the ratio of each channel's start to it; and each state's kind."""
    chances, first = first_memories(program.channels)
    entry, kind = np.zeros(program.process.size), np.zeros(program.process.size, np.int64)
    ratios, found = np.unique(np.exp(first.logs), axis=0, return_inverse=True)
    entry[first.state], kind[first.state] = chances, found.ravel()
    return entry, ratios, kind
