"""The look-up table of a mixture over a horizon without end, whose last rule must hold for ever."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from riskmdp import limits
from riskmdp.arrays import Floats
from riskmdp.channels import fold
from riskmdp.criteria.program import Program
from riskmdp.dp.infinite.optimum import Optimum
from riskmdp.dp.infinite.sweeps import system_of
from riskmdp.dp.remainder import cut_of_discounts, stages_from
from riskmdp.model.graph import Graph
from riskmdp.numerics.linear_systems import Strategy
from riskmdp.numerics.tolerances import CUT, LAST_CORRECTION
from riskmdp.policies import Rule
from riskmdp.reductions.mixing import mixed_rules
from riskmdp.reductions.truncation import rules_taking
from riskmdp.solvers.columns import Mixture


def markov_rules(program: Program, mixture: Mixture[Optimum]) -> list[Rule]:
    """Rules with the mixture's chance of each stage, state and action, then one with its expected counts.

    The first last while the discounts differ to any effect. Without a discount they also last while one policy
    passes through a state where another idles for ever, since no stationary rule can do both.
    """
    process, channels, tables = program.process, program.channels, [each.choices for each in mixture.policies]
    if len(tables) == 1:
        return rules_taking(process, tables[0])
    slowest = max(channel.discount for channel in channels)
    nothing = replace(channels[0], discount=slowest, faster=())
    stages = stages_from(0, max(process.settled, max(map(len, tables)) - 1), process.size)
    cut = max(cut_of_discounts(fold([each, nothing], [1.0, 0.0]), 0, stages).stage for each in channels)
    longest, lasts = min(limits.stage_states // (10 * process.size), limits.stages), [table[-1] for table in tables]
    chains = [Graph.of(process).taking(choice - process.choices(cut)[0]) for choice in lasts]
    rules: list[Rule] = []
    for rule, masses in mixed_rules(process, tables, mixture.weights, channels[0].start):
        if len(rules) == cut:
            counts, clash = _tail_counts(chains, masses, slowest)
            if clash <= CUT or 2 * cut > longest:
                break
            cut = 2 * cut + 1
        rules.append(rule)
    fallback = lasts[mixture.weights.argmax()]
    return [*rules, Rule.of_occupancy(process, np.concatenate(lasts), np.concatenate(counts), fallback)]


def _tail_counts(chains: Sequence[Graph], masses: Sequence[Floats], discount: float) -> tuple[list[Floats], float]:
    """Each chain's expected visits to each state. Idling takes precedence, and the visits lost to it are the clash."""
    reached = [chain.reached(mass > 0) for chain, mass in zip(chains, masses, strict=True)]
    idle = [chain.recurrent & there & (discount == 1) for chain, there in zip(chains, reached, strict=True)]
    counts = [
        _visits(chain.only(there & ~still)[0], mass, discount) * (there & ~still)
        for chain, mass, there, still in zip(chains, masses, reached, idle, strict=True)
    ]
    anywhere = np.any(idle, axis=0)
    clash = sum(float(count[anywhere].sum()) for count in counts)
    return [np.where(anywhere, still, count) for still, count in zip(idle, counts, strict=True)], clash


def _visits(chain: Graph, mass: Floats, discount: float) -> Floats:
    system, visits = system_of(chain, chain.probability, discount, Strategy(insists=True)), np.zeros(chain.size)
    jumps = chain.moves(discount * chain.probability)  # a long stay in one state would cancel, and cost digits
    leaving = jumps.sum(axis=1) + np.where(np.diff(chain.start) > 0, 1 - discount, 1.0)
    for _ in range(3):
        correction = system.solve_transposed(mass + visits @ jumps - visits * leaving)
        visits = visits + correction
        if (np.abs(correction) <= LAST_CORRECTION * visits).all():
            break
    return np.maximum(visits, 0.0)
