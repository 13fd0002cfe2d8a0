"""Blends of measures, against every policy of a tiny model."""

from dataclasses import replace
from itertools import product

import blends
import pytest
import tiny
from blends import Term

import riskmdp as rm

MEAN, WEAR = Term("mean"), Term("mean", column="wear")
S_SHAPED = [(0, 0), (3, 1), (5, 6), (9, 7)]
OBJECTIVES = {
    "chance": [Term("chance", 4.0)],
    "missed chance": [MEAN, Term("chance", 4.0, -3)],
    "variance": [MEAN, Term("variance", weight=0.7)],
    "utility": [Term("utility", S_SHAPED)],
    "cvar": [Term("mean", weight=0.5), Term("cvar", 0.2, 0.5)],
    "two cvars": [Term("cvar", 0.1), Term("cvar", 0.5, 2)],
    "var": [MEAN, Term("var", 0.3, 2)],
    "evar": [MEAN, Term("evar", 0.5, 2)],
    "entropic": [WEAR, Term("entropic", 0.8, 2)],
    "two signals": [Term("cvar", 0.3), Term("variance", weight=0.5, column="wear")],
}
WORLDS = {
    "lattice": blends.random_world(4, "tenths"),
    "discounted": blends.random_world(3, discount=0.8, terminal={"s1": 1.5}, absorbing=("s2",)),
    "for ever": blends.ending_world(7, discount=0.5),
    "until absorbed": blends.ending_world(7),
}


def solved(world, objective, limits=(), tolerance=1e-3):
    solution = blends.check(world, objective, limits, tolerance=tolerance)
    assert (solution.method, solution.status) == ("budget", "optimal")
    return solution


@pytest.mark.parametrize(
    ("world", "objective"),
    [
        *product(["lattice", "discounted"], OBJECTIVES),
        *product(["for ever"], ["chance", "variance", "utility", "cvar", "var", "entropic"]),
        *product(["until absorbed"], ["chance", "missed chance", "utility", "cvar", "var"]),
    ],
)
def test_the_optimum_is_the_best_over_histories(world, objective):
    solved(WORLDS[world], OBJECTIVES[objective], tolerance=1e-2)


@pytest.mark.parametrize(
    ("objective", "limited"),
    [
        ([WEAR], [Term("chance", 3.0)]),
        ([MEAN], [Term("variance")]),
        ([Term("utility", S_SHAPED)], [Term("entropic", 0.8, column="wear")]),
        ([WEAR], [MEAN, Term("cvar", 0.3)]),
        ([WEAR], [Term("cvar", 0.3), Term("var", 0.4)]),
        ([Term("cvar", 0.3)], [Term("cvar", 0.4, column="wear")]),
    ],
)
@pytest.mark.parametrize("together", [True, False])
def test_limits_are_met_and_no_mixture_beats_the_bound(objective, limited, together):
    """The terms are limited in one sum, or each by itself beside a limit on a chance of wear."""
    world, tired = blends.random_world(6, stages=2), Term("chance", 3.0, column="wear")
    if together:
        limits = [blends.halfway(world, objective, limited)]
    else:
        mixed = blends.mixed(world.policies, [1 / len(world.policies)] * len(world.policies))
        limits = [([term], term.of(mixed) + 1e-6) for term in (*limited, tired)]
    solved(world, objective, limits, tolerance=1e-2)


@pytest.mark.parametrize("term", [Term("chance", 3.0), Term("variance"), Term("cvar", 0.3, 2)])
def test_infeasible_is_claimed_only_below_the_least(term):
    world = blends.random_world(6, stages=2)
    least = world.witness([term])
    solved(world, [WEAR], [([term], least + 1e-3)], tolerance=1e-2)
    assert blends.check(world, [WEAR], [([term], least - 1e-2)]).status == "infeasible"


@pytest.mark.parametrize("risk", [Term("cvar", 0.2), Term("variance")])
@pytest.mark.parametrize("world", ["lattice", "for ever"])
def test_each_point_of_a_frontier_over_a_weight_is_an_optimum(world, risk):
    world = WORLDS[world]
    table = rm.frontier(world.problem([MEAN, risk]), values=[0, 0.3, 3], tolerance=1e-3).to_frame()
    assert table.weight.tolist() == [0, 0.3, 3]
    for point in table.itertuples():
        best = world.witness([MEAN, risk._replace(weight=point.weight)])
        assert point.status == "optimal"
        assert point.bound - 1e-9 <= best <= point.value + 1e-9


@pytest.mark.parametrize("objective", ["chance", "variance", "utility", "cvar", "var", "entropic"])
@pytest.mark.parametrize("penalty", [1e20, 1.7e308])
def test_a_penalty_on_an_unused_action_changes_nothing(objective, penalty):
    world = WORLDS["lattice"]
    forbidden = world.rows[0] | {"action": "never", "probability": 1.0, "cost": penalty}
    problem = replace(world, rows=[*world.rows, forbidden]).problem(OBJECTIVES[objective])
    solution, best = rm.solve(problem, tolerance=1e-3), world.witness(OBJECTIVES[objective])
    assert solution.status == "optimal"
    assert solution.bound - 1e-9 <= best <= solution.value + 1e-9


@pytest.mark.parametrize("measure", ["cvar", "var"])
def test_the_best_threshold_may_be_the_least_or_the_greatest_total(measure):
    """Added up, six steps of 0.1 are below 6 × 0.1, and seven of 0.7 are above 7 × 0.7."""
    header, risk = "state,action,next_state,probability,cost,wear\n", Term(measure, 0.1).criterion()
    least = tiny.table(header + "s,a,s,1,0.1,1\ns,b,s,.5,0.1,0\ns,b,s,.5,0.7,0")
    greatest = tiny.table(header + "s,a,s,.99,0.7,1\ns,a,s,.01,0.2,0")
    limited = rm.Problem(least, minimize=WEAR.criterion(), subject_to=risk <= 0.6, horizon=6, initial="s")
    solutions = rm.solve(limited), rm.solve(rm.Problem(greatest, minimize=risk, horizon=7, initial="s"))
    assert [each.status for each in solutions] == ["optimal"] * 2
    assert solutions[1].value == pytest.approx(4.9)
    assert measure == "var" or solutions[0].value == pytest.approx(6)
