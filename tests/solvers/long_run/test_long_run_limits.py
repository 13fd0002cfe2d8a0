"""Limits on long-run rates, and the report on a stationary policy."""

import long_run_oracle as oracle
import numpy as np
import pytest
from tiny import model_of, table

import riskmdp as rm
from riskmdp.evaluation.long_run.report import long_run

COST, WEAR = rm.Cost("cost"), rm.Cost("wear")


def limited(model, initial, limit):
    return rm.Problem(model, minimize=COST.mean(), subject_to=WEAR.mean() <= limit, horizon="average", initial=initial)


def check_limit(seed, clock):
    rows = oracle.timed_rows(seed, clock, outcomes=1 + seed % 3)
    wears = [oracle.mean_gains(rows, policy, "wear")[0] for policy in oracle.policies(rows)]
    limit = 0.7 * min(wears) + 0.3 * max(wears) + 1e-6
    problem, best = limited(model_of(rows), "s0", limit), oracle.constrained_optimum(rows, limit)
    solution = rm.solve(problem, policy="history")
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(best, abs=1e-5)
    solution = rm.solve(problem)
    chances = oracle.table_of(solution.policy, rows)
    assert solution.bound == pytest.approx(best, abs=1e-5)
    assert solution.value == pytest.approx(oracle.mean_gains(rows, chances)[0], abs=1e-7)
    assert oracle.mean_gains(rows, chances, "wear")[0] <= limit + 1e-7
    assert solution.status == "optimal" or "(--policy history) attains it" in solution.message


@pytest.mark.parametrize("clock", ["plain", "fixed", "instant"])
def test_the_optimum_is_that_of_all_mixtures(clock):
    for seed in range(12):
        check_limit(seed, clock)


@pytest.mark.parametrize("method", ["policy-iteration", "relative-value-iteration"])
def test_chances_are_per_decision_and_limits_per_unit_of_time(method):
    model = table("state,action,next_state,probability,duration,cost,wear\n A,slow,A,1,3,3,0\n A,fast,A,1,1,0,2")
    solution = rm.solve(limited(model, "A", 1), method=method)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(0.5))
    assert solution.policy.probabilities("A") == pytest.approx({"slow": 0.25, "fast": 0.75})
    assert solution.constraints[0].price == pytest.approx(-0.5)
    refused = rm.solve(limited(model, "A", -1), method=method)
    assert (refused.status, refused.constraints[0].value) == ("infeasible", pytest.approx(0))


def test_two_loops_of_one_component_are_joined_by_rare_moves():
    model = table(
        """state,action,next_state,probability,cost,wear
        A,stay,A,1,0,4
        A,move,B,1,9,9
        B,stay,B,1,2,0
        B,move,A,1,9,9"""
    )
    solution = rm.solve(limited(model, "A", 1))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1.5))
    assert 0 < solution.policy.probabilities("A")["move"] < 1e-6


def test_what_no_stationary_policy_attains_is_reported_and_memory_attains_it(tmp_path):
    model = table("state,action,next_state,probability,cost,wear\n A,stay,A,1,0,4\n A,move,B,1,0,0\n B,stay,B,1,2,0")
    problem = limited(model, "A", 1)
    stationary, tossing = rm.solve(problem), rm.solve(problem, policy="history")
    assert (stationary.status, stationary.value, stationary.bound) == ("feasible", 2, pytest.approx(1.5))
    assert "loses 0.5 per unit of time" in stationary.message
    tossing.save(tmp_path)
    assert (tossing.status, rm.evaluate(problem, tmp_path).value) == ("optimal", pytest.approx(1.5))


def test_limits_that_no_stationary_policy_meets_are_met_stage_by_stage(tmp_path):
    model = table("state,action,next_state,probability,cost,wear\n A,stay,A,1,0,4\n A,move,B,1,0,0\n B,stay,B,1,2,0")
    limits = [WEAR.mean() <= 1, WEAR.mean() >= 0.5]
    problem = rm.Problem(model, minimize=COST.mean(), subject_to=limits, horizon="average", initial="A")
    solution = rm.solve(problem)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1.5))
    assert solution.policy.probabilities("A", stage=0) == pytest.approx({"stay": 0.25, "move": 0.75})
    assert solution.policy.action("A", stage=1) == "stay"
    solution.save(tmp_path)
    assert rm.evaluate(problem, tmp_path).feasible


def test_a_coin_in_a_transient_state_loses_nothing():
    model = table(
        """state,action,next_state,probability,cost,wear
        S,left,A,1,0,0
        S,right,B,1,0,0
        A,stay,A,1,0,4
        B,stay,B,1,2,0"""
    )
    assert rm.solve(limited(model, "S", 1)).policy.probabilities("S") == pytest.approx({"left": 0.25, "right": 0.75})


def test_the_report_gives_shares_terms_and_relative_values():
    model = table(
        """state,action,next_state,probability,duration,cost
        S,dear,A,1,1,50
        S,cheap,A,1,1,7
        A,go,B,1,1,8
        B,go,A,1,3,0"""
    )
    problem = rm.Problem(model, minimize=COST.mean() + 4 * COST.downside(target=5), horizon="average", initial="S")
    report = rm.solve(problem).details.long_run
    states = report.states.set_index("state").loc[["A", "B", "S"]]
    assert report.gain == pytest.approx(3)
    assert states["time_share"].tolist() == pytest.approx([0.25, 0.75, 0])
    assert states["transition_share"].tolist() == pytest.approx([0.5, 0.5, 0])
    assert states["relative_value"].tolist() == pytest.approx([4.5, -4.5, 12.5])
    assert states["recurrent_class"].tolist() == [0, 0, -1]
    assert report.terms[["per_time", "per_transition"]].to_numpy() == pytest.approx(np.array([[2, 4], [0.25, 0.5]]))
    assert report.variance == pytest.approx(0, abs=1e-12)


def test_absorbing_states_hold_the_stationary_distribution():
    model = table("state,action,next_state,probability,cost\n S,go,T,0.25,1\n S,go,U,0.75,1")
    problem = rm.Problem(model, minimize=COST.mean(), horizon="average", initial="S", absorbing=["T", "U"])
    assert rm.solve(problem).details.long_run.states["time_share"].tolist() == pytest.approx([0, 0.25, 0.75])


def check_discrepancies(seed, clock):
    rows = oracle.timed_rows(seed, clock)
    problem = rm.Problem(model_of(rows), maximize=COST.mean(), horizon="average", initial="s0")
    gains = [oracle.mean_gains(rows, policy) for policy in oracle.policies(rows)]
    for policy, gain in zip(oracle.policies(rows), gains, strict=True):
        report = long_run(problem, policy)
        found = report.discrepancies
        own = found[[action in policy[state] for state, action in zip(found["state"], found["action"], strict=True)]]
        assert report.states["gain"].to_numpy() == pytest.approx(gain, abs=1e-8)
        assert own["discrepancy"].to_numpy() == pytest.approx(0, abs=1e-7)
        assert found["improves"].any() or gain == pytest.approx(np.max(gains, axis=0))


@pytest.mark.parametrize("clock", ["fixed", "instant"])
def test_a_policy_that_nothing_improves_is_optimal(clock):
    for seed in range(4):
        check_discrepancies(seed, clock)


@pytest.mark.parametrize("clock", ["plain", "gamma"])
def test_entropic_discrepancies_and_the_risk_premium(clock):
    rows, cost = oracle.irreducible(2, clock), rm.Cost("cost", per_time="wear")
    problem = rm.Problem(model_of(rows), minimize=cost.entropic(aversion=0.3), horizon="average", initial="s0")
    best = rm.solve(problem).value
    for policy in oracle.policies(rows):
        report = long_run(problem, policy)
        assert report.discrepancies["improves"].any() == (report.gain > best + 1e-8)
        assert report.discrepancies["discrepancy"].abs().groupby(report.discrepancies["state"]).min().max() < 1e-7
    premium = oracle.entropic_gain(rows, policy, 1e-3) - oracle.entropic_gain(rows, policy, -1e-3)
    assert report.variance == pytest.approx(premium / 1e-3, 1e-3)


def test_classes_of_different_gain_have_no_finite_variance_and_no_entropic_values():
    model = table("state,action,next_state,probability,cost\n S,go,A,0.5,0\n S,go,B,0.5,0\n A,go,A,1,1\n B,go,B,1,5")
    report = rm.solve(
        rm.Problem(model, minimize=COST.entropic(aversion=1), horizon="average", initial="S")
    ).details.long_run
    assert (report.gain, report.variance) == (pytest.approx(5), np.inf)
    with pytest.raises(rm.UnsupportedError, match="not the same from every state"):
        _ = report.discrepancies
