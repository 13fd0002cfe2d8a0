"""EVaR and nested risk on shared laws give what they give on the table."""

import planners
import pytest

import riskmdp as rm

COST = rm.Cost("cost")


@pytest.mark.parametrize("objective", [COST.evar(tail=0.2), COST.nested_cvar(tail=0.4)], ids=str)
@pytest.mark.parametrize(
    ("dynamics", "span"),
    [
        (planners.shop, {"horizon": "infinite", "discount": 0.7}),
        (planners.shop, {"horizon": 40, "discount": 0.5}),
        (planners.seasons, {"horizon": 4}),
        (planners.prices, {"horizon": 4, "discount": 0.9}),
    ],
)
def test_shared_laws_change_nothing(objective, dynamics, span):
    models = planners.both(dynamics())
    shared, table = (rm.Problem(each, minimize=objective, initial=models[0].states[1], **span) for each in models)
    found, expected = rm.solve(shared, tolerance=1e-7), rm.solve(table, tolerance=1e-7)
    assert (found.status, found.value) == ("optimal", pytest.approx(expected.value, rel=2e-7))
    assert rm.evaluate(table, found.policy).value == pytest.approx(found.value, rel=1e-9)
    assert "spelled_out" not in vars(shared)


def test_evar_until_absorbed_takes_dynamics():
    evar = COST.evar(tail=0.5)
    setting = {"minimize": evar, "horizon": "infinite", "initial": 3, "absorbing": [0]}
    found, expected = (rm.solve(rm.Problem(each, **setting)) for each in planners.both(planners.shop()))
    assert (found.status, found.value) == ("optimal", pytest.approx(expected.value, rel=2e-4))
