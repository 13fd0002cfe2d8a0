"""The methods of Kumar, Kavitha and Hemachandra, "Finite Horizon Risk Sensitive MDP and Linear Programming"."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from riskmdp.arrays import Floats
from riskmdp.criteria.program import Program
from riskmdp.numerics.tolerances import SIMPLEX
from riskmdp.policies.markov import rules_chain
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import whole_horizon
from riskmdp.solvers.backward_induction import values_table
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.details import Details
from riskmdp.solvers.method import TOSSES_COINS, Answer, outside_expectations, outside_one_total
from riskmdp.solvers.oracles.weights.augmented import TooManyEdgesError, augment
from riskmdp.solvers.papers.bellman import Bellman
from riskmdp.solvers.papers.factors import GraphChannel, Landscape
from riskmdp.solvers.papers.flows import cheapest_flow
from riskmdp.solvers.papers.graph import Unrolled
from riskmdp.solvers.papers.memory import graph_of, plan_of
from riskmdp.solvers.papers.named import NamedMethod
from riskmdp.text import option

_SOLVED = "HiGHS solved the linear program."


@dataclass(frozen=True, kw_only=True)
class PrimalLP(NamedMethod):
    """The greatest values that satisfy the Bellman inequalities. They are in ``details.values``.

    `size_limit` is the most outcomes, over all stages, that it will write out.

    >>> method = rm.methods.PrimalLP(size_limit=5_000_000)
    """

    name = "primal-lp"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return outside_one_total(problem) or self.oversize(problem)

    def search(self, problem: Problem, proof: Answer, bracket: Bracket) -> Answer:
        graph, (channel,) = Unrolled.unrolling(problem.program), problem.program.channels
        bellman = Bellman.of(graph, channel)
        vertex = bellman.primal(bracket)
        if vertex.point is None:
            return _unsolved(vertex.status)
        values = [*bellman.values(vertex.point).reshape(graph.horizon, -1), channel.terminal_at(graph.horizon)]
        details = Details(values=values_table(problem, lambda: values))
        return Answer(graph.rules(graph.least(bellman.slack(vertex.point))), message=_SOLVED, details=details)


@dataclass(frozen=True, kw_only=True)
class DualLP(NamedMethod):
    """The cheapest occupation measure, which is in ``details.occupation``. It takes limits where all are means.

    `size_limit` is the most outcomes, over all stages, that it will write out.

    >>> method = rm.methods.DualLP(size_limit=5_000_000)
    """

    name = "dual-lp"

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if reason := outside_expectations(problem):
            return reason
        if _needs_memory(problem.program):
            return "it takes one criterion, or means from one start; for the rest the paper has 'augmented-lp'"
        return TOSSES_COINS if policy == "deterministic" and problem.constraints else self.oversize(problem)

    def search(self, problem: Problem, proof: Answer, bracket: Bracket) -> Answer:
        program, graph, prices = problem.program, Unrolled.unrolling(problem.program), None
        if program.constraints:
            logs = np.zeros((len(graph.state), len(program.channels)))
            flow = cheapest_flow(Landscape(program, graph), program.channels[0].start, logs, proof, bracket)
            if isinstance(flow, str):
                return _unsolved(flow)
            chance, prices = flow
        elif isinstance(proof.policy, Sequence):
            vertex = Bellman.of(graph, program.channels[0]).dual(bracket)
            if vertex.point is None:
                return _unsolved(vertex.status)
            unreached = graph.following(rules_chain(graph.process, proof.policy))
            chance = graph.policy_of(vertex.point, unreached, SIMPLEX)
        else:  # there was not even time for backward induction
            return proof
        details = Details(occupation=_occupation(problem, graph, chance))
        return Answer(graph.rules(chance), message=_SOLVED, prices=prices, details=details)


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
        if reason := outside_expectations(problem) or self.oversize(problem):
            return reason
        if not _needs_memory(problem.program):
            return TOSSES_COINS if policy == "deterministic" and problem.constraints else None
        try:
            augment(problem.program, whole_horizon(problem.program), self.size_limit)
        except TooManyEdgesError as error:
            return self.past_limit(error.edges, "or more outcomes with the running products in the state")
        if policy == "history":
            return None
        return f"its policy remembers the running products, so give {option('policy', 'history')}"

    def search(self, problem: Problem, proof: Answer, bracket: Bracket) -> Answer:
        program = problem.program
        if not _needs_memory(program):
            return DualLP().search(problem, proof, bracket)
        model = augment(program, whole_horizon(program), self.size_limit, bracket.should_stop)
        if model is None:
            return Answer(None, message="The augmented model was not finished.")
        graph, logs = graph_of(program.process, model), np.concatenate([each.low.T for each in model.memories])
        flow = cheapest_flow(Landscape(program, graph), model.entry, logs, proof, bracket)
        if isinstance(flow, str):
            return _unsolved(flow)
        message = f"{_SOLVED} The augmented model has {model.nodes:,} states over all stages."
        return Answer(plan_of(program, graph, model.entry, flow.chance), message=message, prices=flow.prices)


def _needs_memory(program: Program) -> bool:
    return len(program.channels) > 1 and not program.is_additive


def _occupation(problem: Problem, graph: Unrolled, chance: Floats) -> pd.DataFrame:
    """The paper's y, by its equation (11), and so free of the solver's tolerance."""
    logs = GraphChannel.of(graph, problem.program.channels[0]).under(chance).log_forward[graph.node]
    with np.errstate(divide="ignore", over="ignore"):
        logs = logs + np.log(chance)
        return graph.frame(problem.model, logs > -np.inf, measure=np.exp(logs), log_measure=logs)


def _unsolved(status: str) -> Answer:
    return Answer(None, message=f"HiGHS did not solve the linear program ({status}). Use {option('method', 'auto')}.")
