"""The limit of a walk's undiscounted totals.

The graph says where a run comes to rest, and where it goes round for ever. One lap of such a loop gives
the sign of its infinity. What is left is finite, or for an entropic value may still diverge, and
Newton's method finds out which.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from riskmdp.arrays import Flags, Floats
from riskmdp.errors import UnsupportedError
from riskmdp.evaluation.infinite.linear import SMALL, System
from riskmdp.evaluation.infinite.walk import ROUNDING, TINY, Estimate, Walk
from riskmdp.kernels.endless import surplus

CANCELS = 1e-12  # a lap whose total is below this share of its steps has no sign
_LONGEST = 1e13  # expected steps past which a run cannot be told from one without end
_NEWTON_STEPS, _POWER_STEPS = 200, 50


def undiscounted_values(walk: Walk, step: Floats, terminal: Floats, aversion: float) -> Estimate:
    """The limit of CE(Σ step + terminal at the last node), from each node."""
    step = step if aversion else walk.averaged(step)
    resting = walk.recurrent & ~walk.in_group_with(step != 0)
    unsettled = walk.in_group_with(terminal[walk.source] != terminal[walk.target])
    values = np.where(resting, np.where(unsettled, np.nan, terminal), 0.0)
    # At an aversion, ending in a factor of 0 is no end: a loop on the way there may outgrow it.
    endless = ~walk.reaching(resting & np.isfinite(values)) if aversion else walk.recurrent
    endless = endless & ~resting
    if endless.any():
        values[endless] = _infinities(walk, step, aversion, endless)[endless]
    return _completed(walk, step, aversion, values, ~(resting | endless))


def _infinities(walk: Walk, step: Floats, aversion: float, endless: Flags) -> Floats:
    """The infinity that each endless component tends to by itself, or NaN where its steps cancel."""
    inner = endless[walk.source] & (walk.group[walk.source] == walk.group[walk.target])
    rises, falls = walk.in_group_with(inner & (step > 0)), walk.in_group_with(inner & (step < 0))
    if aversion:  # only a step in the aversion's direction can keep the product from 0
        sign, doubtful = np.full(walk.size, -np.sign(aversion)), rises if aversion > 0 else falls
    else:
        sign, doubtful = np.where(rises, 1.0, -1.0), rises & falls
    if doubtful.any():
        lap, size = _lap(walk, step, aversion, doubtful), np.zeros(walk.size)
        np.maximum.at(size, walk.group[walk.source[inner]], np.abs(step[inner]))
        sign[doubtful] = np.where(np.abs(lap) > CANCELS * size[walk.group], np.sign(lap), np.nan)[doubtful]
    return np.asarray(sign * np.inf)


def _lap(walk: Walk, step: Floats, aversion: float, nodes: Flags) -> Floats:
    """For each of these nodes, the value of going from the first node of its component back to that one."""
    home = np.unique(walk.group, return_index=True)[1][walk.group]
    part, kept = walk.only(nodes)
    back, away = walk.size, walk.size + 1
    target = np.where(part.target == home[part.source], back, part.target)
    target = np.where(walk.group[part.target] == walk.group[part.source], target, away).astype(np.int32)
    cut = Walk(np.append(part.start, [len(target)] * 2), target, part.probability)
    values = np.append(np.zeros(walk.size + 1), -math.copysign(np.inf, aversion))
    return _completed(cut, step[kept], aversion, values, np.append(nodes, [False, False])).value[home]


def _completed(walk: Walk, step: Floats, aversion: float, values: Floats, unknown: Flags) -> Estimate:
    """Fill in the unknown values. Each such node has a way to a known one, which is finite at an aversion."""
    decisive = [math.copysign(np.inf, aversion)] if aversion else [np.inf, -np.inf]
    with np.errstate(invalid="ignore"):  # both infinities together have no limit
        infinite = sum(np.where(walk.reaching(values == infinity), infinity, 0.0) for infinity in decisive)
    infinite = np.where(walk.reaching(np.isnan(values)), np.nan, infinite)
    values, unknown = np.where(infinite != 0, infinite, values), unknown & (infinite == 0)
    # Where nothing is left to earn the value is exactly 0, which Newton's method would approach for ever.
    earning = np.where(unknown, walk.total(np.abs(step)) > 0, values != 0)
    if (unknown & ~earning).any():
        spent = unknown & ~walk.only(unknown)[0].reaching(earning)
        values, unknown = np.where(spent, 0.0, values), unknown & ~spent
    if not unknown.any():
        return Estimate(values)
    if unknown.sum() > SMALL and (growing := _growing(walk, step, aversion, unknown)).any():
        return _completed(walk, step, aversion, np.where(growing, aversion * np.inf, values), unknown & ~growing)
    if aversion:
        values = _along_best_paths(walk, step, aversion, values, unknown)
    return _newton(walk, step, aversion, values, unknown)


def _growing(walk: Walk, step: Floats, aversion: float, nodes: Flags) -> Flags:
    """Some of the nodes whose values diverge, found without a linear system, which would be nearly singular.

    If a backup within a set of nodes raises the exponential at every one of them, it does so for ever.
    """
    nothing, values = np.zeros(walk.size, bool), np.zeros(walk.size)
    if not (aversion * step[nodes[walk.source]] > 0).any():
        return nothing
    for count in range(2 * _POWER_STEPS):
        inside = np.where(nodes, values, -aversion * np.inf)
        rise = surplus(walk.start, walk.target, walk.probability, step, inside, values, aversion)[0]
        grows = nodes & (np.sign(aversion) * rise > CANCELS * np.abs(values))
        if not grows.any() or np.array_equal(grows, nodes):
            return np.asarray(grows)
        nodes = nodes & np.isfinite(rise) if count < _POWER_STEPS else grows
        values += np.where(nodes, rise / 2, 0.0)  # half a step, so that a periodic walk settles too
    return nothing


def _along_best_paths(walk: Walk, step: Floats, aversion: float, values: Floats, unknown: Flags) -> Floats:
    """What one likely path to a finite value contributes: a start from which Newton's method is monotone."""
    edges = np.flatnonzero(unknown[walk.source] & (unknown | np.isfinite(values))[walk.target])
    log_weight = np.log(walk.probability[edges]) + aversion * step[edges]
    pair = walk.target[edges].astype(np.int64) * walk.size + walk.source[edges]
    order = np.lexsort((-log_weight, pair))
    best = order[np.unique(pair[order], return_index=True)[1]]  # of parallel edges
    ends = walk.target[edges[best]], walk.source[edges[best]].astype(np.int32)
    backwards = sparse.csr_array((np.maximum(-log_weight[best], 1e-3), ends), shape=(walk.size, walk.size))
    known = np.flatnonzero(~unknown & np.isfinite(values))
    parent = csgraph.dijkstra(backwards, indices=known, min_only=True, return_predecessors=True)[1].astype(np.int64)
    nodes, gained = np.flatnonzero(unknown), np.zeros(walk.size)
    gained[nodes] = log_weight[best][np.searchsorted(pair[best], parent[nodes] * walk.size + nodes)] / aversion
    parent = np.where(unknown, parent, np.arange(walk.size))
    while unknown[parent].any():
        gained, parent = gained + gained[parent], parent[parent]
    return np.asarray(gained + values[parent])


def _newton(walk: Walk, step: Floats, aversion: float, values: Floats, unknown: Flags) -> Estimate:
    """Solve v = CE(step + v). Its derivative is the tilted chain, which never ends exactly where v diverges."""
    system, last = None, np.inf
    part, kept = walk.only(unknown)
    for _ in range(_NEWTON_STEPS):
        base = np.where(unknown, values, 0.0)
        residual, tilted = surplus(part.start, part.target, part.probability, step[kept], values, base, aversion)
        if system is None or aversion:
            system = System(part, tilted, direct=system is not None and system.direct)
            diverging = unknown & ~(np.abs(system.solve(unknown.astype(np.float64))) < _LONGEST)
            if diverging.any():
                _require_growth(diverging[walk.source] & diverging[walk.target] & (aversion * step > 0))
                values = np.where(diverging, aversion * np.inf, values)
                return _completed(walk, step, aversion, values, unknown & ~diverging)
        correction = np.where(unknown, system.solve(residual), 0.0)
        values, error = values + correction, np.abs(correction)
        size = np.abs(base) + part.total(tilted * (np.abs(step[kept]) + np.abs(base[part.target])))
        if (error <= ROUNDING * (size + TINY)).all() or last / 2 <= error.max() <= 1e-11 * size.max():
            break
        last = error.max()
    else:
        _require_growth(np.zeros(0, bool))
    return Estimate(values, error, error)


def _require_growth(growing: Flags) -> None:
    if not growing.any():
        raise UnsupportedError(
            f"Under some policy the run lasts more than {_LONGEST:.0e} steps on average before it ends, which is "
            "past what double precision can add up. Give a discount or a finite horizon."
        )
