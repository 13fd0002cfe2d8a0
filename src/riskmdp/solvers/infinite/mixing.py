"""One look-up table with the same means as a mixture of deterministic policies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats, Offsets
from riskmdp.channels import fold
from riskmdp.criteria.program import Program
from riskmdp.evaluation.infinite.chains import CUT
from riskmdp.evaluation.infinite.discounted import cut_stage
from riskmdp.evaluation.infinite.linear import System
from riskmdp.evaluation.infinite.walk import Walk
from riskmdp.kernels.forward import push
from riskmdp.policies import Rule
from riskmdp.solvers.infinite.optimum import Optimum
from riskmdp.solvers.oracles.means import chances_of_flow


def markov_rules(program: Program, policies: Sequence[Optimum], weights: Floats) -> list[Rule]:
    """A head with the mixture's chance of each stage, state and action, then a tail with its expected counts.

    The head lasts while the discounts differ to any effect. Without a discount it also lasts while one policy
    passes through a state where another idles for ever, since no stationary rule can do both.
    """
    if len(policies) == 1:
        return policies[0].rules()
    process, channels = program.process, program.channels
    start, slowest = channels[0].start, max(channel.discount for channel in channels)
    earliest = max(process.settled, *(len(policy.choices) - 1 for policy in policies))
    nothing = replace(channels[0], discount=slowest, faster=())
    cut = max(cut_stage(fold([each, nothing], [1.0, 0.0]), 0, earliest, process.size, CUT) for each in channels)
    masses, longest = [weight * start for weight in weights], limits.stage_states // (10 * process.size)

    def choices(stage: int) -> list[Offsets]:
        return [policy.choices[min(stage, len(policy.choices) - 1)] for policy in policies]

    def rule(stage: int, counts: Sequence[Floats]) -> Rule:
        first, last = process.choices(stage)[[0, -1]]
        flow = np.zeros(last - first)
        for choice, count in zip(choices(stage), counts, strict=True):
            flow[choice - first] += count
        fallback = choices(stage)[weights.argmax()]
        return Rule.mixing(process, stage, chances_of_flow(process.choices(stage), flow, fallback))

    rules: list[Rule] = []
    walks = [Walk.taking(process, choice) for choice in choices(cut)]
    while True:
        for stage in range(len(rules), cut):
            rules.append(rule(stage, masses))
            arrays = process.outcome_start, process.next_state, process.probability
            masses = [push(choice, *arrays, mass) for choice, mass in zip(choices(stage), masses, strict=True)]
        counts, clash = _tail_counts(walks, masses, slowest)
        if clash <= CUT or 2 * cut > min(longest, limits.stages):
            return [*rules, rule(cut, counts)]
        cut = 2 * cut + 1


def _tail_counts(walks: Sequence[Walk], masses: Sequence[Floats], discount: float) -> tuple[list[Floats], float]:
    """Each walk's expected visits to each state. Idling takes precedence, and the visits lost to it are the clash."""
    reached = [walk.reached(mass > 0) for walk, mass in zip(walks, masses, strict=True)]
    idle = [walk.recurrent & there & (discount == 1) for walk, there in zip(walks, reached, strict=True)]
    counts = [
        _visits(walk.only(there & ~still)[0], mass, discount) * (there & ~still)
        for walk, mass, there, still in zip(walks, masses, reached, idle, strict=True)
    ]
    anywhere = np.any(idle, axis=0)
    clash = sum(float(count[anywhere].sum()) for count in counts)
    return [np.where(anywhere, still, count) for still, count in zip(idle, counts, strict=True)], clash


def _visits(walk: Walk, mass: Floats, discount: float) -> Floats:
    system, visits = System(walk, walk.probability, discount), np.zeros(walk.size)
    for _ in range(3):
        arriving = np.bincount(walk.target, walk.probability * visits[walk.source], walk.size)
        visits = visits + system.solve(mass + discount * arriving - visits, transposed=True)
    return np.maximum(visits, 0.0)
