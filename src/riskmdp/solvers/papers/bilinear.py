"""Program (1) of Kumar, Kavitha, Bhat and Hemachandra, "Optimal Markov Policies for Finite-Horizon Constrained
MDPs With Combined Additive And Multiplicative Utilities", solved globally."""

from collections import Counter
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from riskmdp.criteria.program import Program, relative_gap
from riskmdp.policies import MarkovPolicy
from riskmdp.policies.markov import rules_chain
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.method import TOSSES_COINS, Answer
from riskmdp.solvers.papers.binary import BinaryModel, Survival
from riskmdp.solvers.papers.factors import Landscape, Point
from riskmdp.solvers.papers.graph import unrolled_edges
from riskmdp.solvers.papers.local_program import best_rules
from riskmdp.solvers.papers.named import NamedMethod, reference, require_count
from riskmdp.solvers.papers.scip import FAILED, Outcome, search
from riskmdp.solvers.program_method import outside_finite_expectations
from riskmdp.text import count

_EFFORT = 3_000_000  # nodes × size, by default
_LARGEST_LOG = 600.0


@dataclass(frozen=True, kw_only=True)
class Bilinear(NamedMethod):
    """The best Markov policy of a small problem, by SCIP's branch and bound.

    ``details.markov_bound`` bounds every Markov policy. `nodes` caps the search, by default at fewer for a
    larger program. With `warm_start`, SCIP begins from the Markov policy that "auto" finds.

    `size_limit` is the most outcomes, over all stages, that it will write out.

    >>> method = rm.methods.Bilinear(size_limit=5_000_000)
    """

    name = "bilinear"

    size_limit: int = 30_000
    nodes: int | None = None
    warm_start: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nodes is not None:
            require_count("nodes", self.nodes)

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if policy == "deterministic":
            return TOSSES_COINS
        if reason := outside_finite_expectations(problem) or self.oversize(_size(problem.program)):
            return reason
        if _overflows(Landscape.of(problem.program)):
            return "a product in a sum can pass 1e260, which is too large to scale"
        return None if find_spec("pyscipopt") else "it needs SCIP: the 'scip' extra, or pip install pyscipopt"

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        program = problem.program
        proof = reference(program, bracket, "markov" if self.warm_start else "history")
        if proof.infeasible:
            return proof
        landscape, points = Landscape.of(program), []
        if self.warm_start and isinstance(proof.policy, list | tuple):
            points.append(landscape.at(landscape.graph.following(rules_chain(program.process, proof.policy))))
        nodes = self.nodes or max(1, _EFFORT // _size(program))
        outcome = search(BinaryModel.of(landscape), points[0].chance if points else None, nodes, proof.bound, bracket)
        if outcome.chance is not None:
            points.append(_within_limits(landscape.at(outcome.chance)))
        best = min((point for point in points if point.feasible), key=lambda point: point.values[0], default=None)
        bound, message = _verdict(best, outcome, proof.bound, bracket.tolerance)
        proved = None if bound == -np.inf else bound
        if best is None:
            return Answer(None, proof.bound, message, markov_bound=proved)
        bracket.report(best.values[0], proof.bound)
        policy = MarkovPolicy.of(problem.reduction, landscape.graph.rules(best.chance))
        return Answer(policy, proof.bound, message, markov_bound=proved)


def _verdict(best: Point | None, outcome: Outcome, known: float | None, tolerance: float) -> tuple[float, str]:
    """The bound on Markov policies, and what it proves."""
    fallback = -np.inf if known is None else known
    if outcome.status == FAILED:
        return fallback, "SCIP gave up with an error, so it proved nothing about Markov policies."
    bound, searched = max(outcome.bound, fallback), f"SCIP searched {count(outcome.nodes, 'node')}"
    if best is None and bound == np.inf:
        return bound, f"{searched}, and proved that no Markov policy meets the limits. Try policy='history'."
    if best is None:
        return bound, f"{searched}, and found no Markov policy that meets the limits exactly."
    value, floor = best.values[0], best.landscape.program.objective.floor
    if outcome.bound > value + tolerance * max(abs(value), floor):
        return fallback, f"{searched}, but this policy beats its bound, which is withdrawn: the scaling is too poor."
    bound = min(bound, value)
    gap = relative_gap(value, bound, floor)
    if gap <= tolerance:
        return bound, f"{searched}. This is proved to be the best Markov policy, to the tolerance."
    remedy = (
        "Its own tolerance allows no closer proof at this scale."
        if outcome.status == "optimal"
        else "More time, or more Bilinear(nodes=...), would narrow that."
    )
    return bound, f"{searched}, and left a gap of {gap:.2g} to the bound on Markov policies. {remedy}"


def _within_limits(point: Point) -> Point:
    """Take up the solver's slight excess over the limits, in the one stage where that costs least."""
    if point.feasible:
        return point
    stages = np.eye(point.landscape.graph.horizon, dtype=bool)
    mended = (point.landscape.at(chance) for stage in stages if (chance := best_rules(point, stage)) is not None)
    return min((each for each in mended if each.feasible), key=lambda each: each.values[0], default=point)


def _size(program: Program) -> int:
    """The outcomes of the binary model. A variable at 1 may stay or fall, and one at 0 stays."""
    products = Counter[bytes]()
    for channel in program.channels:
        products[channel.start.tobytes()] += bool(channel.aversion)
    return unrolled_edges(program.process, program.horizon or 0) * sum(int(3**each) for each in products.values())


def _overflows(landscape: Landscape) -> bool:
    summed = (total for goal in landscape.totals if len(goal) > 1 for total in goal if total.aversion)
    return any(Survival.of(total).log_scale > _LARGEST_LOG for total in summed)
