"""Tail measures alone, against every policy of a tiny model."""

import math

import lotteries
import numpy as np
import pytest
import tiny
from hypothesis import given, settings
from hypothesis import strategies as st

import riskmdp as rm
from riskmdp.solvers.blends.method import Budget

COST = rm.Cost("cost")
TERMINAL = {"s1": -1, "s2": 3}


def problem_of(rows, measure, tail, reward=False, terminal=None, **setting):
    """With `reward`, the mirror image: the same problem, in the other sign."""
    side = -1 if reward else 1
    model = tiny.model_of([row | {"cost": side * row["cost"]} for row in rows])
    signal = (rm.Reward if reward else rm.Cost)("cost", terminal={x: side * v for x, v in (terminal or {}).items()})
    sense = {"maximize" if reward else "minimize": getattr(signal, measure)(tail=tail)}
    return rm.Problem(model, **sense, **{"initial": "s0"} | setting)


@pytest.mark.parametrize("measure", ["var", "cvar", "evar"])
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([1, 0.7]), st.sampled_from([0.05, 0.4]), st.booleans(), st.booleans())
def test_the_optimum_is_the_best_over_histories(measure, seed, discount, tail, reward, whole):
    rows, side, absorbing = tiny.random_rows(seed, whole=whole, low=-1), -1 if reward else 1, ["s2"] * (seed % 2)
    every = lotteries.of_every_policy(rows, "s0", 3, discount, TERMINAL, absorbing)
    best = min(lotteries.MEASURES[measure](lottery, tail) for lottery in every)
    problem = problem_of(rows, measure, tail, reward, TERMINAL, horizon=3, discount=discount, absorbing=absorbing)
    solution = rm.solve(problem)
    assert (solution.status, solution.exact) == ("optimal", True)
    assert side * solution.bound - 1e-9 <= best <= side * solution.value + 1e-9
    assert rm.evaluate(problem, solution.policy).value == pytest.approx(solution.value, abs=1e-9)
    if whole and measure != "evar":
        assert solution.gap < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_optima_are_ordered_and_shift_with_a_constant(seed):
    rows, values = tiny.random_rows(seed, whole=True), []
    for measure in ("var", "cvar", "evar"):
        values.append(rm.solve(problem_of(rows, measure, 0.2, horizon=6), tolerance=1e-8).value)
        shifted = problem_of([row | {"cost": row["cost"] + math.pi} for row in rows], measure, 0.2, horizon=6)
        assert rm.solve(shifted, tolerance=1e-8).value == pytest.approx(values[-1] + 6 * math.pi, rel=2e-8)
    mean = rm.solve(rm.Problem(tiny.model_of(rows), minimize=COST.mean(), horizon=6, initial="s0")).value
    worst = rm.solve(problem_of(rows, "nested_cvar", 1e-12, horizon=6)).value
    assert np.diff([max(mean, values[0]), *values[1:], worst]).min() > -1e-7


def test_evar_gives_its_aversion_which_is_infinite_for_the_worst_case():
    rows = tiny.random_rows(3)
    solution = rm.solve(problem_of(rows, "evar", 0.3, horizon=20), tolerance=1e-9)
    aversion = solution.details.aversion
    entropic = rm.Problem(tiny.model_of(rows), minimize=COST.entropic(aversion=aversion), horizon=20, initial="s0")
    assert rm.solve(entropic).value - math.log(0.3) / aversion == pytest.approx(solution.value, rel=1e-8)
    coin = tiny.table("state,action,next_state,probability,cost\ns,a,s,0.5,0\ns,a,s,0.5,4\ns,b,s,1,4.01")
    solution = rm.solve(rm.Problem(coin, minimize=COST.evar(tail=0.1), horizon=1, initial="s"))
    assert (solution.status, solution.value, solution.details.aversion) == ("optimal", 4, math.inf)


@pytest.mark.parametrize("measure", ["var", "cvar", "evar", "nested_cvar"])
def test_a_discounted_horizon_without_end_is_the_limit_of_long_ones(measure):
    rows, quick = tiny.random_rows(5), {"tolerance": 3e-3}
    endless = rm.solve(problem_of(rows, measure, 0.2, horizon="infinite", discount=0.5), **quick)
    long = rm.solve(problem_of(rows, measure, 0.2, horizon=40, discount=0.5), **quick)
    assert endless.status == long.status == "optimal"
    assert max(endless.bound, long.bound) <= min(endless.value, long.value) + 1e-9


def test_evar_until_absorbed():
    """Trying costs 1 and ends half of the time, so a high aversion finds it infinitely bad."""
    lottery = [(0.5**tries, tries) for tries in range(1, 900)]
    for price, tail in [(30, 0.3), (5, 0.05)]:
        rows = f"state,action,next_state,probability,cost\ns,try,s,.5,1\ns,try,end,.5,1\ns,pay,end,1,{price}"
        setting = {"horizon": "infinite", "initial": "s", "absorbing": "end"}
        solution = rm.solve(rm.Problem(tiny.table(rows), minimize=COST.evar(tail=tail), **setting))
        assert solution.status == "optimal"
        best = min(price, lotteries.evar(lottery, tail))
        assert solution.bound - 1e-9 <= best == pytest.approx(solution.value, rel=1e-7)


def test_evar_until_absorbed_where_idling_is_free():
    """Waiting and walking earn nothing. A run that is sure to be worth 0 is no reason for a loose bound."""
    rows = "state,action,next_state,probability,gain\ns,wait,s,1,0\ns,walk,t,1,0\nt,walk,s,1,0\n"
    model = tiny.table(rows + "t,bet,end,.9,10\nt,bet,end,.1,-1")
    setting = {"horizon": "infinite", "initial": "s", "absorbing": "end"}
    solution = rm.solve(rm.Problem(model, maximize=rm.Reward("gain").evar(tail=0.4), **setting), tolerance=1e-7)
    assert solution.status == "optimal"
    assert solution.bound + 1e-9 >= -lotteries.evar([(0.9, -10), (0.1, 1)], 0.4) == pytest.approx(solution.value)


@pytest.mark.parametrize("seed", range(4))
def test_nested_cvar_follows_its_own_recursion(seed):
    rows = tiny.random_rows(seed, outcomes=9)

    def worth(state, stage):
        if stage == 2:
            return TERMINAL.get(state, 0)
        return min(
            lotteries.cvar([(o["probability"], o["cost"] + 0.9 * worth(o["next_state"], stage + 1)) for o in each], 0.3)
            for each in tiny.choices(rows, state, stage).values()
        )

    setting = {"horizon": 2, "discount": 0.9, "initial": {"s0": 0.8, "s1": 0.2}}
    solution = rm.solve(problem_of(rows, "nested_cvar", 0.3, True, TERMINAL, **setting))
    assert solution.status == "optimal"
    assert -solution.value == pytest.approx(lotteries.cvar([(0.8, worth("s0", 0)), (0.2, worth("s1", 0))], 0.3))
    assert -solution.details.values.value("s1", 1) == pytest.approx(worth("s1", 1))


@pytest.mark.parametrize("measure", ["var", "cvar"])
@pytest.mark.parametrize("seed", range(3))
def test_a_look_up_table_stands_beside_the_same_bound(measure, seed):
    rows = tiny.random_rows(seed, whole=True)
    problem = problem_of(rows, measure, 0.3, horizon=4)
    table = rm.solve(problem, policy="markov")
    paths = tiny.paths(rows, {"s0": 1}, 4, table.policy.probabilities)
    lottery = [(p, tiny.total(taken, last, "cost")) for p, taken, last in paths]
    assert table.value == pytest.approx(lotteries.MEASURES[measure](lottery, 0.3))
    assert table.bound == pytest.approx(rm.solve(problem).bound)
    assert table.value <= rm.evaluate(problem, rm.solve(problem_of(rows, "evar", 0.3, horizon=4)).policy).value + 1e-9


@pytest.mark.parametrize("whole", [True, False])
def test_a_saved_budget_policy_earns_its_cvar_on_sampled_paths(whole, tmp_path):
    rows, random = tiny.random_rows(11, actions=3, whole=whole), np.random.default_rng(0)
    solution = rm.solve(problem_of(rows, "cvar", 0.25, horizon=5), tolerance=1e-3)
    solution.save(tmp_path)
    policy, level = rm.load_policy(tmp_path), solution.details.threshold
    totals = np.array([tiny.total(*tiny.run(policy, rows, "s0", 5, random), "cost") for _ in range(1500)])
    samples = level + np.maximum(totals - level, 0) / 0.25
    assert samples.mean() == pytest.approx(solution.value, abs=4 * samples.std() / len(samples) ** 0.5)


@pytest.mark.parametrize("cells", [1, 20_000])
@pytest.mark.parametrize("measure", ["var", "cvar"])
def test_a_grid_past_the_size_limit_ends_with_true_bounds_and_says_so(measure, cells):
    problem = problem_of(tiny.random_rows(3), measure, 0.2, horizon=9)
    small, large = rm.solve(problem, method=Budget(cells=cells), tolerance=1e-9), rm.solve(problem, tolerance=1e-3)
    assert small.status == "feasible"
    assert "size limit" in small.message
    assert max(small.bound, large.bound) <= min(small.value, large.value)


@pytest.mark.parametrize("measure", ["var", "cvar"])
@pytest.mark.parametrize("penalty", [1e6, 1e10, 1e15])
def test_a_huge_penalty_does_not_hide_the_small_steps(measure, penalty):
    outcomes = [("a", 0.5, 1.1), ("a", 0.5, 2.3), ("b", 0.7, 0), ("b", 0.3, penalty)]
    rows = [{"state": "s0", "action": a, "next_state": "s0", "probability": p, "cost": z} for a, p, z in outcomes]
    best = min(lotteries.MEASURES[measure](each, 0.2) for each in lotteries.of_every_policy(rows, "s0", 3))
    solution = rm.solve(problem_of(rows, measure, 0.2, horizon=3))
    assert solution.bound - 1e-9 <= best <= solution.value + 1e-9
    assert solution.status == "optimal" or penalty > 1e10


def test_what_is_not_covered_is_refused_with_a_reason():
    rows = tiny.random_rows(0)
    with pytest.raises(rm.Error, match="every term must have the same start"):
        rm.solve(problem_of(rows, "cvar", 0.1, horizon=2, subject_to=COST.var(tail=0.1, initial="s1") <= 3))
