"""Visits, and means from several starts, as means from one start on a process that remembers.

A *memory* is a kind of first state, then a bit for each visit made. Nothing else in a history bears on what is still
to come, so a Markov policy of the larger process is optimal among all policies of the original.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members, owners
from riskmdp.channels import Channel, Part
from riskmdp.criteria.program import Program
from riskmdp.model import Process
from riskmdp.policies.plans import IDLE, Nodes, Plan

_MOST_OUTCOMES = 5_000_000  # of the larger process, unless it has only a few memories
_FEW_MEMORIES = 8


def common_start(channels: Sequence[Channel]) -> tuple[Indices, Floats, Floats]:
    """The states that some channel starts in; chances that cover them all; and each channel's own, over those."""
    starts = np.column_stack([channel.start for channel in channels])
    state = np.flatnonzero(starts.any(axis=1)).astype(np.int32)
    starts = starts[state]
    entry = starts[:, 0] if (starts == starts[:, :1]).all() else starts.mean(axis=1)
    return state, entry, starts / entry[:, None]


def can_remember(program: Program) -> bool:
    """Whether every part is a mean or a visit, and a copy of the process for each memory is small enough.

    Over a finite horizon, many memories are better served by listing only those that can be reached.
    """
    visits = sum(part.link == "chance" for part in program.parts)
    if visits != sum(bool(channel.aversion) for channel in program.channels):
        return False
    memories = len(np.unique(common_start(program.channels)[2], axis=0)) << visits
    small = program.horizon is None and memories * len(program.process.next_state) <= _MOST_OUTCOMES
    return memories <= _FEW_MEMORIES or small


@dataclass(frozen=True, eq=False)
class Remembering:
    """A state is memory × states + state. Laws that were shared stay shared."""

    program: Program  # of means from one start
    original: Process
    choice: Offsets  # (choices,) of the original
    roots: Indices  # (the original's states,) where a run from each begins

    @classmethod
    def of(cls, program: Program) -> "Remembering":
        process, parts, size = program.process, program.parts, program.process.size
        visits = [part for part in parts if part.link == "chance"]
        marks = sum(((part.channel.terminal != 0) << bit for bit, part in enumerate(visits)), np.zeros(size, np.int64))
        first, entry, ratios = common_start(program.channels)
        ratios, kind = np.unique(ratios, axis=0, return_inverse=True)
        ratios, roots = ratios.repeat(1 << len(visits), axis=0), np.arange(size, dtype=np.int32)
        roots[first] += (kind.ravel() << len(visits)) * size
        start = np.bincount(roots[first], entry, len(ratios) * size).astype(np.float64)
        larger, choice, outcome = _copied(process, np.arange(len(ratios))[:, None] | marks)

        def mean(channel: Channel, ratio: Floats) -> Channel:
            """`ratio` is by state, and no step changes it."""
            drawn = ratio[larger.next_state] * channel.drawn[outcome]
            sure = None if channel.sure is None else ratio[larger.owner] * channel.sure[choice]
            terminal, faster = ratio * np.tile(channel.terminal, len(ratios)), (mean(x, ratio) for x in channel.faster)
            return Channel(0.0, channel.discount, drawn, terminal, start, faster=tuple(faster), sure=sure)

        def counted(part: Part) -> Part:
            ratio = ratios[:, parts.index(part)].repeat(size)
            if part.link != "chance":
                return Part(mean(part.channel, ratio), part.weight)
            is_first = (~np.arange(len(ratios))[:, None] & marks).ravel() >> visits.index(part) & 1
            paid = -part.channel.aversion * ratio * is_first
            terminal, sure = paid * (program.horizon is not None), paid[larger.owner]
            if larger.sharing:
                return Part(Channel(0.0, 1.0, np.zeros(len(outcome)), terminal, start, sure=sure), part.weight)
            return Part(Channel(0.0, 1.0, sure.repeat(larger.widths), terminal, start), part.weight)

        return cls(program.rewritten(larger, counted), process, choice, roots)

    def plan(self, tables: Sequence[Sequence[Offsets]], weights: Floats) -> Plan:
        """The controller that tosses a coin between these tables of the larger process."""
        process, choice = self.program.process, np.append(self.choice, IDLE)
        end = [np.full(process.size, IDLE)] * (self.program.horizon is not None)
        larger = Plan.tossing(process, [[*table, *end] for table in tables], weights)
        stages = [Nodes(x.state % self.original.size, choice[x.choice], x.successor) for x in larger.stages]
        return Plan(stages, larger.roots[:, self.roots], weights).pruned(self.original)


def _copied(process: Process, after: Offsets) -> tuple[Process, Offsets, Offsets]:
    """A copy for each memory, which becomes `after` (memories, states). Also the original choices and outcomes."""
    (count, size), sharing = after.shape, process.sharing
    blocks = np.arange((len(process.choice_start) - 1) // size)
    choice, choice_start = members(
        process.choice_start, (blocks[:, None] * size + np.tile(np.arange(size), count)).ravel()
    )
    block, state = np.divmod(owners(choice_start), count * size)
    law, memory = choice, after.ravel()[state]
    if sharing:  # a block's laws are copied for each memory that they lead to
        law, first = members(sharing.first_law, blocks.repeat(count))
        own = first[block * count + memory] + sharing.law[choice] - sharing.first_law[block]
        memory, sharing = owners(first) % count, replace(sharing, law=own.astype(np.int32), first_law=first[::count])
    outcome, law_start = members(process.law_start, law)
    if sharing:
        sharing = replace(sharing, draw=None if sharing.draw is None else sharing.draw[outcome], origin=None)
    target = (memory.repeat(np.diff(law_start)) * size + process.next_state[outcome]).astype(np.int32)
    arrays = choice_start, process.action[choice], law_start, target, process.probability[outcome]
    return Process(count * size, *arrays, process.stages, sharing=sharing), choice, outcome
