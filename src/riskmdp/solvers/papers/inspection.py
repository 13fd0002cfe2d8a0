"""A Markov policy as Singh and Kavitha see it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskmdp import limits
from riskmdp.arrays import Floats
from riskmdp.criteria import Criterion
from riskmdp.errors import PolicyError, ProblemError, UnsupportedError
from riskmdp.evaluation.scoring import chain_of
from riskmdp.measures.measure import finite
from riskmdp.policies import MarkovPolicy
from riskmdp.policies.given import PolicyLike, as_policy
from riskmdp.problem import Problem
from riskmdp.solvers.method import outside_expectations
from riskmdp.solvers.papers.factors import GraphChannel, Landscape, utility_of_rise
from riskmdp.solvers.papers.graph import unrolled_edges
from riskmdp.solvers.papers.local_program import best_rules, change_by_stage
from riskmdp.text import quote


def factors(problem: Problem, policy: PolicyLike) -> pd.DataFrame:
    """The forward and backward factors of a Markov policy: a row for each term, stage, state and action.

    `criterion` is 0 for the objective and counts the constraints from 1. `term` leaves out its weight.
    `probability` is the policy's. `forward` is the chance of being in the state, weighted by the term's
    product so far. `backward` is the expected product from this action on; for a mean, the expected sum,
    and for a visit, its chance. Both are discounted to stage 0. Where they overflow, use `log_forward`,
    and `value`, which is `backward` in the term's own units. They are NaN where the policy is silent.

    `problem` has a finite horizon, and `policy` is any table that `evaluate` takes. Returns a data frame.

    >>> table = rm.methods.factors(rm.examples.queue(horizon=3), lambda jobs: "slow")
    """
    landscape, chance = _bound(problem, policy)
    graph, frames = landscape.graph, []
    for position, (criterion, _) in enumerate(problem.criteria):
        for term in criterion.terms:
            (part,) = problem.reduction.goal(Criterion((replace(term, weight=1.0),)), 1).parts
            found = GraphChannel.of(graph, part.channel).under(chance)
            logs, value = found.log_forward[graph.node], part.of(found.q_values)
            entropic = part.link == "identity" and part.channel.aversion
            with np.errstate(over="ignore"):
                forward, backward = np.exp(logs), np.exp(part.channel.aversion * value) if entropic else value
            columns = {"forward": forward, "backward": backward, "log_forward": logs, "value": value}
            frame = graph.frame(problem.model, np.ones(len(chance), bool), probability=chance, **columns)
            frame.insert(0, "term", str(term))
            frame.insert(0, "criterion", position)
            frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def is_fixed_point(problem: Problem, policy: PolicyLike, *, tolerance: float = 1e-6) -> bool:
    """Whether a Markov policy solves its own linear program, LP(Π), as every best Markov policy does.

    That is, it meets the limits, and no change to one stage's rule that keeps them improves the objective
    by more than the relative `tolerance`. Poor policies can be fixed points too.

    `problem` and `policy` are as for `factors`. Returns true or false.

    >>> rm.methods.is_fixed_point(rm.examples.queue(horizon=3), lambda jobs: "slow")
    False
    """
    if not 0 < finite(tolerance, "tolerance") < 1:
        raise ProblemError(f"tolerance is a relative gap, above 0 and below 1, not {tolerance:g}.")
    landscape, chance = _bound(problem, policy)
    point, graph, goal = landscape.at(chance), landscape.graph, landscape.program.objective
    if not point.feasible:
        return False
    if len(silent := np.flatnonzero(np.isnan(point.slopes).any(axis=0))):
        node = graph.node[silent[-1]]
        raise PolicyError(
            f"Another action in state {quote(problem.model.states[graph.state[node]])} at stage {graph.stage[node]} "
            "leads where the policy has none. The test needs an action wherever one changed rule can lead."
        )
    best = best_rules(point)
    if best is None:
        raise UnsupportedError("HiGHS could not solve this policy's linear program: its factors span too wide a range.")
    allowed = utility_of_rise(goal, -tolerance * max(abs(point.values[0]), goal.floor))
    return bool(change_by_stage(point, best)[0].min() >= allowed)


def _bound(problem: Problem, policy: PolicyLike) -> tuple[Landscape, Floats]:
    if not isinstance(problem, Problem):
        raise ProblemError(f"A Problem is needed, not {quote(problem)}.")
    if reason := outside_expectations(problem):
        raise UnsupportedError(f"The theory of forward and backward factors does not apply: {reason}.")
    table, problem = as_policy(problem, policy), problem.spelled_out
    if not isinstance(table, MarkovPolicy):
        raise PolicyError("Only a Markov policy has forward and backward factors, and this one has memory.")
    limits.require("rows", unrolled_edges(problem), "Horizon × outcomes")
    landscape = Landscape.of(problem.program)
    return landscape, landscape.graph.following(chain_of(problem, table))
