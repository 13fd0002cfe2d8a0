import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import tiny
from scipy import optimize, stats

import riskmdp as rm
from riskmdp.simulation.simulating import simulate

COST = rm.Cost("cost")
ROWS = tiny.random_rows(3, states=4, outcomes=3)
MODEL = tiny.model_of(ROWS)
FIRST, START = ROWS[0]["action"], ROWS[0]["state"]
STATES = list(dict.fromkeys(row["state"] for row in ROWS))
LOOP = "state,action,next_state,probability,cost"


def evenly(state, stage=0):
    actions = tiny.choices(ROWS, state, stage)
    return dict.fromkeys(actions, 1 / len(actions))


def covers(estimate, value):
    return estimate.low - 1e-9 <= value <= estimate.high + 1e-9


def coverage(problem, policy, values, repeats=200, **settings):
    """For the objective and each constraint, the share of 90% intervals that hold its value."""
    results = (simulate(problem, policy, seed=seed, level=0.9, **settings) for seed in range(repeats))
    return np.mean([[*map(covers, (each.objective, *each.constraints), values)] for each in results], axis=0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_intervals_cover_as_often_as_they_claim():
    found = tiny.paths(ROWS, {START: 1.0}, 4, evenly)
    lottery = sorted((tiny.total(taken, last, "cost", 0.9), chance) for chance, taken, last in found)
    cost, chance = np.array(lottery).T
    pairs, var = list(zip(chance, cost, strict=True)), cost[np.argmax(np.cumsum(chance) >= 0.8)]

    def entropic(aversion):
        return math.log(chance @ np.exp(aversion * cost)) / aversion

    evar = optimize.minimize_scalar(lambda a: entropic(a) - math.log(0.4) / a, bounds=(0.01, 9), method="bounded")
    truth = [
        (COST.mean(), chance @ cost),
        (COST.entropic(aversion=0.3), tiny.entropic(pairs, 0.3)),
        (rm.Reward("cost").entropic(aversion=0.3), tiny.entropic(pairs, -0.3)),
        (COST.exponential(coefficient=0.1) - COST.mean(), chance @ (np.exp(0.1 * cost) - cost)),
        (COST.cvar(tail=0.2), var + chance @ np.maximum(cost - var, 0) / 0.2),
        (COST.evar(tail=0.4), evar.fun),
        (rm.Product("wear"), sum(p * math.prod(row["wear"] for row in taken) for p, taken, _ in found)),
        (rm.Visit([STATES[2]]), sum(p for p, taken, _ in found if any(x["next_state"] == STATES[2] for x in taken))),
        (COST.var(tail=0.2), var),
    ]
    limits = [criterion <= 0 for criterion, _ in truth[1:]]
    problem = rm.Problem(MODEL, minimize=truth[0][0], subject_to=limits, horizon=4, discount=0.9, initial=START)
    policy = rm.evaluation.scoring.as_policy(problem, lambda state: evenly(state))
    shares = coverage(problem, policy, [value for _, value in truth], runs=1000)
    assert (shares > 0.83).all(), shares
    assert (shares[:-1] < 0.97).all(), shares  # VaR's interval is cautious where the total has atoms


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_long_run_intervals_cover_with_random_holding_times():
    model = tiny.table("""state,action,next_state,probability,cost,upkeep,duration,duration_shape
        a,go,b,1,1,0.5,2,0.6
        b,go,a,0.5,3,0,1,4
        b,go,b,0.5,0,1,0.5,1""")
    cost = rm.Cost("cost", per_time="upkeep")
    chances = stats.gamma.cdf(1 / 1.5, 0.6, scale=2 / 0.6) + stats.gamma.cdf(1.5, 4, scale=1 / 4)

    def radius(gain, k=0.2):
        moments = [
            (1 - k * (rate - gain) * mean / n) ** -n for rate, mean, n in [(0.5, 2, 0.6), (0, 1, 4), (1, 0.5, 1)]
        ]
        matrix = [[0, math.exp(k) * moments[0]], [0.5 * math.exp(3 * k) * moments[1], 0.5 * moments[2]]]
        return max(abs(np.linalg.eigvals(matrix))) - 1

    limits = [cost.downside(target=2, per="time") <= 0, cost.entropic(aversion=0.2) <= 0]
    problem = rm.Problem(model, minimize=cost.mean(), subject_to=limits, horizon="average", initial="a")
    values = [5.5 / 3.5, chances / 3.5, optimize.brentq(radius, 1, 5)]
    shares = coverage(problem, {"a": "go"}, values, repeats=100, runs=12, steps=500)
    assert ((shares > 0.8) & (shares < 0.98)).all(), shares


@pytest.mark.parametrize("aversion", [1.5, -1.5, 1e-12])
def test_a_long_run_entropic_interval_covers_at_a_strong_aversion(aversion):
    problem = rm.Problem(MODEL, minimize=COST.entropic(aversion=aversion), horizon="average", initial=START)
    policy = {state: evenly(state) for state in STATES}
    (share,) = coverage(problem, policy, [rm.evaluate(problem, policy).value], repeats=40, runs=12, steps=1000)
    assert share >= 0.75


def test_each_recurrent_class_has_its_own_clock():
    model = tiny.table(f"{LOOP},duration\ns,go,x,0.5,0,1\ns,go,y,0.5,0,1\nx,go,x,1,1,1\ny,go,y,1,50,10")
    worst = COST.entropic(aversion=0.1) <= 9
    problem = rm.Problem(model, minimize=COST.mean(), subject_to=[worst], horizon="average", initial="s")
    result = simulate(problem, {"s": "go"}, steps=100, runs=1000)
    assert covers(result.objective, 3)
    assert result.objective.high - result.objective.low < 0.3
    assert result.constraints[0].value == pytest.approx(5)


def test_a_periodic_chain_is_met_in_every_phase():
    model = tiny.table(f"{LOOP}\na,go,b,1,6\nb,go,a,1,2")
    problem = rm.Problem(model, minimize=COST.mean(), horizon="average", initial="a")
    assert covers(simulate(problem, {"a": "go"}, steps=201).objective, 4)


def test_infinite_totals_end_by_absorption_idling_or_discount():
    model = tiny.table(f"{LOOP}\ns,go,s,0.5,3\ns,go,end,0.25,3\ns,go,idle,0.25,3\nidle,go,idle,1,0")
    cost = rm.Cost("cost", terminal={"end": 10})
    limits = [rm.Visit(["idle"]) <= 1, cost.mean(discount=0.5) <= 9, COST.mean(initial="idle") <= 9]
    problem = rm.Problem(
        model, minimize=cost.mean(), subject_to=limits, horizon="infinite", initial="s", absorbing="end"
    )
    result = simulate(problem, {"s": "go"}, level=0.999)
    assert all(map(covers, (result.objective, *result.constraints), [11, 0.5, 4.25 / 0.75, 0]))
    assert not result.warnings


def test_a_terminal_value_is_paid_once():
    model = tiny.table(f"{LOOP}\ns,go,t,1,1\nt,go,end,1,1")
    for horizon, value in [(1, 1), (2, 1.5 + 2), (5, 1.5 + 2)]:
        objective = COST.mean(terminal={"end": 8})
        problem = rm.Problem(model, minimize=objective, horizon=horizon, discount=0.5, initial="s", absorbing="end")
        result = simulate(problem, [{"s": "go"}] * 4, runs=3, paths=True)
        assert result.objective.value == value
        assert len(result.paths) == 3 * min(horizon, 2)


@pytest.mark.parametrize(
    ("criterion", "horizon", "settings", "words"),
    [
        (COST.entropic(aversion=50), 9, {}, "rests on about"),
        (COST.cvar(tail=0.001), 9, {}, "rests on about"),
        (COST.evar(tail=0.001), 9, {}, "rests on about"),
        (COST.var(tail=0.001), 9, {}, "rests on about"),
        (COST.nested_cvar(tail=0.1), 9, {}, "cannot be estimated"),
        (COST.mean(), "infinite", {"steps": 50, "runs": 9}, "9 runs had not ended"),
    ],
)
def test_doubts_are_raised(criterion, horizon, settings, words):
    problem = rm.Problem(MODEL, minimize=criterion, horizon=horizon, initial=START)
    with pytest.warns(UserWarning, match=words):
        assert words in str(simulate(problem, lambda state: evenly(state), **settings))


@pytest.mark.parametrize("back", ["b,go,b,1,0", "b,go,b,0.99999,0\nb,go,a,0.00001,0"])
def test_runs_that_have_not_settled_are_reported(back):
    model = tiny.table(f"{LOOP}\na,go,a,0.999,1\na,go,b,0.001,1\n{back}")
    with pytest.warns(UserWarning, match="not settled"):
        simulate(rm.Problem(model, minimize=COST.mean(), horizon="average", initial="a"), {"a": "go"}, steps=1000)


def test_a_heavy_tail_is_reported_though_many_runs_share_the_mean():
    # exp(aversion × total) has the mean 2.6 and no variance.
    model = tiny.table(f"{LOOP}\ns,go,s,0.5,1\ns,go,end,0.5,0")
    problem = rm.Problem(model, minimize=COST.entropic(aversion=0.48), horizon="infinite", initial="s", absorbing="end")
    with pytest.warns(UserWarning, match="rests on about"):
        simulate(problem, {"s": "go"}, runs=100_000)


def test_paths_add_up_to_the_totals():
    problem = rm.Problem(MODEL, minimize=COST.mean(), horizon=300, initial=START)
    result = simulate(problem, lambda state: evenly(state), runs=5, paths=True)
    np.testing.assert_allclose(result.paths.groupby("run")["cost"].sum(), result.totals["mean cost"])
    for _, path in result.paths.groupby("run"):
        assert path["stage"].tolist() == list(range(300))
        assert path["state"].tolist() == [START, *path["next_state"][:-1]]
    assert len(result.paths.merge(pd.DataFrame(ROWS))) == 1500


def test_common_random_numbers_sharpen_a_comparison():
    model = tiny.table(f"{LOOP}\ns,a,s,0.5,0\ns,a,s,0.5,10\ns,b,s,0.49,0\ns,b,s,0.51,10")
    problem = rm.Problem(model, minimize=COST.mean(), subject_to=[COST.var(tail=0.3) <= 0], horizon=9, initial="s")
    result = simulate(problem, {"s": "a"}, versus={"s": "b"})
    assert covers(result.differences[0], -0.9)
    assert result.differences[0].high - result.differences[0].low < (result.objective.high - result.objective.low) / 4
    assert covers(result.differences[1], 0)


@pytest.mark.parametrize(("horizon", "discount"), [(700, 0.999), ("infinite", 0.99), ("average", 1)])
def test_the_split_of_the_work_changes_nothing(horizon, discount):
    problem = rm.Problem(
        MODEL, minimize=COST.entropic(aversion=0.01), horizon=horizon, discount=discount, initial=START
    )
    settings = {"runs": 50, "paths": True, "seed": 4} | ({"steps": 600} if horizon == "average" else {})
    alone = simulate(problem, lambda state: evenly(state), **settings)
    with ThreadPoolExecutor(2) as executor:
        split = simulate(problem, lambda state: evenly(state), executor=executor, **settings)
    assert split.objective == alone.objective
    pd.testing.assert_frame_equal(split.paths, alone.paths, check_exact=True)
    assert simulate(problem, lambda state: evenly(state), **settings | {"seed": 5}).objective != alone.objective


@pytest.mark.parametrize("settings", [{"runs": 1}, {"seed": -1}, {"level": 95}, {"steps": 9}, {"executor": 4}])
def test_bad_settings_are_named(settings):
    with pytest.raises(rm.ProblemError, match=next(iter(settings))):
        simulate(rm.Problem(MODEL, minimize=COST.mean(), horizon=2), lambda state: evenly(state), **settings)


def test_the_command(command, tmp_path):
    (tmp_path / "m.csv").write_text(f"{LOOP}\ns,a,s,0.5,0\ns,a,s,0.5,2\ns,b,s,1,3\n")
    (tmp_path / "b.csv").write_text("state,action\ns,b\n")
    (tmp_path / "p.toml").write_text('model = "m.csv"\nhorizon = 4\n[minimize]\ncost = "cost"\n')
    options = "--versus", tmp_path / "b.csv", "--paths", tmp_path / "paths.csv", "--runs", 500, "--json"
    status, output, _ = command("simulate", tmp_path / "p.toml", *options)
    assert status == 0
    assert json.loads(output)["differences"][0]["value"] == pytest.approx(-8, abs=0.3)
    assert len(pd.read_csv(tmp_path / "paths.csv")) == 2000
