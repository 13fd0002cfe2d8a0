"""The methods of Kumar, Kavitha and Hemachandra, "Finite Horizon Risk Sensitive MDP and Linear Programming"."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats
from riskmdp.policies import MarkovPolicy
from riskmdp.policies.markov import rules_chain
from riskmdp.problem import Problem
from riskmdp.solvers.details import Details, Values
from riskmdp.solvers.finite.backward_induction import BackwardInduction
from riskmdp.solvers.method import Answer, PolicyKind, Run
from riskmdp.solvers.papers.bellman import Bellman
from riskmdp.solvers.papers.factors import Total
from riskmdp.solvers.papers.graph import Graph, unrolled_edges
from riskmdp.solvers.papers.linear import TOLERANCE, Vertex
from riskmdp.solvers.papers.named import NamedMethod, reference
from riskmdp.solvers.recursion import Recursion

_SOLVED = "HiGHS solved the linear program. The bound is the recursion's."


@dataclass(frozen=True, kw_only=True)
class PrimalLP(NamedMethod):
    """The greatest values that satisfy the Bellman inequalities. They are in ``details.values``."""

    name = "primal-lp"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return BackwardInduction().refusal(problem, policy) or self.oversize(_edges(problem))

    def run(self, problem: Problem, run: Run) -> Answer:
        program, graph = problem.program, _graph(problem)
        (part,), bound = program.objective.parts, reference(program, run).bound
        bellman = Bellman.of(graph, part.channel)
        vertex = bellman.primal(run)
        if vertex.point is None:
            return _unsolved(vertex, bound)
        values = [*bellman.values(vertex.point).reshape(graph.horizon, -1), part.channel.terminal_at(graph.horizon)]
        recursion = Recursion(program.process, part.channel)
        table = Values(
            problem,
            lambda stage: problem.sign * part.of(values[stage]),
            lambda stage: problem.sign * part.of(recursion.action_values(stage, values[stage + 1])),
            graph.horizon,
        )
        rules = graph.rules(graph.least(bellman.slack(vertex.point)))
        return Answer(MarkovPolicy.of(problem.reduction, rules), bound, _SOLVED, details=Details(values=table))


@dataclass(frozen=True, kw_only=True)
class DualLP(NamedMethod):
    """The cheapest occupation measure, which is in ``details.occupation``."""

    name = "dual-lp"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return BackwardInduction().refusal(problem, policy) or self.oversize(_edges(problem))

    def run(self, problem: Problem, run: Run) -> Answer:
        program, graph = problem.program, _graph(problem)
        proof = reference(program, run)
        vertex = Bellman.of(graph, program.channels[0]).dual(run)
        if vertex.point is None:
            return _unsolved(vertex, proof.bound)
        assert isinstance(proof.policy, list)
        chance = graph.policy_of(vertex.point, graph.following(rules_chain(graph.process, proof.policy)), TOLERANCE)
        policy = MarkovPolicy.of(problem.reduction, graph.rules(chance))
        return Answer(policy, proof.bound, _SOLVED, details=Details(occupation=_occupation(problem, graph, chance)))


def _occupation(problem: Problem, graph: Graph, chance: Floats) -> pd.DataFrame:
    """The paper's y, by its equation (11), and so free of the solver's tolerance."""
    logs = Total.of(graph, problem.program.channels[0]).under(chance).log_forward[graph.node]
    with np.errstate(divide="ignore", over="ignore"):
        logs = logs + np.log(chance)
        return graph.frame(problem.model, logs > -np.inf, measure=np.exp(logs), log_measure=logs)


def _unsolved(vertex: Vertex, bound: float | None) -> Answer:
    return Answer(None, bound, f"HiGHS did not solve the linear program ({vertex.status}). Use method='auto'.")


def _edges(problem: Problem) -> int:
    return unrolled_edges(problem.reduction.process, problem.stages or 0)


def _graph(problem: Problem) -> Graph:
    return Graph.unrolling(problem.reduction.process, problem.stages or 0)
