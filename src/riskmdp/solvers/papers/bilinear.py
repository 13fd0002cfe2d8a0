"""Program (1) of Kumar, Kavitha, Bhat and Hemachandra, "Optimal Markov Policies for Finite-Horizon Constrained
MDPs With Combined Additive And Multiplicative Utilities", solved globally."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np

from riskmdp.criteria.program import Program
from riskmdp.numerics.tolerances import LARGEST
from riskmdp.policies.markov import rules_chain
from riskmdp.problem import Problem
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.method import TOSSES_COINS, Answer, outside_expectations
from riskmdp.solvers.papers import scip
from riskmdp.solvers.papers.binary import BinaryModel, Survival
from riskmdp.solvers.papers.factors import Landscape, Point
from riskmdp.solvers.papers.graph import unrolled_edges
from riskmdp.solvers.papers.local_program import best_rules
from riskmdp.solvers.papers.named import NamedMethod
from riskmdp.text import count, option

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
            self.require_count("nodes")

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        if policy == "deterministic":
            return TOSSES_COINS
        if reason := outside_expectations(problem) or self.oversize(problem, _copies(problem.program)):
            return reason
        if any(abs(each.aversion) * each.largest > LARGEST for each in problem.program.channels):
            return "an aversion times a step is too large for a double"
        if _overflows(Landscape.of(problem.program)):
            return "a product in a sum can pass 1e260, which is too large to scale"
        return None if find_spec("pyscipopt") else "it needs SCIP: the 'scip' extra, or pip install pyscipopt"

    def kind_of_proof(self) -> PolicyKind:
        return "markov" if self.warm_start else "history"

    def search(self, problem: Problem, proof: Answer, bracket: Bracket) -> Answer:
        program, landscape = problem.program, Landscape.of(problem.program)
        tables, start = bracket.child("policies"), None
        tables.prove(proof.bound)
        if self.warm_start and isinstance(proof.policy, Sequence):
            start = landscape.graph.following(rules_chain(program.process, proof.policy))
            landscape.at(start).offer(tables)
        nodes = self.nodes or max(1, _EFFORT // (_copies(program) * unrolled_edges(problem)))
        outcome = scip.search(BinaryModel.of(landscape), start, nodes, bracket)
        if outcome.chance is not None:
            _within_limits(landscape.at(outcome.chance)).offer(tables)
        message = _proving(outcome, tables)
        return replace(tables.incumbent or Answer(None), message=message, markov_bound=tables.proved)


def _proving(outcome: scip.Outcome, tables: Bracket) -> str:
    """Keep SCIP's bound on Markov policies, and say what it proves."""
    searched = f"SCIP searched {count(outcome.nodes, 'node')}"
    if outcome.status == scip.FAILED:
        return "SCIP gave up with an error, so it proved nothing about Markov policies."
    if tables.beats(tables.value, outcome.bound):
        return f"{searched}, but this policy beats its bound, which is withdrawn: the scaling is too poor."
    tables.prove(outcome.bound)
    if tables.incumbent is None and tables.bound == np.inf:
        return f"{searched}, and proved that no Markov policy meets the limits. Try {option('policy', 'history')}."
    if tables.incumbent is None:
        return f"{searched}, and found no Markov policy that meets the limits exactly."
    if tables.closed:
        return f"{searched}. This is proved to be the best Markov policy, to the tolerance."
    remedy = (
        "Its own tolerance allows no closer proof at this scale."
        if outcome.status == "optimal"
        else "More time, or in Python more Bilinear(nodes=...), would narrow that."
    )
    return f"{searched}, and left a gap of {tables.gap:.2g} to the bound on Markov policies. {remedy}"


def _within_limits(point: Point) -> Point:
    """Take up the solver's slight excess over the limits, in the one stage where that costs least."""
    if point.feasible:
        return point
    stages = np.eye(point.landscape.graph.horizon, dtype=bool)
    mended = (point.landscape.at(chance) for stage in stages if (chance := best_rules(point, stage)) is not None)
    return min((each for each in mended if each.feasible), key=lambda each: each.values[0], default=point)


def _copies(program: Program) -> int:
    """Of each outcome, in the binary model. A variable at 1 may stay or fall, and one at 0 stays."""
    products = Counter[bytes]()
    for channel in program.channels:
        products[channel.start.tobytes()] += bool(channel.aversion)
    return sum(int(3**each) for each in products.values())


def _overflows(landscape: Landscape) -> bool:
    summed = (total for goal in landscape.totals if len(goal) > 1 for total in goal if total.aversion)
    return any(Survival.of(total).log_scale > _LARGEST_LOG for total in summed)
