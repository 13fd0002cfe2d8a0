"""The long run without constraints, against enumeration and known answers."""

import math

import long_run_oracle as oracle
import numpy as np
import pytest
from scipy import sparse
from tiny import model_of, table

import riskmdp as rm

CLOCKS = ["plain", "fixed", "gamma", "instant"]
METHODS = ["policy-iteration", "relative-value-iteration"]
COST = rm.Cost("cost")
TIMED = "state,action,next_state,probability,duration,duration_shape,cost"


def average(model, initial, **goal):
    return rm.Problem(model, horizon="average", initial=initial, **goal)


def optimum(problem, **settings):
    solution = rm.solve(problem, **settings)
    assert solution.status == "optimal", solution
    return solution.value


def check_mean(seed, clock, method="auto"):
    rows = oracle.timed_rows(seed, clock, states=5, outcomes=1 + seed % 3, whole=seed % 5 == 0)
    best = np.min([oracle.mean_gains(rows, policy) for policy in oracle.policies(rows)], axis=0)
    problem = average(model_of(rows), "s0", minimize=COST.mean())
    solution = rm.solve(problem, method=method)
    earned = oracle.mean_gains(rows, oracle.table_of(solution.policy, rows))
    assert solution.status == "optimal"
    assert solution.bound <= best[0] + 1e-9
    assert earned == pytest.approx(best, abs=1e-5)
    assert solution.value == pytest.approx(earned[0], abs=1e-8)
    assert rm.evaluate(problem, solution.policy).value == pytest.approx(earned[0], abs=1e-9)


def check_entropic(seed, clock):
    rows = oracle.timed_rows(seed, clock, outcomes=1 + seed % 3, whole=seed % 5 == 0)
    aversion, sense = [0.4, -0.4, 1.1, -0.05][seed // 2 % 4], ["minimize", "maximize"][seed % 7 % 2]
    gains = [oracle.entropic_gain(rows, policy, aversion) for policy in oracle.policies(rows)]
    problem = average(model_of(rows), "s0", **{sense: COST.entropic(aversion=aversion, per_time="wear")})
    solution = rm.solve(problem)
    best = pytest.approx(min(gains) if sense == "minimize" else max(gains), abs=1e-7)
    assert solution.status == "optimal"
    assert solution.value == best
    assert solution.bound == best
    assert oracle.entropic_gain(rows, oracle.table_of(solution.policy, rows), aversion) == best
    first = rm.evaluate(problem, next(oracle.policies(rows)))
    assert first.exact
    assert first.value == pytest.approx(gains[0], abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clock", ["plain", "fixed", "instant"])
def test_the_mean_is_the_best_of_all_stationary_policies(clock, method):
    for seed in range(15):
        check_mean(seed, clock, method)


@pytest.mark.parametrize("clock", CLOCKS)
def test_the_entropic_rate_is_the_best_of_all_stationary_policies(clock):
    for seed in range(16):
        check_entropic(seed, clock)


@pytest.mark.parametrize(("seed", "clock"), [(53, "gamma"), (82, "gamma"), (121, "gamma"), (38, "instant")])
def test_the_entropic_bound_closes_beside_classes_of_other_rates(seed, clock):
    check_entropic(seed, clock)


def test_a_rate_past_the_range_of_a_double_is_not_given_a_value():
    model = table("state,action,next_state,rate,cost\n A,go,A,1,1")
    assert optimum(average(model, "A", minimize=COST.entropic(aversion=50))) == pytest.approx(math.expm1(50) / 50)
    solution = rm.solve(average(model, "A", minimize=COST.entropic(aversion=1000)))
    assert (solution.status, solution.value) == ("unknown", None)
    assert "smaller aversion" in solution.message


def test_an_overflow_beside_a_fixed_time_is_not_taken_for_a_rate_of_zero():
    model = table(f"{TIMED}\n A,go,A,0.01,1,inf,0\n A,go,A,0.99,2,1,1e9")
    for goal in ("minimize", "maximize"):
        found = rm.evaluate(average(model, "A", **{goal: COST.entropic(aversion=1e-5)}), {"A": "go"})
        assert not found.exact
        assert found.value > 1e199


@pytest.mark.parametrize("aversion", [5, 150, -5])
def test_instant_steps_beside_random_times(aversion):
    model = table(f"{TIMED}\n A,go,B,1,0,1,1\n B,go,A,1,1,1,1")
    gain = pytest.approx(math.expm1(2 * aversion) / aversion, 1e-8)
    problem = average(model, "A", minimize=COST.entropic(aversion=aversion))
    assert optimum(problem) == gain
    assert rm.evaluate(problem, lambda state: "go").value == gain


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_of_time_changes_nothing(unit):
    rows = oracle.irreducible(1, "fixed")
    scaled = model_of([row | {"duration": unit * row["duration"]} for row in rows])
    for criterion in (COST.mean(), COST.entropic(aversion=0.5)):
        best = optimum(average(model_of(rows), "s0", minimize=criterion))
        problem = average(scaled, "s0", minimize=criterion)
        assert unit * optimum(problem) == pytest.approx(best, 1e-9)
        for policy in oracle.policies(rows):
            report = rm.long_run(problem, policy)
            assert report.discrepancies["improves"].any() == (unit * report.gain > best + 1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("penalty", [1e9, 1e30])
def test_a_huge_penalty_that_is_avoided_costs_no_digits(method, penalty):
    model = table(
        f"""state,action,next_state,probability,cost
        S,toss,X,0.5,5
        S,toss,Y,0.5,5
        S,free,Y,1,0
        S,ruin,Z,1,0
        X,stay,X,1,1
        Y,stay,Y,1,1.2
        Z,stay,Z,1,{penalty}"""
    )
    problem = average(model, "S", minimize=COST.mean())
    assert optimum(problem, method=method) == pytest.approx(1.1, 1e-12)
    found = rm.long_run(problem, lambda state: "free" if state == "S" else "stay").discrepancies
    assert found.query("improves")["action"].tolist() == ["toss"]


@pytest.mark.parametrize("method", METHODS)
def test_a_rare_way_to_a_worse_class_is_noticed(method):
    model = table(
        """state,action,next_state,probability,cost
        S,linger,S,0.999999999999,0
        S,linger,Y,1e-12,0
        S,pay,X,1,9
        X,stay,X,1,1
        Y,stay,Y,1,2"""
    )
    problem = average(model, "S", minimize=COST.mean())
    solution = rm.solve(problem, method=method)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1))
    assert not solution.details.long_run.discrepancies["improves"].any()


@pytest.mark.parametrize("method", METHODS)
def test_a_periodic_chain_settles(method):
    model = table("state,action,next_state,probability,pay\n A,go,B,1,6\n B,go,A,1,2")
    for criterion in (rm.Reward("pay").mean(), rm.Reward("pay").entropic(aversion=2)):
        assert optimum(average(model, "A", maximize=criterion), method=method) == pytest.approx(4)


@pytest.mark.parametrize("method", METHODS)
def test_several_classes_have_their_own_gains(method):
    model = table(
        """state,action,next_state,probability,pay
        S,a,X,1,10
        S,b,X,0.5,0
        S,b,Y,0.5,0
        X,stay,X,1,1
        Y,stay,Y,1,5"""
    )
    solutions = [rm.solve(average(model, state, maximize=rm.Reward("pay").mean()), method=method) for state in "SXY"]
    assert [solution.value for solution in solutions] == pytest.approx([3, 1, 5])
    assert solutions[0].policy.action("S") == "b"
    assert "runs from 1 to 5" in solutions[0].message


def test_a_transient_state_sets_the_gain():
    model = table("state,action,next_state,rate,hourly\n S,go,X,1,3\n X,stay,X,1,0")
    problem = average(model, "S", minimize=rm.Cost(per_time="hourly").entropic(aversion=1))
    assert optimum(problem) == pytest.approx(2)
    assert rm.evaluate(problem, [{"S": "go"}, {"S": "go", "X": "stay"}]).value == pytest.approx(2)


@pytest.mark.parametrize(("aversion", "gain"), [(0, 3), (1e-9, 5), (0.01, 5), (1, 5), (1e6, 5), (-1, 1)])
def test_classes_keep_their_own_clocks(aversion, gain):
    model = table(
        """state,action,next_state,probability,duration,cost
        S,go,A,0.5,1,0
        S,go,B,0.5,1,0
        A,stay,A,1,1,1
        B,stay,B,1,10,50"""
    )
    assert optimum(average(model, "S", minimize=COST.entropic(aversion=aversion))) == pytest.approx(gain)


@pytest.mark.parametrize("clock", ["plain", "gamma"])
def test_the_entropic_rate_tends_to_the_mean(clock):
    model, cost = model_of(oracle.irreducible(1, clock)), rm.Cost("cost", per_time="wear")
    mean = optimum(average(model, "s0", minimize=cost.mean()))
    for aversion in (1e-13, -1e-10):
        assert optimum(average(model, "s0", minimize=cost.entropic(aversion=aversion))) == pytest.approx(mean, 1e-8)


def test_a_large_aversion_gives_the_worst_cycle():
    model = table("state,action,next_state,probability,cost\n A,go,A,0.9,1\n A,go,B,0.1,1000\n B,go,A,1,0")
    problem = average(model, "A", minimize=COST.entropic(aversion=1e4))
    assert optimum(problem) == pytest.approx(500 + math.log(0.1) / 2e4, 1e-10)


@pytest.mark.parametrize("aversion", [0.7, -0.7])
def test_the_total_net_of_the_gain_stays_bounded(aversion):
    rows = oracle.irreducible(3, "fixed")
    gain = optimum(average(model_of(rows), "s0", minimize=COST.entropic(aversion=aversion)))
    net = model_of([row | {"cost": row["cost"] - gain * row["duration"]} for row in rows])
    short, long = (
        optimum(rm.Problem(net, minimize=COST.entropic(aversion=aversion), horizon=horizon, initial="s0"))
        for horizon in (200, 2000)
    )
    assert long == pytest.approx(short, abs=1e-6)


def test_a_cycle_of_no_duration_is_refused_by_its_steps():
    model = table("state,action,next_state,probability,duration,cost\n A,hop,B,1,0,1\n B,back,A,1,0,1\n B,rest,B,1,1,1")
    for criterion in (COST.mean(), COST.entropic(aversion=1)):
        with pytest.raises(rm.ModelError, match="state 'A', action 'hop', to 'B'; state 'B', action 'back'"):
            rm.solve(average(model, "A", minimize=criterion))


def test_an_absorbing_state_earns_nothing_for_ever():
    model = table("state,action,next_state,probability,cost\n A,end,T,1,9\n A,stay,A,1,1")
    for criterion in (COST.mean(), COST.entropic(aversion=1)):
        assert optimum(average(model, "A", minimize=criterion, absorbing="T")) == 0
        assert optimum(average(model, "A", maximize=criterion, absorbing="T")) == pytest.approx(1)


def walk(size, ups, cost):
    """A walk on a line, with one action for each chance of a step up."""
    state = np.arange(size)
    places = np.tile(state, 2), np.append(np.minimum(state + 1, size - 1), np.maximum(state - 1, 0))
    moves = [sparse.csr_array((np.append(up * np.ones(size), 1 - up * np.ones(size)), places)) for up in ups]
    return rm.Model.from_arrays(moves, cost=cost)


def test_slow_mixing_is_solved_and_sweeps_admit_their_limit(monkeypatch):
    problem = average(walk(20_000, [0.5], np.arange(20_000.0)), 0, minimize=COST.mean())
    assert optimum(problem) == pytest.approx(9_999.5, 1e-9)
    monkeypatch.setattr("riskmdp.dp.long_run.relative_values._MOST_SWEEPS", 50)
    solution = rm.solve(problem, method="relative-value-iteration")
    assert solution.status == "feasible"
    assert "limit of sweeps" in solution.message


def test_a_long_queue_keeps_its_digits():
    problem = average(walk(30_000, [0.6, 0.25], np.arange(30_000.0)), 0, minimize=COST.mean())
    assert optimum(problem) == pytest.approx(0.5, 1e-8)


def test_wells_too_deep_to_resolve_are_never_given_a_false_value():
    up = np.where(np.arange(200) < 100, 0.1, 0.9)
    solution = rm.solve(average(walk(200, [up], np.arange(200.0)), 0, minimize=COST.mean()))
    assert solution.bound <= 99.5 + 1e-6
    assert solution.value == pytest.approx(99.5) if solution.exact else solution.value > 99.5


def test_a_sure_but_very_slow_way_to_the_best_class_is_found():
    rows = [(x, "walk", y, p, 0) for x in range(60) for y, p in ((x + 1, 0.1), (max(x - 1, 0), 0.9))]
    rows += [(x, "quit", -1, 1, 0) for x in range(60)] + [(60, "stay", 60, 1, 1), (-1, "stay", -1, 1, 2)]
    model = model_of(
        [dict(zip(("state", "action", "next_state", "probability", "cost"), row, strict=True)) for row in rows]
    )
    assert optimum(average(model, 0, minimize=COST.mean())) == 1


def test_weakly_linked_random_clusters_need_neither_sweeps_nor_factors():
    random, size = np.random.default_rng(0), 2_000
    half = np.arange(size) // (size // 2)
    target = random.integers(size // 2, size=(size, 6)) + (half[:, None] ^ (np.arange(6) == 0)) * (size // 2)
    chance = np.column_stack([np.where(half, 3e-5, 1e-5), np.outer(1 - np.where(half, 3e-5, 1e-5), np.full(5, 0.2))])
    moves = sparse.csr_array((chance.ravel(), (np.repeat(np.arange(size), 6), target.ravel())))
    problem = average(rm.Model.from_arrays([moves], cost=half * 1.0), 0, minimize=COST.mean())
    assert optimum(problem) == pytest.approx(0.25, 1e-8)


def test_a_time_limit_returns_safe_figures():
    solution = rm.solve(average(walk(1_000, [0.5], np.arange(1_000.0)), 0, minimize=COST.mean()), time_limit=0)
    assert (solution.status, solution.exact) == ("feasible", False)
    assert solution.bound < 499.5 < solution.value


def test_measures_without_a_rate_are_refused():
    problem = average(model_of(oracle.irreducible(0, "plain")), "s0", minimize=COST.cvar(tail=0.1))
    for verb in (rm.solve, lambda problem: rm.evaluate(problem, lambda state: "a0")):
        with pytest.raises(rm.UnsupportedError, match="no long-run rate"):
            verb(problem)


@pytest.mark.parametrize("goal", [0, 29, 465, 899])
def test_a_grid_is_solved_by_sweeps_alone_wherever_its_prize_is(goal, monkeypatch):
    side, random = 30, np.random.default_rng(0)
    state, action = np.divmod(np.arange(4 * side**2), 4)
    row, column = np.divmod(state, side)
    moves = [(-1, 0), (1, 0), (0, -1), (0, 1)]
    target = np.stack([np.clip(row + y, 0, side - 1) * side + np.clip(column + x, 0, side - 1) for y, x in moves], 1)
    target[state == goal] = [3, 310, 620, 880]
    chance = np.where(action[:, None] == np.arange(4), 0.85, 0.05)
    moving = sparse.csr_array((chance.ravel(), (np.repeat(np.arange(len(state)), 4), target.ravel())))
    model = rm.Model.from_pairs(state, action, moving, cost=0.01 * random.random(len(state)) - 100 * (state == goal))
    problem = average(model, 0, minimize=COST.mean())
    truth = optimum(problem, method="relative-value-iteration")
    monkeypatch.setattr(sparse.linalg, "splu", lambda *_, **__: pytest.fail("It factorised."))
    assert optimum(problem) == pytest.approx(truth, rel=1e-6)
