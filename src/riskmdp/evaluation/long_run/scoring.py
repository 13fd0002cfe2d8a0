"""The long-run rate of a chain, whatever its policy remembers."""

from dataclasses import dataclass

import numpy as np

from riskmdp.arrays import Flags, Floats, Offsets, members, owners
from riskmdp.criteria import Criterion, Term
from riskmdp.dp.long_run.growth import least_growth
from riskmdp.dp.long_run.means import least_gains
from riskmdp.dp.long_run.relative_values import Effort
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation.infinite import graph_of
from riskmdp.evaluation.long_run.rates import Rates, is_mean, without_rate
from riskmdp.evaluation.score import Score
from riskmdp.model.graph import Graph
from riskmdp.numerics.tolerances import EXACT_GAIN, GAIN_OF_FLOOR
from riskmdp.policies import Chain
from riskmdp.problem import Problem


def score(problem: Problem, chain: Chain, criterion: Criterion, sign: int) -> Score:
    if term := without_rate(criterion):
        raise UnsupportedError(
            f"{term} has no long-run rate. With horizon='average', use mean, downside, semivariance or entropic."
        )
    rates, floor = Rates(problem), problem.reduction.floor(criterion)
    effort = Effort(rates.resolution(criterion))
    if not is_mean(criterion):
        return between(*_entropic(rates, chain, criterion.terms[0], sign, effort), sign, floor)
    by_start: dict[bytes, list[Term]] = {}
    for term in criterion.terms:
        by_start.setdefault(problem.reduction.start(term).tobytes(), []).append(term)
    bounds = [_mean(rates, chain, Criterion(tuple(terms)), sign, effort) for terms in by_start.values()]
    lower, upper = map(sum, zip(*bounds, strict=True))
    return between(lower, upper, sign, floor)


def between(lower: float, upper: float, sign: int, floor: float) -> Score:
    """From bounds on `sign` × a policy's value."""
    if upper - lower <= max(EXACT_GAIN * min(abs(lower), abs(upper)), 10 * GAIN_OF_FLOOR * floor) < np.inf:
        return Score(0.0 if lower <= 0 <= upper else sign * (lower / 2 + upper / 2))
    return Score(sign * upper, exact=False)


@dataclass(frozen=True, eq=False)
class Settled:
    """The part of a chain's last layer that a start can reach."""

    graph: Graph
    outcome: Offsets  # of the problem's process
    state: Offsets  # likewise
    start: Floats  # on entering that layer; a chance too small to hold is still positive
    earlier: Flags  # the problem's outcomes that can come before it

    @classmethod
    def of(cls, chain: Chain, start: Floats) -> "Settled":
        mass, earlier = chain.enter(start), np.zeros(len(chain.process.next_state), bool)
        for stage in range(chain.settled):
            layer, nodes = chain.layer(stage), np.flatnonzero(mass)
            edge, packed = members(layer.start, nodes)
            flow = np.maximum(mass[nodes][owners(packed)] * layer.probability[edge], 1e-300)
            mass = np.bincount(layer.target[edge], flow, len(chain.layer(stage + 1).state)).astype(np.float64)
            earlier[layer.outcome[edge]] = True
        layer = chain.layer(chain.settled)
        nodes = np.flatnonzero(graph_of(layer).reached(mass > 0))
        graph, edge = graph_of(layer).part(nodes, nodes)
        return cls(graph, layer.outcome[edge], layer.state[nodes].astype(np.int64), mass[nodes], earlier)


def _mean(rates: Rates, chain: Chain, criterion: Criterion, sign: int, effort: Effort) -> tuple[float, float]:
    settled = Settled.of(chain, rates.problem.reduction.start(criterion.terms[0]))
    gains = least_gains(rates.mean(rates.step(criterion, sign), settled.graph, settled.outcome), effort)
    return gains.over(settled.start)


def _entropic(rates: Rates, chain: Chain, term: Term, sign: int, effort: Effort) -> tuple[float, float]:
    settled, equation = Settled.of(chain, rates.problem.reduction.start(term)), rates.entropic(term, sign)
    growth = least_growth(equation.on(settled.graph, settled.outcome), settled.start > 0, effort)
    bounds = np.array([growth.lower, growth.upper])
    if len(equation.timing):  # even a holding time that is met only once must have a finite generating function
        rate, mean, shape, _ = equation.timing[settled.earlier & (rates.duration > 0)].T
        edge = (rate - shape / (abs(equation.aversion) * mean)).max(initial=-np.inf)
        bounds = equation.side * np.maximum(equation.side * bounds, edge)
    return float(bounds[0]), float(bounds[1])
