"""The methods of Kumar, Kavitha and Hemachandra, "Finite Horizon Risk Sensitive MDP and Linear Programming"."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats
from riskmdp.criteria.program import Program
from riskmdp.dp.backup import Backup
from riskmdp.numerics.tolerances import SIMPLEX
from riskmdp.policies import Controller, MarkovPolicy
from riskmdp.policies.markov import rules_chain
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import whole_horizon
from riskmdp.solvers.backward_induction import BackwardInduction
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.details import Details, Values
from riskmdp.solvers.method import TOSSES_COINS, Answer
from riskmdp.solvers.oracles.weights.augmented import TooManyEdgesError, augment
from riskmdp.solvers.papers.bellman import Bellman
from riskmdp.solvers.papers.factors import GraphChannel
from riskmdp.solvers.papers.flows import cheapest_flow
from riskmdp.solvers.papers.graph import Unrolled, unrolled_edges
from riskmdp.solvers.papers.memory import graph_of, plan_of
from riskmdp.solvers.papers.named import NamedMethod, reference
from riskmdp.solvers.program_method import outside_finite_expectations

_SOLVED = "HiGHS solved the linear program."


@dataclass(frozen=True, kw_only=True)
class PrimalLP(NamedMethod):
    """The greatest values that satisfy the Bellman inequalities. They are in ``details.values``.

    `size_limit` is the most outcomes, over all stages, that it will write out.

    >>> method = rm.methods.PrimalLP(size_limit=5_000_000)
    """

    name = "primal-lp"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return BackwardInduction().refusal(problem, policy) or self.oversize(_edges(problem))

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        program, graph = problem.program, _graph(problem)
        (part,), bound = program.objective.parts, reference(program, bracket).bound
        bellman = Bellman.of(graph, part.channel)
        vertex = bellman.primal(bracket)
        if vertex.point is None:
            return _unsolved(vertex.status, bound)
        values = [*bellman.values(vertex.point).reshape(graph.horizon, -1), part.channel.terminal_at(graph.horizon)]
        recursion = Backup(program.process, part.channel)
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
    """The cheapest occupation measure, which is in ``details.occupation``. It takes limits where all are means.

    `size_limit` is the most outcomes, over all stages, that it will write out.

    >>> method = rm.methods.DualLP(size_limit=5_000_000)
    """

    name = "dual-lp"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if reason := outside_finite_expectations(problem):
            return reason
        if _needs_memory(problem.program):
            return "it takes one criterion, or means from one start; for the rest the paper has 'augmented-lp'"
        return TOSSES_COINS if policy == "deterministic" and problem.constraints else self.oversize(_edges(problem))

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        program, graph = problem.program, _graph(problem)
        proof, prices = reference(program, bracket), None
        if proof.infeasible:
            return proof
        if program.constraints:
            logs = np.zeros((len(graph.state), len(program.channels)))
            flow = cheapest_flow(program, graph, program.channels[0].start, logs, proof, bracket)
            if isinstance(flow, str):
                return _unsolved(flow, proof.bound)
            chance, prices = flow
        else:
            vertex = Bellman.of(graph, program.channels[0]).dual(bracket)
            if vertex.point is None:
                return _unsolved(vertex.status, proof.bound)
            assert isinstance(proof.policy, list)
            unreached = graph.following(rules_chain(graph.process, proof.policy))
            chance = graph.policy_of(vertex.point, unreached, SIMPLEX)
        policy = MarkovPolicy.of(problem.reduction, graph.rules(chance))
        details = Details(occupation=_occupation(problem, graph, chance))
        return Answer(policy, proof.bound, _SOLVED, prices, details=details)


@dataclass(frozen=True, kw_only=True)
class AugmentedLP(NamedMethod):
    """The dual program on states that hold the running products. Equal products share a state.

    Its policy remembers those products. Where no memory can help, it is the dual program itself.

    `size_limit` is the most outcomes, over all stages, that it will write out.

    >>> method = rm.methods.AugmentedLP(size_limit=5_000_000)
    """

    name = "augmented-lp"

    size_limit: int = 1_000_000

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if reason := outside_finite_expectations(problem) or self.oversize(_edges(problem)):
            return reason
        if not _needs_memory(problem.program):
            return TOSSES_COINS if policy == "deterministic" and problem.constraints else None
        try:
            augment(problem.program, whole_horizon(problem.program), self.size_limit)
        except TooManyEdgesError as error:
            return self.oversize(error.edges, "or more outcomes with the running products in the state")
        return None if policy == "history" else "its policy remembers the running products, so give policy='history'"

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        program = problem.program
        if not _needs_memory(program):
            return DualLP().run(problem, bracket)
        proof = reference(program, bracket)
        if proof.infeasible:
            return proof
        model = augment(program, whole_horizon(program), self.size_limit, bracket.should_stop)
        if model is None:
            return Answer(None, proof.bound, "The augmented model was not finished.")
        graph, logs = graph_of(program.process, model), np.concatenate([each.logs for each in model.memories])
        flow = cheapest_flow(program, graph, model.entry, logs, proof, bracket)
        if isinstance(flow, str):
            return _unsolved(flow, proof.bound)
        policy = Controller.of(problem.reduction, plan_of(program, graph, model.entry, flow.chance))
        message = f"{_SOLVED} The augmented model has {model.nodes:,} states over all stages."
        return Answer(policy, proof.bound, message, flow.prices)


def _needs_memory(program: Program) -> bool:
    return len(program.channels) > 1 and not program.is_additive


def _occupation(problem: Problem, graph: Unrolled, chance: Floats) -> pd.DataFrame:
    """The paper's y, by its equation (11), and so free of the solver's tolerance."""
    logs = GraphChannel.of(graph, problem.program.channels[0]).under(chance).log_forward[graph.node]
    with np.errstate(divide="ignore", over="ignore"):
        logs = logs + np.log(chance)
        return graph.frame(problem.model, logs > -np.inf, measure=np.exp(logs), log_measure=logs)


def _unsolved(status: str, bound: float | None) -> Answer:
    return Answer(None, bound, f"HiGHS did not solve the linear program ({status}). Use method='auto'.")


def _edges(problem: Problem) -> int:
    return unrolled_edges(problem.reduction.process, problem.stages or 0)


def _graph(problem: Problem) -> Unrolled:
    return Unrolled.unrolling(problem.reduction.process, problem.stages or 0)
