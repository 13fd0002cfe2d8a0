"""Infinite horizons with constraints, and with sums of unlike terms."""

import itertools
import math
from dataclasses import replace

import endless
import numpy as np
import pytest
import tiny
from tiny import model_of, random_rows, table

import riskmdp as rm

COST, WEAR = rm.Cost("cost"), rm.Cost("wear")


def problem(rows, limits, objective=None, **settings):
    model = table("state,action,next_state,probability,cost,wear\n" + rows)
    settings = {"initial": "A", "absorbing": [x for x in ("T", "bad") if x in model.states]} | settings
    return rm.Problem(model, minimize=objective or COST.mean(), subject_to=limits, horizon="infinite", **settings)


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_limits_on_means_against_the_occupation_program(discount):
    statuses = set()
    for seed in range(10):
        rows = endless.looping_rows(seed, 0.0, signals=("cost", "wear", "fuel"))
        rows = [row | {"cost": row["cost"] + 0.1} for row in rows]  # so that only a policy that ends is finite
        rows += [{**rows[-1], "state": f"s{x}", "action": "quit", "cost": 12.0, "wear": seed % 3} for x in range(4)]
        limits = {"wear": 0.8, "fuel": 0.7}
        posed = rm.Problem(
            model_of(rows),
            minimize=COST.mean(),
            subject_to=[rm.Cost(name).mean() <= limit for name, limit in limits.items()],
            horizon="infinite",
            discount=discount,
            initial="s0",
            absorbing="end",
        )
        solution, best = rm.solve(posed), endless.occupation_optimum(rows, discount, limits)
        statuses.add(solution.status)
        if best is None:
            assert solution.status == "infeasible" or solution.value == math.inf, seed
            continue
        assert solution.status == "optimal", seed
        assert (solution.value, solution.bound) == pytest.approx((best, best), rel=1e-6), seed
        assert "the same at every stage" in solution.policy.describe()
        looser = endless.occupation_optimum(rows, discount, limits | {"wear": 0.8001})
        assert solution.constraints[0].price == pytest.approx((looser - best) / 1e-4, abs=1e-3, rel=1e-3), seed
    assert statuses >= {"optimal", "infeasible"}


@pytest.mark.parametrize(("budget", "expected"), [(1, None), (2, -2), (3, -4)])
def test_feasibility_is_judged_rightly(budget, expected):
    solution = rm.solve(problem("A,a,T,1,-10,6\nA,b,T,1,-2,2", WEAR.mean() <= budget))
    assert solution.status == ("infeasible" if expected is None else "optimal")
    assert solution.value == pytest.approx(expected)
    assert solution.constraints[0].value == pytest.approx(max(budget, 2))


@pytest.mark.parametrize("policy", ["markov", "history"])
@pytest.mark.parametrize("aversion", [0, 1])
def test_a_limit_is_not_tightened_to_be_safe(aversion, policy):
    posed = problem("A,safe,A,1,1,0\nA,cheap,A,1,0,1", WEAR.entropic(aversion=aversion) <= 0, discount=0.9)
    solution = rm.solve(posed, policy=policy)
    assert (solution.status, solution.constraints[0].value) == ("optimal", 0)
    assert solution.value == pytest.approx(10, rel=1e-6)


def test_idling_for_ever_mixes_with_going_on():
    solution = rm.solve(problem("A,wait,A,1,0,0\nA,go,A,0.5,-2,1\nA,go,T,0.5,-2,1", WEAR.mean() <= 0.5))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(-1))
    assert "idle for ever" in solution.message


def test_a_loop_that_is_free_but_wears_is_no_end():
    solution = rm.solve(problem("A,a_wait,A,1,0,1\nA,go,T,1,5,0", WEAR.mean() <= 10))
    assert (solution.status, solution.value, solution.bound) == ("optimal", 5, pytest.approx(5, rel=1e-13))


def test_limits_that_only_an_endless_run_meets():
    solution = rm.solve(problem("A,wait,A,1,1,0\nA,go,T,1,1,1", WEAR.mean() <= 0.5))
    assert (solution.status, solution.value) == ("unbounded", math.inf)
    assert rm.solve(problem("A,wait,A,1,1,1", WEAR.mean() <= 9)).status == "infeasible"


def test_a_loop_that_gains_without_end():
    rows = "A,loop,A,1,-1,{}\nA,go,T,1,0,0"
    assert rm.solve(problem(rows.format(0), WEAR.mean() <= 3)).value == -math.inf
    rationed = rm.solve(problem(rows.format(2), WEAR.mean() <= 3))
    assert rationed.status == "optimal"
    assert (rationed.value, rationed.constraints[0].price) == pytest.approx((-1.5, -0.5))
    with pytest.raises(rm.UnsupportedError, match="cannot be weighed"):
        rm.solve(problem(rows.format(1), WEAR.entropic(aversion=0.1) <= 3))
    with pytest.raises(rm.UnsupportedError, match="ever more rarely"):
        rm.solve(problem("A,go,T,1,0,0\nA,turn,B,1,5,0\nB,loop,B,1,-1,1\nB,go,T,1,0,0", WEAR.mean() <= 3))


def test_the_most_gain_in_a_given_time_against_the_occupation_program():
    statuses = []
    for seed in range(30):
        rows = [row | {"cost": -row["cost"], "wear": 1.0} for row in endless.looping_rows(seed, 0)]
        goal = {"minimize": COST.mean(), "subject_to": WEAR.mean() <= 4}
        try:
            solution = rm.solve(rm.Problem(model_of(rows), horizon="infinite", initial="s0", absorbing="end", **goal))
        except rm.UnsupportedError:  # the best loop is a detour
            continue
        statuses.append(solution.status)
        if solution.status != "infeasible":  # the oracle also counts loops that the start cannot reach
            assert solution.value >= endless.occupation_optimum(rows, 1, {"wear": 4}) - 1e-9
            assert solution.bound == pytest.approx(solution.value, abs=1e-6)
            statuses += ["equal"] * (solution.value <= endless.occupation_optimum(rows, 1, {"wear": 4}) + 1e-7)
    assert set(statuses) == {"optimal", "infeasible", "equal"}
    assert statuses.count("equal") >= 15


CROSSING = "A,fast,T,0.8,1,0\nA,fast,bad,0.2,1,0\nA,slow,A,0.5,2,0\nA,slow,T,0.5,2,0"


def test_a_chance_of_a_final_state_is_solved_as_a_mean():
    solution = rm.solve(problem(CROSSING, rm.Visit(["bad"]) <= 0.05))
    assert (solution.status, solution.method) == ("optimal", "column-generation")
    assert (solution.value, solution.constraints[0].price) == pytest.approx((3.25, -15))
    assert rm.solve(problem(CROSSING, [], COST.mean() + 10 * rm.Visit(["bad"]))).value == pytest.approx(3)


@pytest.mark.parametrize("policy", ["markov", "history"])
@pytest.mark.parametrize(
    ("objective", "limited", "discount"),
    [
        (COST.mean(), rm.Visit(["s1"]), 1),
        (COST.entropic(aversion=0.05), WEAR.mean(), 1),
        (COST.entropic(aversion=0.5), WEAR.entropic(aversion=0.5), 0.7),
        (COST.mean(), WEAR.mean(discount=0.5), 0.8),
    ],
    ids=["visit", "entropic until absorbed", "discounted entropic", "two discounts"],
)
def test_against_a_long_finite_horizon(objective, limited, discount, policy):
    rows = [row | {"probability": 0.6 * row["probability"]} for row in random_rows(11, states=3)]
    rows += [row | {"next_state": "end", "probability": row["probability"] * 2 / 3} for row in rows]
    settings = {"discount": discount, "initial": "s0", "absorbing": "end"}
    free = rm.Problem(model_of(rows), minimize=objective, subject_to=limited <= 0, horizon=70, **settings)
    alone = [replace(free, minimize=each, subject_to=()) for each in (objective, limited)]
    levels = [rm.evaluate(free, rm.solve(each).policy).constraints[0].value for each in alone]
    assert levels[1] < 0.99 * levels[0]
    long = replace(free, subject_to=limited <= sum(levels) / 2)
    best = rm.solve(long, policy="history", tolerance=1e-6).value
    solution = rm.solve(replace(long, horizon="infinite"), policy=policy)
    assert solution.exact
    assert best * (1 - 1e-4) <= solution.bound <= best * (1 + 1e-6) <= solution.value * (1 + 2e-6)
    assert solution.status == "optimal" or (policy == "markov" and solution.gap < 0.1)
    assert rm.evaluate(long, solution.policy).value == pytest.approx(solution.value, rel=1e-7)


DETOUR = "A,wait,A,1,0,0\nA,go,W,0.5,0,0\nA,go,M,0.5,0,0\nW,on,M,1,0,0\nM,risky,X,1,-3,0\nM,safe,T,1,-1,0\nX,on,T,1,0,0"


@pytest.mark.parametrize("policy", ["markov", "history"])
def test_waiting_for_nothing_does_not_hide_a_visit(policy):
    """Only a run that has been to W takes the risk. A table can tell so by the stage."""
    solution = rm.solve(problem(DETOUR, rm.Visit(["W", "X"]) <= 0.5), policy=policy)
    assert solution.status == "optimal"
    assert (solution.value, solution.bound) == pytest.approx((-2, -2))


def test_means_from_different_starts_need_memory(tmp_path):
    rows = "A,on,M,1,0,0\nW,on,M,1,0,0\nM,wait,M,1,0,0\nM,a,T,1,-1,1\nM,b,T,1,0,0"
    posed = problem(rows, WEAR.mean(initial={"W": 0.75, "A": 0.25}) <= 0.1)
    solution = rm.solve(posed, policy="history")
    assert (solution.status, solution.value) == ("optimal", pytest.approx(-0.4))
    assert solution.constraints[0].price == pytest.approx(-4)
    solution.save(tmp_path)
    assert rm.evaluate(posed, tmp_path).value == pytest.approx(-0.4)


@pytest.mark.parametrize("policy", ["markov", "history"])
def test_no_slack_is_spent_on_a_chance_of_an_infinite_total(policy):
    rows = "A,a,T,1,1,0\nA,b,trap,1,0,0\ntrap,stay,trap,1,0,1"
    solution = rm.solve(problem(rows, WEAR.mean() <= 50, COST.entropic(aversion=1)), policy=policy)
    assert (solution.status, solution.value) == ("optimal", 1)


@pytest.mark.parametrize("policy", ["markov", "history"])
def test_infinite_entropic_totals_under_limits(policy):
    averse = COST.entropic(aversion=1)
    solution = rm.solve(problem("A,a,A,0.5,1,0\nA,a,T,0.5,1,0", WEAR.mean() <= 1, averse), policy=policy)
    assert (solution.status, solution.value, solution.bound) == ("unbounded", math.inf, math.inf)
    solution = rm.solve(problem("A,a,A,0.5,1,0\nA,a,T,0.5,1,0", averse <= 1e6, WEAR.mean()), policy=policy)
    assert solution.status == "infeasible"
    rows = "A,a,B,1,0,0\nA,b,T,1,1,1\nB,a,B,0.5,1,0\nB,a,T,0.5,1,0"
    assert rm.solve(problem(rows, WEAR.mean() <= 0.5, averse), policy=policy).status == "unbounded"


def test_a_time_limit_does_not_hide_a_loop_that_gains():
    posed = problem("A,go,T,1,0,0\nA,loop,A,1,-1,0", WEAR.entropic(aversion=1) <= 3)
    assert rm.solve(posed, policy="history", time_limit=0).value == -math.inf


def test_terms_that_cancel_in_a_sum_still_get_their_own_discount():
    rows = "A,a,A,0.9,1,0\nA,a,T,0.1,1,0\nA,b,A,0.9,0,1\nA,b,T,0.1,0,1"
    fast = COST.mean(discount=0.5)
    solution = rm.solve(problem(rows, [fast <= 1, fast >= 1, rm.Visit(["T"]) <= 1], WEAR.mean(discount=0.9)))
    assert (solution.status, solution.constraints[0].value) == ("optimal", pytest.approx(1))


def test_a_price_at_which_reward_and_visit_cancel():
    """Every way across the slippery grid is through the mud, so at the final price each value is 1 − 1."""
    side, moves, rows = 4, [(0, 1), (1, 0), (0, -1), (-1, 0)], []
    for cell, action, (turn, chance) in itertools.product(range(side**2), range(4), [(0, 0.9), (1, 0.05), (-1, 0.05)]):
        row, column = np.clip(np.add(divmod(cell, side), moves[(action + turn) % 4]), 0, side - 1)
        rows.append(f"{cell},{action},{row * side + column},{chance},{-int(row == column == side - 1)},0")
    limit = rm.Visit(range(side, 2 * side)) <= 0.3
    solution = rm.solve(problem("\n".join(rows), limit, initial=0, absorbing=side**2 - 1), policy="history")
    assert (solution.status, solution.value) == ("optimal", pytest.approx(-0.3))


@pytest.mark.parametrize("discount", [0.7, 1])
def test_visits_with_stages_and_terminal_values_match_a_long_horizon(discount):
    rows = [row | {"probability": 0.4 * row["probability"]} for row in random_rows(11, states=3)]
    rows += [row | {"next_state": "end", "probability": row["probability"] * 1.5} for row in rows]
    rows = [row | {"stage": None} for row in rows] + [row | {"stage": 1, "cost": -row["cost"]} for row in rows]
    long = rm.Problem(
        model_of(rows),
        minimize=rm.Cost("cost", terminal={"end": 2}).mean() - rm.Visit(["s2"], initial="s1"),
        subject_to=rm.Visit(["s1"]) <= 0.2,
        horizon=30,
        discount=discount,
        initial="s0",
        absorbing="end",
    )
    best, solution = (
        rm.solve(each, policy="history", tolerance=1e-8) for each in (long, replace(long, horizon="infinite"))
    )
    assert (solution.status, solution.method) == ("optimal", "column-generation")
    assert solution.constraints[0].price < 0
    assert (solution.value, solution.bound) == pytest.approx((best.value,) * 2, rel=1e-7)


def test_a_table_may_need_a_tail_that_never_ends():
    rows = "A,end,T,1,0,0\nA,round,B,1,0,0\nB,back,A,1,0,0"
    solution = rm.solve(problem(rows, rm.Visit(["B"]) <= 0.25, rm.Visit(["T"])))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(0.75, rel=1e-4))


@pytest.mark.parametrize("method", [rm.methods.FrontierRecursion(work=1e8), rm.methods.RunningWeights(work=1e6)])
def test_a_method_with_settings_serves_an_infinite_horizon(method):
    limited = WEAR.entropic(aversion=0.1) <= 0
    solution = rm.solve(
        problem("A,safe,A,1,1,0\nA,cheap,A,1,0,1", limited, discount=0.5), policy="history", method=method
    )
    assert (solution.method, solution.value) == (method.name, pytest.approx(2))


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_large_model_has_the_optimum_of_one_of_its_like_states(offset):
    """With the offset, the price of the limit dwarfs the objective, which must then be evaluated on its own."""
    rows = [
        {"state": state, "action": action, "next_state": (state + 1) % 700, "probability": 1, "cost": cost}
        | {"wear": wear + offset}
        for state in range(700)
        for action, cost, wear in (("dear", 10, 1), ("fair", 5, 1.4), ("cheap", 2, 2))
    ]
    settings = {"horizon": "infinite", "discount": 0.5, "initial": 0}
    limit = WEAR.mean() <= 2 * (offset + 1.7)
    solution = rm.solve(rm.Problem(tiny.model_of(rows), minimize=COST.mean(), subject_to=limit, **settings))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(7, rel=1e-6))
