"""Where a costly method stops, and what follows.

A method works on the *head* of the horizon. Its policy then follows one of a few fixed tails, and is
judged on what that tail really earns. Its bound gives every channel its most favourable future. So the
cut can loosen the gap, but can make neither the value nor the bound false.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskmdp.arrays import Floats, Indices, Offsets, members
from riskmdp.channels import Channel, fold
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.model import Process
from riskmdp.numerics.tolerances import FLOOR
from riskmdp.policies import Rule
from riskmdp.policies.controller import IDLE, Nodes, Plan


@dataclass(frozen=True, eq=False)
class Tail:
    """A deterministic Markov policy from the end of the head on."""

    choices: Sequence[Offsets]  # by stage, then state. The last holds for ever; it is IDLE at a finite horizon.
    values: Sequence[Floats]  # by channel of the program, then state: what it earns, or a safe bound on that

    def rules(self, process: Process) -> list[Rule]:
        return [Rule.taking(process, choice) for choice in self.choices if choice[0] != IDLE]


@dataclass(frozen=True, eq=False)
class Truncation:
    """Values are by state at `stage`, in the money of that stage."""

    stage: int  # the length of the head: at least 1
    tails: Sequence[Tail]  # the objective's favourite first, and the safest for the constraints last
    least: Sequence[Floats]  # by channel of the program: no policy of any kind earns less

    def plan(
        self, process: Process, head: Sequence[Nodes], roots: Indices, weights: Floats, columns: Iterable[str]
    ) -> Plan:
        """Join a head to the tails. The head's last successors are tail × states + state."""
        state = np.tile(np.arange(process.size, dtype=np.int32), len(self.tails))
        first = np.repeat(np.arange(len(self.tails), dtype=np.int32) * process.size, process.size)
        stages = list(head)
        for stage in range(max(len(tail.choices) for tail in self.tails)):
            choice = np.concatenate([tail.choices[min(stage, len(tail.choices) - 1)] for tail in self.tails])
            outcome, start = members(process.outcome_start, choice[choice != IDLE])
            stages.append(
                Nodes(state, choice, process.next_state[outcome] + np.repeat(first[choice != IDLE], np.diff(start)))
            )
        return Plan(stages, roots, weights, tuple(columns)).pruned(process)


def whole_horizon(program: Program) -> Truncation:
    """No cut: the head is all of a finite horizon."""
    assert program.horizon is not None
    terminal = [channel.terminal_at(program.horizon) for channel in program.channels]
    return Truncation(program.horizon, [Tail([np.full(program.process.size, IDLE)], terminal)], terminal)


def finite_truncation(program: Program, tolerance: float) -> Truncation:
    """Cut a finite horizon where the discount has left the rest far below the tolerance."""
    process, horizon, channels = program.process, program.horizon, program.channels
    stage = truncated_length(program, 1e-3 * tolerance)
    if horizon is None or stage > 0.8 * horizon:
        return whole_horizon(program)
    recursions = [Backup(process, channel) for channel in channels]
    leaders = list(recursions)
    if len(limited := channels[len(program.objective.parts) :]) > 1:  # one tail that is mild on all of them
        leaders.append(Backup(process, fold([replace(each, aversion=0.0) for each in limited], [1.0] * len(limited))))
    tails = []
    for leader in leaders:
        choices = [best for _, best in leader.backward(horizon, until=stage)][::-1]
        values = [recursion.follow(choices, horizon) for recursion in recursions]
        tails.append(Tail([*choices, np.full(process.size, IDLE)], values))
    return Truncation(stage, tails, [tail.values[index] for index, tail in enumerate(tails[: len(channels)])])


def truncated_length(program: Program, share: float) -> int:
    """The stage after which no policy can move any channel by more than `share` of its typical step."""

    def length(channel: Channel, typical: float) -> float:
        if channel.discount in (0, 1):
            return math.inf if channel.discount else 1
        parts = (channel, *channel.faster)
        reach = sum(np.ptp(part.step) / (1 - channel.discount) + np.ptp(part.terminal) for part in parts)
        return math.log(share * typical / reach) / math.log(channel.discount) if reach else 1

    lengths = [
        length(part.channel, goal.floor / FLOOR / part.weight if part.link == "identity" else 1.0)
        for goal in program.goals
        for part in goal.parts
    ]
    return math.ceil(min(max(1, *lengths), 2**62))
