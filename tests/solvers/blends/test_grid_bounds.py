"""The recursions for large models, forced on tiny ones. Their bounds must hold at every resolution."""

import math
from itertools import product

import blends
import numpy as np
import pytest
from blends import Term

from riskmdp.measures.losses import Box, Ends
from riskmdp.reductions.blend import Blend
from riskmdp.solvers.blends import method
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.totals.grid import Grid
from riskmdp.solvers.oracles.totals.listing import Listing
from riskmdp.solvers.oracles.totals.oracle import Room
from riskmdp.solvers.oracles.totals.outlook import Outlook

WEAR, ROOM = Term("mean", column="wear"), Room(1e6, 1e9)
RISKS = {
    "chance": Term("chance", 4.5, 3),
    "missed chance": Term("chance", 4.5, -3),
    "variance": Term("variance"),
    "utility": Term("utility", [(0, 0), (3, 1), (5, 6), (9, 5)]),
    "convex utility": Term("utility", [(0, 3), (3, 1), (5, 2), (9, 9)]),
    "cvar": Term("cvar", 0.2),
    "var": Term("var", 0.3),
    "evar": Term("evar", 0.4),
    "entropic": Term("entropic", 1.5),
}
WORLDS = {
    "lattice": blends.random_world(4, "tenths"),
    "real": blends.random_world(3, terminal={"s1": 1.5}),
    "for ever": blends.ending_world(7, discount=0.7, whole=False),
}


def outlook_of(world, objective):
    return Outlook(Blend.of(world.problem(objective)), Bracket("history", 1e-4))


def oracles(outlook):
    """From cells that are wider than the whole range of the totals, to fine ones."""
    yield from (Grid.first(outlook, ROOM, outlook.bracket, coarser) for coarser in (100, 17, 3, 1))
    yield Listing.coarse(outlook, ROOM, outlook.bracket, 1.0)


def least(world, outlook, weights, minorants):
    """Over every policy, the weighted sum with the wear as its mean."""

    def weighted(runs):
        totals, pairs = Ends(*[runs[:, 1]] * 3), zip(outlook.blend.risks, minorants, strict=True)
        return runs[:, 0] @ (weights[0] * runs[:, 2] + sum(weights[x.row] * loss.of(totals) for x, loss in pairs))

    return min(map(weighted, world.policies))


def boxes(outlook, random):
    """Within the blend's: a point, a narrow one and a wide one."""
    low, high = outlook.blend.box
    for share in (0, 0.05, 0.5) if len(low) else [0]:
        first = low + (high - low) * random.uniform(0.1, 0.5, len(low))
        yield Box(first, first + share * (high - low))


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("world", WORLDS)
def test_a_pass_bounds_every_policy_at_any_resolution(world, risk):
    world = WORLDS[world]
    outlook = outlook_of(world, [WEAR, RISKS[risk]])
    blend, weights = outlook.blend, np.array([1.0, 7.0])[: len(outlook.blend.floors)]
    every = list(oracles(outlook))
    for box in boxes(outlook, np.random.default_rng(0)):
        points = np.unique(np.linspace(*box, 5), axis=0)
        truth = min(least(world, outlook, weights, blend.within(Box(x, x))) for x in points)
        for oracle, asked in product(every, ([blend.within(box)], blend.corners(box, weights))[: len(points)]):
            assert -math.inf < min(oracle.least(weights, each) for each in asked) <= truth + 1e-10 * abs(truth)


@pytest.mark.parametrize("risk", ["variance", "cvar", "var", "entropic"])
@pytest.mark.parametrize("world", WORLDS)
def test_one_pass_bounds_every_threshold(world, risk):
    world = WORLDS[world]
    outlook = outlook_of(world, [WEAR, RISKS[risk]])
    weights = np.array([1.0, 7.0])[: len(outlook.blend.floors)]
    levels = np.append(np.linspace(-1, 9, 23), world.policies[0][:, 1]).clip(*outlook.blend.box)
    truths = [least(world, outlook, weights, outlook.blend.within(Box(x, x))) for x in levels[:, None]]
    for grid in (each for each in oracles(outlook) if isinstance(each, Grid)):
        bounds = grid.price(weights, np.array([4.1])).sliding.at(levels)
        assert np.isfinite(bounds).all()
        assert (bounds <= truths + 1e-9 * np.abs(truths)).all()


@pytest.mark.parametrize("risk", ["variance", "cvar", "evar", "entropic"])
def test_the_corners_of_a_box_lie_below_every_threshold_in_it(risk):
    """For runs that end in two totals, which is where a corner's loss can be wrong."""
    outlook, random = outlook_of(WORLDS["real"], [WEAR, RISKS[risk]]), np.random.default_rng(1)
    loss, totals, share = outlook.blend.risks[0].loss, random.uniform(-6, 12, (2, 2000)), random.uniform(size=2000)

    def mean(minorant):
        one, other = minorant.of(Ends(totals, totals, totals))
        return share * one + (1 - share) * other

    for box in boxes(outlook, random):
        below = np.maximum(mean(loss.within(box)), np.min([*map(mean, loss.corners(box))], axis=0))
        for point in (*box, *random.uniform(*box, (9, len(box.low)))):
            true = mean(loss.within(Box(point, point)))
            assert (below <= true + 1e-10 * (1 + np.abs(true))).all()


@pytest.mark.parametrize("risk", [name for name in RISKS if name != "evar"])  # its two thresholds take seconds
@pytest.mark.parametrize("world", WORLDS)
def test_a_search_on_the_grid_closes_on_the_optimum(world, risk, monkeypatch):
    monkeypatch.setattr(method, "_oracles", lambda *given: iter([Grid.first(*given, 8)]))
    assert blends.check(WORLDS[world], [WEAR, RISKS[risk]], tolerance=2e-2).status == "optimal"


@pytest.mark.parametrize("risk", ["chance", "variance", "cvar", "var"])
@pytest.mark.parametrize(("kind", "coarser"), [("tenths", 1), ("real", 1), ("real", 30)])
def test_a_grid_that_cannot_be_refined_claims_nothing_false_under_a_limit(kind, coarser, risk, monkeypatch):
    monkeypatch.setattr(method, "_oracles", lambda *given: iter([Grid.first(*given, coarser)]))
    monkeypatch.setattr(Grid, "finer", lambda *_: None)
    world = blends.random_world(6, kind, stages=2)
    solution = blends.check(world, [WEAR], [blends.halfway(world, [WEAR], [RISKS[risk]])], tolerance=1e-2)
    assert solution.bound is not None
    assert coarser > 1 or solution.policy is not None


def test_a_loss_that_overflows_within_one_cell_keeps_the_bound_true(monkeypatch):
    monkeypatch.setattr(method, "_oracles", lambda *given: iter([Grid.first(*given, 60)]))
    world, cvar = blends.random_world(136, "offset", stages=2, discount=0.6), Term("cvar", 0.1)
    objective = [cvar, Term("entropic", 8)]
    limit = blends.halfway(world, objective, [cvar._replace(weight=2)])
    assert blends.check(world, objective, [limit], method=method.Budget(cells=2e5), tolerance=0.03).status == "optimal"
