"""Actions from an interval, and the long-run examples."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import riskmdp as rm
from riskmdp.examples.long_run import maintenance, repair, service_rate
from riskmdp.studies.intervals import solve_interval

COST = rm.Cost("cost")
CONSTANTS = {"signal": 2, "duration": 1, "transition": 1}


def care(state, effort):
    """Effort costs its square and takes time, and makes a breakdown less likely."""
    if state == "down":
        return [("up", 1, {"cost": 3, "duration": 1})]
    step = {"cost": effort**2, "duration": 1 + effort}
    return [("up", 0.4 + effort / 2, step), ("down", 0.6 - effort / 2, step)]


def cared(**options):
    return solve_interval(care, **{"low": 0, "high": lambda state: float(state == "up"), "initial": "up"} | options)


def test_the_best_action_is_found_and_bounded_only_with_constants():
    best = minimize_scalar(lambda a: (a**2 + 1.8 - 1.5 * a) / (1.6 + a / 2), bounds=(0, 1), options={"xatol": 1e-9})
    unproved, proved = cared(minimize=COST.mean()), cared(minimize=COST.mean(), lipschitz=CONSTANTS, tolerance=1e-4)
    assert (unproved.status, unproved.bound, unproved.gap) == ("feasible", None, None)
    assert "best among the actions tried" in unproved.message
    assert unproved.policy.action("up") == pytest.approx(best.x, abs=1e-4)
    assert (proved.status, proved.value) == ("optimal", pytest.approx(best.fun, 1e-9))
    assert best.fun * (1 - 1e-4) <= proved.bound <= best.fun


@pytest.mark.parametrize("aversion", [0.2, -0.2])
def test_the_entropic_bound_covers_a_fine_grid(aversion):
    criterion = rm.Reward("cost").entropic(aversion=aversion)
    fine = rm.Model.from_function(care, initial="up", actions=np.linspace(0, 1, 1001).tolist())
    best = rm.solve(rm.Problem(fine, maximize=criterion, horizon="average")).value
    solution = cared(maximize=criterion, lipschitz=CONSTANTS)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(best))
    assert solution.bound >= best - 1e-12


def test_constants_uncover_a_dip_that_the_first_grid_misses():
    def outcomes(state, action):
        return [(state, 1, {"cost": min(2 + action, 1 + 100 * abs(action - 0.7777))})]

    settings = {"low": 0, "high": 1, "initial": 0, "minimize": COST.mean()}
    assert solve_interval(outcomes, **settings).value == 2
    solution = solve_interval(outcomes, **settings, lipschitz={"signal": 100, "duration": 0, "transition": 0})
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1, 1e-3))
    assert solution.bound <= 1 + 1e-12


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lipschitz": CONSTANTS | {"transition": 0.5}}, "'transition' is 0.5, but the slope is 1 in state 'up'"),
        ({"lipschitz": CONSTANTS | {"signal": -1}}, "0 or more"),
        ({"lipschitz": {"signal": 1}}, "needs the keys"),
        ({"low": 2}, "above high"),
        ({"high": math.inf}, "high must be a finite number"),
    ],
)
def test_bad_settings_are_refused(options, words):
    with pytest.raises(rm.ProblemError, match=words):
        cared(minimize=COST.mean(), **options)


def test_a_penalty_elsewhere_does_not_hide_that_a_constant_is_too_small():
    def outcomes(state, action):
        return [("mild", 1, {"cost": 1e20 if state == "dire" else action})]

    settings = {"low": 0, "high": 1, "initial": "dire", "minimize": COST.mean()}
    with pytest.raises(rm.ProblemError, match="but the slope is 1 in state 'mild'"):
        solve_interval(outcomes, **settings, lipschitz={"signal": 0.5, "duration": 0, "transition": 0})


def test_an_entropic_bound_does_not_rest_on_a_constant_that_is_plainly_too_small():
    with pytest.raises(rm.ProblemError, match="'duration' is 0, but the slope is"):
        cared(minimize=COST.entropic(aversion=0.2), lipschitz=CONSTANTS | {"duration": 0})


@pytest.mark.parametrize(("penalty", "day", "gain"), [(10, 5, -0.79665), (0, 8, -0.57310)])
def test_maintenance_starts_earlier_under_the_penalty(penalty, day, gain):
    solution = rm.solve(maintenance(penalty=penalty))
    assert [solution.policy.action(age) for age in range(day + 1)] == ["produce"] * day + ["maintain"]
    assert solution.value == pytest.approx(gain, abs=1e-5)


def test_caution_brings_the_overhaul_forward():
    def first_overhaul(aversion):
        policy = rm.solve(repair(aversion=aversion)).policy
        return next(wear for wear in range(5) if policy.action(wear) == "overhaul")

    assert first_overhaul(0.1) < first_overhaul(0)


def test_the_service_rates_are_those_of_the_birth_and_death_formula():
    def cost(rates):
        share = np.cumprod([1, *(1 / rates)])
        return share @ (np.arange(4) + 0.5 * np.append(0, rates) ** 2 + [0, 0, 0, 10]) / share.sum()

    best = minimize(cost, np.full(3, 2.0), bounds=[(0.1, 4)] * 3, tol=1e-14)
    assert rm.solve(service_rate(room=3)).value == pytest.approx(best.fun, 1e-9)
