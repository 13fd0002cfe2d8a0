"""Any measure of a total, on a chain. Within this file totals are turned, so that high is bad."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from riskmdp.arrays import Floats
from riskmdp.channels import Channel
from riskmdp.criteria import Criterion, Term
from riskmdp.criteria.program import relative_gap
from riskmdp.dp.remainder import cancellation
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation import finite, infinite
from riskmdp.evaluation.forward import WORK, distribution_of, stages_to_follow
from riskmdp.evaluation.infinite import no_limit
from riskmdp.evaluation.score import Score
from riskmdp.evaluation.variance import decimal_variance
from riskmdp.kernels.nested import tail_mean, tail_means
from riskmdp.measures import Bounds, Entropic, EVaR, Total
from riskmdp.measures.distribution import Distribution
from riskmdp.numerics.tolerances import EXACT, FLOOR
from riskmdp.policies import Chain, Layer
from riskmdp.problem import Problem

_KEPT_EDGES = 20_000_000  # of a chain whose layers are worth keeping between passes
_WORST = 1e150  # an aversion, times the mean, at which only the worst case counts


@dataclass(eq=False)
class ChainTotal(Total):
    """The `Total` of a term's signal on a chain. `work` is spent on a distribution that cannot be had exactly."""

    problem: Problem
    chain: Chain
    term: Term
    work: float = WORK
    channel: Channel | None = None  # in place of the term's own

    @cached_property
    def distribution(self) -> Distribution:
        return distribution_of(self.chain, self._channel, self.problem.stages, self.work)

    def variance(self) -> Bounds:
        found = self.distribution
        if not found._noise or (variance := decimal_variance(*self._truncated)) is None:
            return found.variance_bounds()
        lower, upper = replace(found, _noise=0.0).variance_bounds()
        doubt = upper - lower if found.unseen else 0.0  # about the runs that had not ended
        return Bounds(max(variance - doubt, 0.0), variance + doubt)

    def entropic(self, aversion: float) -> Bounds:
        if self._is_endless:
            aversion = min(aversion, _WORST / min(max(abs(self.mean.upper), 1e-100), 1e100)) if aversion else 0.0
            with np.errstate(over="ignore"):  # that aversion times a penalty
                found = infinite.channel_value(self.chain, replace(self._channel, aversion=aversion))
            if math.isnan(found.value):
                raise no_limit(self.problem, Criterion((self.term,)), None)
            return Bounds(found.lower, found.upper)
        chain, total, stages = self._truncated
        if aversion == math.inf:
            values = self._backward(lambda layer, following: np.maximum.reduceat(following, layer.start[:-1]))
            value = float(values[chain.enter(total.start) > 0].max())
            value = 0.0 if abs(value) < cancellation(total) else value
        else:
            (value,) = finite.channel_values(chain, [replace(total, aversion=aversion)], stages)
        return Bounds(value, value)

    def nested(self, tail: float) -> Bounds:
        if self._is_endless:
            raise UnsupportedError("Nested CVaR needs a finite horizon or a discount below 1.")
        values = self._backward(lambda layer, following: tail_means(layer.start, following, layer.probability, tail))
        value = tail_mean(values, self.chain.enter(self._channel.start), tail)
        return Bounds(value, value)

    def _backward(self, by_node: Callable[[Layer, Floats], Floats]) -> Floats:
        """The first nodes' values, where each node's is this function of its edges' steps and what follows them."""
        chain, total, stages = self._truncated
        values = total.terminal[chain.layer(stages).state]
        for layer in map(chain.layer, reversed(range(stages))):
            values = by_node(layer, layer.steps(total) + total.discount * values[layer.target])
        return values

    @cached_property
    def _channel(self) -> Channel:
        return self.channel or turned_total(self.problem, self.term)

    @property
    def _is_endless(self) -> bool:
        return self.problem.stages is None and self._channel.discount == 1

    @cached_property
    def _truncated(self) -> tuple[Chain, Channel, int]:
        """The chain and the total, over the stages that count."""
        chain, total = self.chain, self._channel
        stages = stages_to_follow(chain, total, self.problem.stages)
        if self.problem.stages is None:
            total = replace(total, terminal=np.zeros(len(total.terminal)))
        if min(stages, chain.settled + 1) * len(chain.layer(min(stages, chain.settled) // 2).target) <= _KEPT_EDGES:
            chain = replace(chain, layer=cache(chain.layer))
        return chain, total, stages


def shared(total_of: Callable[[Term], Total]) -> Callable[[Term], Total]:
    """The same function, but terms that differ only in their measure or weight get one `Total`."""
    known: list[tuple[Term, Total]] = []

    def once(term: Term) -> Total:
        subject = replace(term.mean if term.measure.is_of_total and not term.measure.judges_steps else term, weight=1.0)
        total = next((total for each, total in known if each == subject), None)
        if total is None:
            known.append((subject, total := total_of(term)))
        return total

    return once


def score(problem: Problem, criterion: Criterion, sign: int, total_of: Callable[[Term], Total]) -> Score:
    """The criterion's value on the safe side, from the total of each term."""
    values = [term.measure.value(total_of(term)).scaled(sign * term.weight) for term in criterion.terms if term.weight]
    return safe(problem, criterion, sign, Bounds(sum(x.lower for x in values), sum(x.upper for x in values)))


def safe(problem: Problem, criterion: Criterion, sign: int, value: Bounds) -> Score:
    """From bounds on `sign` × the criterion."""
    return Score(sign * value.upper, relative_gap(*value, problem.reduction.floor(criterion) / FLOOR) <= EXACT)


def turned_total(problem: Problem, term: Term) -> Channel:
    """The term's total, as a cost."""
    total = problem.reduction.total(term)
    return total if term.side > 0 else -total


def entropic_of(term: Term, aversion: float) -> Criterion:
    """The entropic measure of the same total."""
    return Criterion((replace(term, measure=Entropic(aversion, side=term.side)),))


def entropic_value_at_risk(problem: Problem, chain: Chain, term: Term) -> tuple[Score, float]:
    """EVaR, and the aversion that attains it: infinite where it is the worst case."""
    value, aversion = EVaR(term.tail).attained(ChainTotal(problem, chain, term))
    return safe(problem, Criterion((term,)), term.side, value), aversion
