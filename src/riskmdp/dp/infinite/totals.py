"""The limit of a chain's undiscounted totals.

The graph says where a run comes to rest, and where it goes round for ever. One lap of such a loop gives
the sign of its infinity. What is left is finite, or for an entropic value may still diverge, and
Newton's method finds out which.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp import clock
from riskmdp.arrays import Flags, Floats
from riskmdp.channels import LOG_ZERO, Channel
from riskmdp.dp.infinite.estimate import Bounded
from riskmdp.dp.infinite.sweeps import system_of
from riskmdp.errors import UnsupportedError
from riskmdp.kernels.endless import surplus
from riskmdp.model.graph import Graph
from riskmdp.numerics.linear_systems import SMALL, Strategy
from riskmdp.numerics.tolerances import CANCELS, HEADROOM, SETTLED, SUM_ROUNDING, TINY, saturated

_LONGEST = 1e13  # expected steps past which a run cannot be told from one without end
_TOO_LONG = (
    f"Under some policy the run lasts more than {_LONGEST:.0e} steps on average before it ends, which is "
    "past what double precision can add up. Give a discount or a finite horizon."
)
_NEWTON_STEPS, _POWER_STEPS = 200, 50


def with_headroom(channel: Channel) -> tuple[Channel, float]:
    """The same channel in a unit of money in which no long sum of its steps overflows, and that unit."""
    if all(max(x.max(), -x.min()) <= 1e308 / HEADROOM for x in channel.arrays):
        return channel, 1.0
    return replace(
        channel.scaled(1 / HEADROOM), aversion=float(saturated(np.multiply, channel.aversion, HEADROOM))
    ), HEADROOM


def net_steps(graph: Graph, step: Floats) -> Floats:
    """(outcomes,): the mean step of each one's choice. Where its steps cancel, that is exactly 0."""
    mean, size = graph.total(graph.probability * step), graph.total(graph.probability * np.abs(step))
    return np.where(np.abs(mean) > SUM_ROUNDING * size, mean, 0.0)[graph.choice]


@np.errstate(over="ignore")  # of aversion × step, whose sign is then what counts
def undiscounted_values(chain: Graph, step: Floats, terminal: Floats, aversion: float) -> Bounded:
    """The limit of CE(Σ step + terminal at the last state), from each state."""
    step = step if aversion else net_steps(chain, step)
    resting = chain.recurrent & ~chain.in_group_with(step != 0)
    unsettled = chain.in_group_with(terminal[chain.source] != terminal[chain.target])
    values = np.where(resting, np.where(unsettled, np.nan, terminal), 0.0)
    # At an aversion, ending in a factor of 0 is no end: a loop on the way there may outgrow it.
    endless = ~chain.reaching(resting & np.isfinite(values)) if aversion else chain.recurrent
    endless = endless & ~resting
    if endless.any():
        values[endless] = _infinities(chain, step, aversion, endless)[endless]
    return _completed(chain, step, aversion, values, ~(resting | endless))


def _infinities(chain: Graph, step: Floats, aversion: float, endless: Flags) -> Floats:
    """The infinity that each endless component tends to by itself, or NaN where its steps cancel."""
    inner = endless[chain.source] & (chain.group[chain.source] == chain.group[chain.target])
    rises, falls = chain.in_group_with(inner & (step > 0)), chain.in_group_with(inner & (step < 0))
    if aversion:  # only a step in the aversion's direction can keep the product from 0
        sign, doubtful = np.full(chain.size, -np.sign(aversion)), rises if aversion > 0 else falls
    else:
        sign, doubtful = np.where(rises, 1.0, -1.0), rises & falls
    if doubtful.any():
        lap, size = _lap(chain, step, aversion, doubtful), np.zeros(chain.size)
        weighs = inner & (aversion * step > LOG_ZERO)
        np.maximum.at(size, chain.group[chain.source[weighs]], np.abs(step[weighs]))
        sign[doubtful] = np.where(np.abs(lap) > CANCELS * size[chain.group], np.sign(lap), np.nan)[doubtful]
    return np.asarray(sign * np.inf)


def _lap(chain: Graph, step: Floats, aversion: float, states: Flags) -> Floats:
    """For each of these states, the value of going from the first state of its component back to that one."""
    home = np.unique(chain.group, return_index=True)[1][chain.group]
    part, kept = chain.only(states)
    back, away = chain.size, chain.size + 1
    target = np.where(part.target == home[part.source], back, part.target)
    target = np.where(chain.group[part.target] == chain.group[part.source], target, away).astype(np.int32)
    cut = Graph.chain(np.append(part.start, [len(target)] * 2), target, part.probability)
    values = np.append(np.zeros(chain.size + 1), -math.copysign(np.inf, aversion))
    return _completed(cut, step[kept], aversion, values, np.append(states, [False, False])).value[home]


def _completed(chain: Graph, step: Floats, aversion: float, values: Floats, unknown: Flags) -> Bounded:
    """Fill in the unknown values. Each such state has a way to a known one, which is finite at an aversion."""
    decisive = [math.copysign(np.inf, aversion)] if aversion else [np.inf, -np.inf]
    with np.errstate(invalid="ignore"):  # both infinities together have no limit
        infinite = sum(np.where(chain.reaching(values == infinity), infinity, 0.0) for infinity in decisive)
    infinite = np.where(chain.reaching(np.isnan(values)), np.nan, infinite)
    values, unknown = np.where(infinite != 0, infinite, values), unknown & (infinite == 0)
    # Where nothing is left to earn the value is exactly 0, which Newton's method would approach for ever.
    earning = np.where(unknown, chain.total(np.abs(step)) > 0, values != 0)
    if (unknown & ~earning).any():
        spent = unknown & ~chain.only(unknown)[0].reaching(earning)
        values, unknown = np.where(spent, 0.0, values), unknown & ~spent
    if not unknown.any():
        return Bounded(values)
    if unknown.sum() > SMALL and (growing := _growing(chain, step, aversion, unknown)).any():
        return _completed(chain, step, aversion, np.where(growing, aversion * np.inf, values), unknown & ~growing)
    if aversion:
        values = _along_best_paths(chain, step, aversion, values, unknown)
    return _newton(chain, step, aversion, values, unknown)


def _growing(chain: Graph, step: Floats, aversion: float, states: Flags) -> Flags:
    """Some of the states whose values diverge, found without a linear system, which would be nearly singular.

    If a backup within a set of states raises the exponential at every one of them, it does so for ever.
    """
    nothing, values = np.zeros(chain.size, bool), np.zeros(chain.size)
    if not (aversion * step[states[chain.source]] > 0).any():
        return nothing
    for count in range(2 * _POWER_STEPS):
        clock.check()
        inside = np.where(states, values, -aversion * np.inf)
        rise = surplus(chain.laws, step, inside, values, aversion)[0]
        grows = states & (np.sign(aversion) * rise > CANCELS * np.abs(values))
        if not grows.any() or np.array_equal(grows, states):
            return np.asarray(grows)
        states = states & np.isfinite(rise) if count < _POWER_STEPS else grows
        values += np.where(states, rise / 2, 0.0)  # half a step, so that a periodic chain settles too
    return nothing


def _along_best_paths(chain: Graph, step: Floats, aversion: float, values: Floats, unknown: Flags) -> Floats:
    """What one likely path to a finite value contributes: a start from which Newton's method is monotone."""
    edges = np.flatnonzero(unknown[chain.source] & (unknown | np.isfinite(values))[chain.target])
    chance = np.log(chain.probability[edges])
    log_weight = np.clip(chance + aversion * step[edges], -1e290, 1e290)
    pair = chain.target[edges].astype(np.int64) * chain.size + chain.source[edges]
    order = np.lexsort((-log_weight, pair))
    best = order[np.unique(pair[order], return_index=True)[1]]  # of parallel outcomes
    ends = chain.target[edges[best]], chain.source[edges[best]].astype(np.int32)
    backwards = sparse.csr_array((np.maximum(-log_weight[best], 1e-3), ends), shape=(chain.size, chain.size))
    known = np.flatnonzero(~unknown & np.isfinite(values))
    parent = csgraph.dijkstra(backwards, indices=known, min_only=True, return_predecessors=True)[1].astype(np.int64)
    states, gained = np.flatnonzero(unknown), np.zeros(chain.size)
    taken = best[np.searchsorted(pair[best], parent[states] * chain.size + states)]
    gained[states] = chance[taken] / aversion + step[edges[taken]]
    parent = np.where(unknown, parent, np.arange(chain.size))
    while unknown[parent].any():
        gained, parent = gained + gained[parent], parent[parent]
    return np.asarray(gained + values[parent])


def _newton(chain: Graph, step: Floats, aversion: float, values: Floats, unknown: Flags) -> Bounded:
    """Solve v = CE(step + v). Its derivative is the tilted chain, which never ends exactly where v diverges."""
    system, strategy, last, heard = None, Strategy(insists=True), np.inf, unknown
    part, kept = chain.only(unknown)
    for _ in range(_NEWTON_STEPS):
        clock.check()
        base = np.where(unknown, values, 0.0)
        residual, tilted = surplus(part.laws, step[kept], values, base, aversion)
        if system is None or aversion:
            system = system_of(part, tilted, 1.0, strategy)
            diverging = unknown & ~(np.abs(system.solve(unknown.astype(np.float64))) < _LONGEST)
            if diverging.any() and not system.rough:
                if not (diverging[chain.source] & diverging[chain.target] & (aversion * step > 0)).any():
                    raise UnsupportedError(_TOO_LONG)
                values = np.where(diverging, aversion * np.inf, values)
                return _completed(chain, step, aversion, values, unknown & ~diverging)
        correction = np.where(unknown, system.solve(np.where(heard, residual, 0.0)), 0.0)
        if system.rough:  # there is no time for anything better
            raise clock.OverdueError
        values, error = values + correction, np.abs(correction)
        size = np.abs(base) + part.total(tilted * (np.abs(step[kept]) + np.abs(base[part.target]))) + TINY
        if (error <= SUM_ROUNDING * size).all():
            break
        if last / 2 <= error[heard].max() <= 10 * SETTLED * size[heard].max():
            # The largest values have all the digits that they can. Their rounding would drown the others' residuals.
            heard, last = unknown & (error > 10 * SETTLED * size), np.inf
            if not heard.any():
                break
        else:
            last = error[heard].max()
    else:
        raise UnsupportedError(_TOO_LONG)
    error = np.maximum(error, 10 * SETTLED * size * (unknown & ~heard) * heard.any())
    return Bounded(values, error, error)
