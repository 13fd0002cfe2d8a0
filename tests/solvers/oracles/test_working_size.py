"""The ladder and remembered visits on shared laws, against the recursions on the same model as a table."""

import math

import numpy as np
import pytest

import riskmdp as rm
from riskmdp.solvers.oracles.weights import branches

COST, LOST = rm.Cost("cost"), rm.Cost("lost")


@pytest.fixture(scope="module")
def shop():
    return rm.examples.warehouse(room=14, sales=2, fee=6).model


def halfway(model, objective, limited, **setting):
    cheapest, safest = (rm.Problem(model, minimize=each, **setting) for each in (objective, limited))
    limit = (rm.solve(safest).value + rm.evaluate(safest, rm.solve(cheapest).policy).value) / 2
    return rm.Problem(model, minimize=objective, subject_to=[limited <= limit], **setting)


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize(
    ("objective", "limited", "setting"),
    [
        (COST.entropic(aversion=0.05), LOST.mean(), {"horizon": 8}),
        (COST.mean(), LOST.entropic(aversion=0.5), {"horizon": 8, "initial": {0: 0.5, 9: 0.5}}),
        (COST.entropic(aversion=-0.05), LOST.entropic(aversion=0.3), {"horizon": 90, "discount": 0.6}),
        (2 * COST.exponential(coefficient=0.03), LOST.mean(), {"horizon": 8}),
    ],
)
def test_the_ladder_closes_on_the_optimum_of_the_frontier(
    shop, objective, limited, setting, compact, monkeypatch, tmp_path
):
    monkeypatch.setattr(branches, "_FEW_EDGES", 0 if compact else math.inf)
    problem = halfway(shop, objective, limited, **{"initial": 0} | setting)
    exact = rm.solve(problem, policy="history", method="frontier")
    ladder = rm.solve(problem, policy="history", method="price-ladder", tolerance=1e-4)
    assert (ladder.status, ladder.exact) == ("optimal", True)
    assert ladder.bound <= exact.value
    assert ladder.value >= exact.bound
    ladder.save(tmp_path)
    again = rm.evaluate(problem, rm.load_policy(tmp_path))
    assert again.value == pytest.approx(ladder.value, rel=1e-10)
    assert again.constraints[0].value == pytest.approx(ladder.constraints[0].value, rel=1e-10)


def test_a_large_policy_keeps_a_total_and_not_a_graph():
    model = rm.examples.warehouse(room=60, sales=8, fee=24).model
    problem = halfway(model, COST.entropic(aversion=0.03), LOST.mean(), horizon=16, initial=0)
    solution = rm.solve(problem, policy="history", method="price-ladder", tolerance=1e-4)
    assert solution.status == "optimal"
    assert "total of 'cost' so far" in solution.policy.describe()


def test_the_ladder_bounds_an_entropic_criterion_under_a_visit(shop):
    limit = rm.Visit([0]) <= 0.3
    problem = rm.Problem(shop, minimize=COST.entropic(aversion=0.05), subject_to=[limit], horizon=6, initial=5)
    exact, ladder = (rm.solve(problem, policy="history", method=each) for each in ("running-weights", "price-ladder"))
    assert ladder.bound <= exact.value
    assert ladder.value >= exact.bound
    assert ladder.gap < 1e-3


@pytest.mark.parametrize(
    ("objective", "limits"),
    [
        (COST.mean(), [rm.Visit([0]) <= 0.3]),
        (COST.mean(discount=0.8), [rm.Visit([0, 1], initial=7) <= 0.4, rm.Visit([12]) >= 0.05]),
        (COST.mean() + 20 * rm.Visit([0]), []),
    ],
)
@pytest.mark.parametrize("absorbing", [(), (1,)])
def test_a_bit_for_each_visit_is_exact(shop, objective, limits, absorbing):
    problem = rm.Problem(shop, minimize=objective, subject_to=limits, horizon=5, initial=5, absorbing=absorbing)
    bits, exact = (rm.solve(problem, policy="history", method=m, tolerance=1e-8) for m in ("auto", "running-weights"))
    assert (bits.method, bits.status) == ("column-generation", "optimal")
    assert bits.value == pytest.approx(exact.value, rel=1e-8)


def test_visits_are_remembered_where_the_chances_change_with_the_stage():
    chances = np.array([[0.7, 0.2, 0.1], [0.2, 0.3, 0.5], [0.5, 0.5, 0.0], [0.1, 0.6, 0.3]])
    model = rm.Model.from_dynamics(
        states={"level": range(6)},
        actions={"release": range(3)},
        noise={"inflow": range(3)},
        stages=4,
        allowed=lambda level, release: release <= level,
        decide=lambda level, release: {"level": level - release, "cost": (2 - release) ** 2},
        probability=lambda stage, inflow: chances[stage, inflow],
        step=lambda level, inflow: {"level": np.minimum(level + inflow, 5)},
    )
    problem = rm.Problem(model, minimize=COST.mean(), subject_to=[rm.Visit([0, 1]) <= 0.2], horizon=4, initial=3)
    bits, exact = (rm.solve(problem, policy="history", method=m, tolerance=1e-8) for m in ("auto", "running-weights"))
    assert (bits.method, bits.status) == ("column-generation", "optimal")
    assert bits.value == pytest.approx(exact.value, rel=1e-8)
