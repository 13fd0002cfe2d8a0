"""Tables that toss no coin, on every horizon and through every door."""

import itertools
import math

import numpy as np
import planners
import pytest
import tiny

import riskmdp as rm

COST, WEAR = rm.Cost("cost"), rm.Cost("wear")
QUICK = rm.methods.MarkovSearch(kicks=10)
ROWS = "state,action,next_state,probability,cost,wear\ns,dear,s,1,1,0\ns,rough,s,1,0,1"
EITHER = tiny.table(ROWS)


def tosses_no_coin(solution):
    return set(solution.policy.to_frame()["probability"]) == {1}


def either(limit, **settings):
    return rm.Problem(EITHER, minimize=COST.mean(), subject_to=[WEAR.mean() <= limit], initial="s", **settings)


@pytest.mark.parametrize("horizon", [1, "average"])
def test_it_says_when_only_a_coin_meets_the_limits(horizon):
    limits = [WEAR.mean() <= 0.6, COST.mean() <= 0.6]
    problem = rm.Problem(EITHER, minimize=COST.mean(), subject_to=limits, horizon=horizon, initial="s")
    solution = rm.solve(problem, policy="deterministic")
    assert (solution.status, solution.policy) == ("unknown", None)
    assert "Only a table that tosses a coin meets them" in solution.message
    assert solution.details.markov_bound == (math.inf if horizon == 1 else None)


def test_it_says_what_a_coin_would_gain():
    solution = rm.solve(either(2.5, horizon=4), policy="deterministic")
    assert (solution.value, solution.bound, solution.details.markov_bound) == pytest.approx((2, 1.5, 2))
    assert "a coin would gain 0.5" in solution.message
    assert "the best look-up table without coins, proved" in str(solution)


def test_under_a_discount_a_table_that_changes_with_the_stage_stands_in_for_a_coin():
    solution = rm.solve(
        either(1.3, horizon="infinite", discount=0.7), policy="deterministic", method=QUICK, tolerance=1e-4
    )
    assert tosses_no_coin(solution)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1 / 0.3 - 1.3, rel=1e-4))


def test_a_steep_discount_leaves_a_gap_that_is_proved():
    """The first stage outweighs all the rest, and is too rough."""
    solution = rm.solve(either(0.9, horizon="infinite", discount=0.25), policy="deterministic", method=QUICK)
    assert (solution.value, solution.details.markov_bound) == pytest.approx((1, 1), rel=1e-6)
    assert solution.bound == pytest.approx(4 / 3 - 0.9)


def test_until_absorbed():
    rows = "a,dear,b,1,3,0\na,rough,b,1,0,2\nb,dear,end,1,2,0\nb,rough,end,1,0,1"
    model = tiny.table(f"state,action,next_state,probability,cost,wear\n{rows}")
    limits = [WEAR.mean() <= 2.5]
    problem = rm.Problem(
        model, minimize=COST.mean(), subject_to=limits, horizon="infinite", initial="a", absorbing=["end"]
    )
    solution = rm.solve(problem, policy="deterministic", method=QUICK)
    assert tosses_no_coin(solution)
    assert (solution.value, solution.bound) == pytest.approx((2, 0.75))


@pytest.mark.parametrize(("seed", "limits"), [(0, 1), (3, 2), (4, 1), (7, 2)])
def test_the_best_stationary_table_in_the_long_run(seed, limits):
    random, states = np.random.default_rng(seed), range(4)
    moves, signals = random.dirichlet(np.ones(4), (3, 4)), random.uniform(0, 3, (3, 4, 3))
    tables = itertools.product(range(3), repeat=4)
    rates = np.array([signals[:, states, x] @ np.linalg.matrix_power(moves[x, states], 256)[0] for x in tables])
    levels = ((rates.min(axis=0) + rates[rates[:, 0].argmin()]) / 2 + 1e-6)[1 : 1 + limits]
    model = rm.Model.from_arrays(moves, **dict(zip("abc", signals, strict=True)))
    limited = [rm.Cost(name).mean() <= level for name, level in zip("bc", levels, strict=False)]
    problem = rm.Problem(model, minimize=rm.Cost("a").mean(), subject_to=limited, horizon="average", initial=0)
    solution = rm.solve(problem, policy="deterministic")
    assert tosses_no_coin(solution)
    assert solution.value == pytest.approx(rates[(rates[:, 1 : 1 + limits] <= levels).all(axis=1), 0].min())
    assert "proved to the tolerance" in solution.message


@pytest.mark.parametrize("measure", [COST.mean(), COST.entropic(aversion=0.1)], ids=["mean", "entropic"])
def test_shared_laws_give_what_their_table_gives(measure):
    limits = [rm.Cost("lost").mean() <= 0.4]
    problems = [
        rm.Problem(model, minimize=measure, subject_to=limits, horizon=3, initial=0)
        for model in planners.both(planners.shop())
    ]
    shared, spelled = (rm.solve(each, policy="deterministic", method=QUICK) for each in problems)
    assert shared.details.among_tables.is_best
    assert shared.value == pytest.approx(spelled.value, rel=1e-4)


def test_evar_under_a_limit():
    problem = rm.Problem(EITHER, minimize=COST.evar(tail=0.5), subject_to=[WEAR.mean() <= 1.9], horizon=2, initial="s")
    solution = rm.solve(problem, policy="deterministic", tolerance=1e-2)
    assert tosses_no_coin(solution)
    assert (solution.value, solution.details.markov_bound) == pytest.approx((1, 1), rel=1e-2)
    assert solution.bound < 0.98


def test_a_frontier_and_a_sweep_are_of_tables_without_coins():
    problem, limits = either(2.5, horizon=4), [0.5, 2.5]
    curve = rm.frontier(problem, values=limits, policy="deterministic", method=QUICK)
    assert curve.to_frame()["value"].tolist() == pytest.approx([4, 2])
    swept = rm.sweep(problem, {"constraint.0.limit": limits}, policy="deterministic", method=QUICK)
    assert swept["value"].tolist() == pytest.approx([4, 2])


@pytest.mark.parametrize("method", ["column-generation", "dual-lp", "augmented-lp", "grc", "bilinear"])
def test_a_method_that_mixes_is_refused(method):
    with pytest.raises(rm.Error, match=r"may toss a coin.*Use 'markov-search'"):
        rm.solve(either(2.5, horizon=4), policy="deterministic", method=method)


def test_evar_says_when_only_a_coin_meets_the_limits():
    limits = [WEAR.mean() <= 0.9, COST.mean() <= 0.3]
    problem = rm.Problem(EITHER, minimize=COST.evar(tail=0.5), subject_to=limits, horizon=1, initial="s")
    assert "Only a table that tosses a coin" in rm.solve(problem, policy="deterministic", tolerance=0.05).message


def test_the_command_line_takes_the_kind(command, tmp_path):
    (tmp_path / "either.csv").write_text(ROWS)
    criteria = 'minimize = { cost = "cost" }\nconstraint = [{ cost = "wear", at_most = 2.5 }]'
    (tmp_path / "either.toml").write_text(f'model = "either.csv"\nhorizon = 4\ninitial = "s"\n{criteria}')
    status, output, _ = command("solve", tmp_path / "either.toml", "--policy", "deterministic")
    assert status == 0
    assert "the best look-up table without coins, proved" in output
