"""What the methods for an infinite horizon share."""

import numpy as np

from riskmdp.evaluation.infinite.chains import walk_of
from riskmdp.policies import Chain
from riskmdp.problem import Problem
from riskmdp.text import listing


def outside_infinite_expectations(problem: Problem) -> str | None:
    if problem.horizon != "infinite":
        return "it needs horizon='infinite'"
    return "it takes no tail measure" if problem.has_tail_measure else None


def idling(problem: Problem, chain: Chain) -> str:
    """A sentence for the summary, if the policy may stay for ever in a loop that earns nothing."""
    program = problem.program
    if all(channel.discount < 1 for channel in program.objective.channels):
        return ""
    reached = sum(chain.enter(channel.start) for channel in program.channels) > np.zeros(1)
    for stage in range(chain.settled):
        walk, following = walk_of(chain.layer(stage)), np.zeros(len(chain.layer(stage + 1).state), bool)
        following[walk.target[reached[walk.source]]] = True
        reached = following
    layer = chain.layer(chain.settled)
    walk = walk_of(layer)
    idle = walk.reached(reached) & walk.recurrent & (layer.state != program.process.sink)
    for channel in program.objective.channels:
        step = channel.step[layer.outcome]
        idle &= ~walk.in_group_with((step if channel.aversion else walk.averaged(step)) != 0)
    if not idle.any():
        return ""
    states = listing(problem.model.states[state] for state in np.unique(layer.state[idle]).tolist())
    return f"The policy may idle for ever, in a loop that earns nothing, at {states}."
