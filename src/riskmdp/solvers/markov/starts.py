"""Tables for the local search to start from."""

from collections.abc import Iterator, Sequence

import numpy as np

from riskmdp.arrays import Offsets
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.kernels.backup import select_least
from riskmdp.numerics.tolerances import FLOOR
from riskmdp.policies import Rule
from riskmdp.policies.plans import IDLE, Plan
from riskmdp.reductions.truncation import Truncation

_GLANCE = 1e-9  # the weight of the other channels: too little to matter, but for ties and for vast penalties


def best_for_each(program: Program, truncation: Truncation) -> Iterator[list[Offsets]]:
    """For each channel, the choices that are best for it: by stage and state, counted from the stage's first.

    The limits come first, and the objective last.
    """
    process, recursions = program.process, [Backup(program.process, channel) for channel in program.channels]
    sizes = np.array(
        [g.floor / FLOOR / x.weight if x.link == "identity" else 1 for g in program.goals for x in g.parts]
    )
    sizes[sizes < 1e-100] = 1
    for index in reversed(range(len(recursions))):
        weights = np.where(np.arange(len(sizes)) == index, 1, _GLANCE * sizes[index] / sizes)
        values, choices = truncation.tails[-1].values, []
        for stage in reversed(range(truncation.stage)):
            q_values = np.array([each.action_values(stage, x) for each, x in zip(recursions, values, strict=True)])
            q_values = np.fmin(q_values, 1e200)
            best = select_least(process.at(stage).choice_start, weights @ q_values)[1]
            values = q_values[:, best]
            choices.append(best)
        yield choices[::-1]


def without_memory(program: Program, plan: Plan, fallback: Sequence[Offsets]) -> list[Rule]:
    """The policy with memory, with its memory averaged out. Where it never goes, the choices are the `fallback`."""
    process, rules = program.process, []
    start = np.mean([channel.start for channel in program.channels], axis=0)
    mass = np.bincount(plan.roots.ravel(), np.outer(plan.weights, start).ravel(), len(plan.stages[0].state))
    for stage, (nodes, following, usual) in enumerate(zip(plan.stages, plan.stages[1:], fallback, strict=False)):
        acting = nodes.choice != IDLE
        rules.append(Rule.of_occupancy(process, nodes.choice[acting], mass[acting], usual + process.choices(stage)[0]))
        outcome, first = process.outcomes_of(nodes.choice[acting])
        moved = np.repeat(mass[acting], np.diff(first)) * process.chances(stage, outcome)
        mass = np.bincount(nodes.successor, moved, len(following.state))
    return rules
