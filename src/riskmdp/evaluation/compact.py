"""Scoring the compact policy, without spelling it out as a chain where that can be avoided."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

from riskmdp.criteria import Term
from riskmdp.evaluation.mixtures import MixedTotal
from riskmdp.evaluation.tails import ChainTotal, shared, turned_total
from riskmdp.evaluation.tallies import Course, TallyTotal
from riskmdp.measures import Bounds, Total
from riskmdp.measures.distribution import Distribution
from riskmdp.policies import Chain
from riskmdp.policies.totals import TotalsPolicy, columns_of, signals_of
from riskmdp.problem import Problem

_MOST_EDGES = 20_000_000  # of a chain that is worth making, for a narrower distribution


def can_follow(problem: Problem) -> bool:
    """Whether a horizon or a discount ends every total, as `totals_of` needs."""
    return problem.stages is not None or all(term.discount_under(problem.discount) < 1 for term in problem.terms)


def totals_of(problem: Problem, policy: TotalsPolicy, chain: Callable[[], Chain]) -> Callable[[Term], Total]:
    """From a term to its `Total` under the policy."""
    model, process, chain = problem.model, problem.reduction.process, cache(chain)
    branches, signals = policy.branches(model, process), signals_of(model, process, policy.columns)
    courses: dict[bytes, list[Course]] = {}

    def total_of(term: Term) -> Total:
        total = turned_total(problem, term)
        own = [Course(process, branch, signals, total.start, problem.stages) for branch in branches]
        own = courses.setdefault(total.start.tobytes(), own)
        counted = term.measure.is_of_total and columns_of(model, term) == policy.columns
        units = [float(branch.meter.weights[0, 0]) * counted for branch in branches]
        totals = [TallyTotal(course, total, unit and term.side / unit) for course, unit in zip(own, units, strict=True)]
        on_chain = cache(lambda: ChainTotal(problem, chain(), term))
        return _CompactTotal(totals, policy.weights, on_chain, policy.edges(process) <= _MOST_EDGES, all(units))

    return shared(total_of)


@dataclass(eq=False)
class _CompactTotal(MixedTotal):
    on_chain: Callable[[], Total]
    chain_fits: bool
    is_tallied: bool  # a tally of another signal says little of this one's distribution

    @cached_property
    def distribution(self) -> Distribution:
        return self.on_chain().distribution if self.chain_fits and not self.is_tallied else super().distribution

    def variance(self) -> Bounds:
        return self.on_chain().variance() if self.chain_fits and self.distribution._noise else super().variance()

    def nested(self, tail: float) -> Bounds:
        return self.on_chain().nested(tail)
