"""Tables for the local search to start from."""

from collections.abc import Iterator, Sequence

import numpy as np

from riskmdp.arrays import Floats, Offsets, members
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.kernels.backup import select_least
from riskmdp.numerics.tolerances import FLOOR
from riskmdp.policies import Rule
from riskmdp.policies.controller import IDLE, Plan
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.oracles.means import chances_of_flow

_GLANCE = 1e-9  # the weight of the other channels: too little to matter, but for ties and for vast penalties


def best_for_each(program: Program, truncation: Truncation) -> Iterator[list[Offsets]]:
    """For each channel, the choices that are best for it: by stage and state, counted from the stage's first."""
    process, recursions = program.process, [Backup(program.process, channel) for channel in program.channels]
    sizes = np.array(
        [g.floor / FLOOR / x.weight if x.link == "identity" else 1 for g in program.goals for x in g.parts]
    )
    sizes[sizes < 1e-100] = 1
    for index in range(len(recursions)):
        weights = np.where(np.arange(len(sizes)) == index, 1, _GLANCE * sizes[index] / sizes)
        values, choices = truncation.tails[-1].values, []
        for stage in reversed(range(truncation.stage)):
            q_values = np.array([each.action_values(stage, x) for each, x in zip(recursions, values, strict=True)])
            q_values, best = np.fmin(q_values, 1e200), np.empty(process.size, np.int64)
            select_least(process.at(stage).choice_start, weights @ q_values, 0, len(best), np.empty(len(best)), best)
            values = q_values[:, best]
            choices.append(best)
        yield choices[::-1]


def without_memory(program: Program, policy: Plan | Sequence[Rule], fallback: Sequence[Offsets]) -> Floats:
    """(stages, choices of a stage): the chance of each, with the policy's memory averaged out."""
    process, stages = program.process, len(fallback)
    chance = np.zeros((stages, max(np.ptp(process.choices(stage)) for stage in range(stages))))
    flows = _plan_flows(program, policy) if isinstance(policy, Plan) else _rule_flows(program, policy)
    for stage, (choice, mass) in zip(range(stages), flows, strict=False):
        choices = process.choices(stage)
        flow = np.bincount(choice - choices[0], mass, np.ptp(choices)).astype(float)
        chance[stage, : len(flow)] = chances_of_flow(choices, flow, fallback[stage] + choices[0])
    return chance


def _rule_flows(program: Program, rules: Sequence[Rule]) -> Iterator[tuple[Offsets, Floats]]:
    for stage, rule in enumerate(rules):
        state, place = np.nonzero(rule.chance)
        yield program.process.find(stage, state, rule.action[state, place]), rule.chance[state, place]


def _plan_flows(program: Program, plan: Plan) -> Iterator[tuple[Offsets, Floats]]:
    """At each stage, the choice and the probability of each node that acts."""
    start = np.mean([channel.start for channel in program.channels], axis=0)
    mass = np.bincount(plan.roots.ravel(), np.outer(plan.weights, start).ravel(), len(plan.stages[0].state))
    for stage, (nodes, following) in enumerate(zip(plan.stages, plan.stages[1:], strict=False)):
        acting, layer = nodes.choice != IDLE, program.process.at(stage)
        yield nodes.choice[acting], mass[acting]
        outcome, first = members(layer.law_start, layer.law[nodes.choice[acting] - layer.first])
        moved = np.repeat(mass[acting], np.diff(first)) * layer.probability[outcome]
        mass = np.bincount(nodes.successor, moved, len(following.state))
