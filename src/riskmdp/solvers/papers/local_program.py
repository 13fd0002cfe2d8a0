"""LP(Π) of Singh and Kavitha: the best rule for each stage, while every other stage keeps its own.

The stages share no variable and no constraint, so the program falls apart into one for each.
"""

import numpy as np
from scipy import sparse

from riskmdp.arrays import Flags, Floats
from riskmdp.numerics.linear_programs import minimise
from riskmdp.solvers.papers.factors import Point

_RANGE = 1e8  # between a stage's largest coefficient and its unit


def best_rules(point: Point, stages: Flags | None = None) -> Floats | None:
    """A solution of the program at `point`, changing only these `stages`; None if there is none.

    A feasible policy solves its own constraints, so it has a solution. Unreached states keep their rules.
    """
    graph, slopes = point.landscape.graph, point.slopes
    room = np.maximum(point.room, 0) if point.feasible else point.room
    stage = graph.stage[graph.node]
    stages = np.ones(graph.horizon, bool) if stages is None else stages
    matters = graph.by_node(np.maximum, np.abs(slopes).max(axis=0))[graph.node] > 0
    chance = np.where(matters & stages[stage], graph.least(slopes[0]), point.chance)
    binding = stages & (change_by_stage(point, chance)[1:] > room[:, None]).any(axis=0)
    if not binding.any():
        return chance

    moves = np.flatnonzero(matters & binding[stage])
    if not np.array_equal(np.unique(stage[moves]), np.flatnonzero(binding)):
        return None  # a limit is broken, and some stage has no say in it
    node, block = (np.unique(each[moves], return_inverse=True)[1] for each in (graph.node, stage))
    units = _units(point, np.append(0.0, room))[:, binding]
    scaled = np.minimum(slopes[:, moves] / units[:, block], _RANGE)
    columns = np.arange(len(moves))
    rows = [sparse.coo_array((np.ones(len(moves)), (node, columns)))]
    rows += [sparse.coo_array((row, (block, columns))) for row in scaled[1:]]
    ones, limits = np.ones(node[-1] + 1), (room[:, None] / units[1:]).ravel()
    lower, upper = np.append(ones, np.full(len(limits), -np.inf)), np.append(ones, limits)
    solved = minimise(scaled[0], sparse.csr_array(sparse.vstack(rows)), lower, upper).point
    if solved is None:
        return None
    chance[moves] = solved
    return graph.policy_of(chance, point.chance)


def change_by_stage(point: Point, chance: Floats) -> Floats:
    """(goals, stages): the change in each utility if that stage alone took its rule from `chance`."""
    graph = point.landscape.graph
    return np.asarray(np.add.reduceat(point.slopes * chance, graph.move_start[graph.first[:-2]], axis=1))


def _units(point: Point, room: Floats) -> Floats:
    """(goals, stages): the most that the stage can lower the goal by, or the goal's room if that is more.

    A discount makes late stages' slopes tiny, and a high aversion makes those of bad moves vast.
    """
    graph = point.landscape.graph
    first = graph.move_start[graph.first[:-2]]
    units = np.maximum(-np.minimum.reduceat(point.slopes, first, axis=1), np.abs(room)[:, None])
    least_rise = np.minimum.reduceat(np.where(point.slopes > 0, point.slopes, np.inf), first, axis=1)
    return np.maximum(np.where(units > 0, units, np.minimum(least_rise, 1.0)), 1e-150)
