"""Bounds on look-up tables, against the score of every table."""

import math

import every_table
import pytest

import riskmdp as rm
from riskmdp.report import wording
from riskmdp.solvers.markov import relaxation

QUICK = rm.methods.MarkovSearch(kicks=60)
PROBLEMS = [
    (1, ["cautious", "mean"], 1.0),
    (2, ["steep", "cautious"], 0.7),
    (3, ["mean", "seeking"], 1.0),
    (4, ["product", "mean"], 1.0),
    (5, ["mean", "visit"], 1.0),
    (6, ["mean", "elsewhere"], 0.7),
    (7, ["cautious", "mean", "seeking"], 1.0),
    (8, ["mean", "mean"], 1.0),
    (9, ["mean", "mean", "mean"], 0.7),
]


def assert_proved(solution, best):
    assert best * (1 - 2e-4) <= solution.details.markov_bound <= best * (1 + 1e-8)


@pytest.mark.parametrize(("seed", "kinds", "discount"), PROBLEMS)
def test_the_bound_on_tables_is_the_best_lottery_over_them(seed, kinds, discount):
    truth = every_table.enumerated(seed, kinds, discount=discount)
    solution = rm.solve(truth.problem, method=rm.methods.MarkovSearch(kicks=200))
    assert_proved(solution, truth.lottery)
    assert solution.bound <= solution.details.markov_bound <= solution.value <= truth.without_coins * (1 + 1e-4)


@pytest.mark.parametrize(("seed", "kinds", "discount"), PROBLEMS)
def test_the_best_table_without_coins_is_found_and_proved(seed, kinds, discount):
    truth = every_table.enumerated(seed, kinds, discount=discount)
    solution = rm.solve(truth.problem, policy="deterministic", method=rm.methods.MarkovSearch(kicks=0))
    assert_proved(solution, truth.without_coins)
    if truth.without_coins == math.inf:
        assert solution.policy is None
    else:
        assert set(solution.policy.to_frame()["probability"]) == {1}
        assert solution.value == pytest.approx(truth.without_coins, rel=1e-4)
        assert solution.details.among_tables.is_best


@pytest.mark.parametrize("penalty", [1e6, 1e20, 1e300])
@pytest.mark.parametrize("seed", [6, 4])  # the penalty is on the objective, or on a limit
def test_a_penalty_on_an_action_that_is_not_needed_changes_nothing(seed, penalty):
    truth = every_table.enumerated(seed, ["steep", "cautious", "mean"], penalty)
    solution = rm.solve(truth.problem, policy="deterministic", method=QUICK)
    assert solution.value == pytest.approx(truth.without_coins, rel=1e-4)
    assert_proved(solution, truth.without_coins)


def test_few_knots_cost_more_splits_but_not_the_proof(monkeypatch):
    monkeypatch.setattr(relaxation, "_MOST_KNOTS", 2)
    truth = every_table.enumerated(2, ["steep", "cautious"])
    assert_proved(rm.solve(truth.problem, policy="deterministic", method=QUICK), truth.without_coins)


def test_the_queue_papers_table_is_proved_and_the_two_gaps_are_told_apart():
    solution = rm.solve(rm.examples.queue())
    assert (solution.status, solution.gap) == ("feasible", pytest.approx(0.093, abs=1e-3))
    assert_proved(solution, 7.17940754)
    assert "the best look-up table, proved; a policy with memory would gain up to 9.3%" in str(solution)
    assert "memory would gain 0.6686" in solution.message
    assert wording.headline(solution) == "The best look-up table was found"
    assert "only a policy with memory could gain that" in wording.among_tables(solution)


def test_a_time_limit_lets_the_proof_go_on():
    problem, meagre = rm.examples.inventory_orders(), rm.methods.MarkovSearch(kicks=10, work=3e6)
    brief, long = (rm.solve(problem, method=meagre, tolerance=5e-3, time_limit=limit) for limit in (None, 3600))
    assert not brief.details.among_tables.is_best
    assert "is proved within" in brief.message
    assert long.value * (1 - 5e-3) <= long.details.markov_bound <= 3.21378797


def test_the_bound_on_a_reward_is_from_above():
    rows = every_table.enumerated(1, ["cautious", "mean"])
    limited = rows.problem.constraints
    costs, rewards = (
        rm.solve(
            rm.Problem(rows.problem.model, subject_to=limited, horizon=3, initial=0, **goal), policy="deterministic"
        )
        for goal in (
            {"minimize": -1 * rm.Cost("signal0").exponential(coefficient=0.5)},
            {"maximize": rm.Reward("signal0").exponential(coefficient=0.5)},
        )
    )
    assert rewards.value <= rewards.details.markov_bound <= rewards.bound
    assert rewards.details.markov_bound == pytest.approx(-costs.details.markov_bound)


def test_any_table_that_is_asked_for_has_a_bound_and_a_policy_with_memory_has_none():
    plain = rm.Problem(rm.examples.queue().model, minimize=rm.Cost("full").mean(), horizon=5, initial=0)
    assert (solution := rm.solve(plain)).details.markov_bound == solution.bound
    assert rm.solve(rm.examples.queue(), policy="history").details.markov_bound is None
