"""The papers' methods and examples, as a researcher uses them."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import tiny

import riskmdp as rm
from riskmdp.examples.contagion import delay_tolerant_network, epidemic
from riskmdp.examples.ledge import ledge
from riskmdp.examples.two_stage import two_stage
from riskmdp.solvers.papers import GRC, AugmentedLP, Bilinear, PrimalLP
from riskmdp.solvers.papers.inspection import factors, is_fixed_point

COST, USAGE = rm.Cost("cost"), rm.Cost("usage")
QUEUE = rm.examples.queue(horizon=4, limit=1.0)
NAMES = ["primal-lp", "dual-lp", "augmented-lp", "grc", "bilinear"]


def model(rows):
    return tiny.table("state,action,next_state,probability,cost,usage\n" + rows.replace(";", "\n"))


@pytest.mark.parametrize("name", NAMES)
def test_a_method_refuses_what_it_does_not_cover(name):
    plain = replace(QUEUE, subject_to=[])
    with pytest.raises(rm.UnsupportedError, match="needs a finite horizon"):
        rm.solve(replace(plain, horizon="infinite", discount=0.9), method=name)
    with pytest.raises(rm.UnsupportedError, match="no tail measure"):
        rm.solve(replace(plain, minimize=rm.Cost("full").cvar(tail=0.1)), method=name)
    with pytest.raises(rm.UnsupportedError, match=r"would hold [\d,]+ outcomes.*size_limit.*Use 'backward-induction'"):
        rm.solve(replace(plain, horizon=900_000), method=name)


@pytest.mark.parametrize(
    ("name", "reason"),
    [("primal-lp", "no constraints"), ("dual-lp", "'augmented-lp'"), ("augmented-lp", "policy='history'")],
)
def test_a_linear_program_says_what_a_constraint_needs(name, reason):
    with pytest.raises(rm.UnsupportedError, match=reason):
        rm.solve(QUEUE, method=name)


def test_the_augmented_program_estimates_its_size_first():
    with pytest.raises(rm.UnsupportedError, match=r"[\d,]+ or more outcomes.*Use 'frontier'"):
        rm.solve(rm.examples.inventory_shortage(), method="augmented-lp", policy="history")
    with pytest.raises(rm.UnsupportedError, match="size_limit of 150"):
        rm.solve(QUEUE, method=AugmentedLP(size_limit=150), policy="history")


@pytest.mark.parametrize(
    ("kind", "setting", "value"),
    [
        (GRC, "restarts", "corner"),
        (GRC, "iterations", 0),
        (GRC, "restart_rate", -1),
        (GRC, "step_scale", math.nan),
        (Bilinear, "nodes", 1.5),
        (PrimalLP, "size_limit", "big"),
    ],
)
def test_a_bad_setting_is_named(kind, setting, value):
    with pytest.raises(rm.ProblemError, match=setting):
        kind(**{setting: value})


@pytest.mark.parametrize("name", NAMES)
def test_a_time_limit_is_reported(name):
    problem = replace(QUEUE, subject_to=[], horizon=30) if name in NAMES[:2] else QUEUE
    solution = rm.solve(problem, method=name, policy="history", time_limit=0)
    assert solution.status == "optimal" or "time limit" in solution.message
    assert solution.policy is None or rm.evaluate(problem, solution.policy).feasible


@pytest.mark.parametrize("restarts", ["corners", "uniform"])
def test_grc_is_repeatable_and_keeps_a_trace(restarts):
    first, again, other = (rm.solve(QUEUE, method=GRC(restarts=restarts, iterations=25), seed=s) for s in (1, 1, 2))
    trace = first.details.trace
    assert first.value == again.value != other.value
    assert len(trace) == 26
    assert trace.value.is_monotonic_decreasing
    assert trace.value.iloc[0] > trace.value.iloc[-1] == pytest.approx(first.value)


def test_uniform_restarts_randomise_and_corners_do_not():
    problem = replace(QUEUE, subject_to=[])
    for restarts, mixes in [("uniform", True), ("corners", False)]:
        policy = rm.solve(problem, method=GRC(restarts=restarts, iterations=3, restart_rate=99)).policy
        assert (policy.to_frame().probability < 1).any() == mixes


def test_prices_are_the_slope_of_the_optimum():
    means = replace(QUEUE, minimize=rm.Cost("full").mean())
    for problem, name in [(QUEUE, "augmented-lp"), (means, "dual-lp")]:
        looser = replace(problem, subject_to=[rm.Cost("fast_use").mean() <= 1 + 1e-6])
        here, there = (rm.solve(each, method=name, policy="history") for each in (problem, looser))
        assert here.constraints[0].price == pytest.approx((there.value - here.value) / 1e-6, rel=1e-4)
        assert here.constraints[0].price < 0


def test_the_augmented_programs_policy_runs_from_any_state():
    rows, random = tiny.random_rows(3, whole=True), np.random.default_rng(0)
    objective = COST.mean() + rm.Cost("wear").exponential(coefficient=0.3)
    problem = rm.Problem(tiny.model_of(rows), minimize=objective, horizon=3, initial="s0")
    policy = rm.solve(problem, method="augmented-lp", policy="history").policy
    assert [len(tiny.run(policy, rows, state, 3, random)[0]) for state in ("s0", "s1", "s2")] == [3, 3, 3]


def test_scip_finds_and_proves_the_best_markov_policy_unaided():
    searched, proved = rm.solve(QUEUE), rm.solve(QUEUE, method=Bilinear(warm_start=False))
    assert "proved to be the best Markov policy" in proved.message
    assert proved.status == "feasible"  # memory does better
    assert proved.bound < proved.details.markov_bound <= searched.value
    assert proved.value == pytest.approx(searched.value, rel=1e-4)
    assert "left a gap" in rm.solve(rm.examples.queue(horizon=6), method=Bilinear(nodes=1)).message


def test_limits_that_only_memory_meets_are_not_called_infeasible():
    meeting = model("U,go,M,1,0,0; W,go,M,1,0,0; M,a,M,1,0,1; M,b,M,1,1,0")
    limits = [rm.Cost("usage", initial="W").mean() <= 0.25, COST.mean() <= 0.25]
    problem = rm.Problem(meeting, minimize=COST.mean(), subject_to=limits, horizon=2, initial="U")
    proved, searched = (rm.solve(problem, method=name) for name in ("bilinear", "grc"))
    assert proved.status == searched.status == "unknown"
    assert proved.details.markov_bound == math.inf
    assert "no Markov policy meets" in proved.message
    assert rm.solve(problem, method="augmented-lp", policy="history").value == pytest.approx(0, abs=1e-9)


def test_a_poor_policy_can_be_a_fixed_point():
    """Stage 1 uses the budget better, but no one stage can hand it over."""
    chain = model("A,use,B,1,0,1; A,save,B,1,1,0; B,use,B,1,0,1; B,save,B,1,5,0")
    problem = rm.Problem(chain, minimize=COST.mean(), subject_to=[USAGE.mean() <= 1], horizon=2, initial="A")
    found = {
        (first, second): is_fixed_point(problem, {"A": first, "B": second})
        for first, second in itertools.product(["use", "save"], repeat=2)
    }
    assert found == {("use", "use"): False, ("use", "save"): True, ("save", "use"): True, ("save", "save"): False}


def test_factors_survive_overflow_and_a_partial_policy():
    fork = model("A,left,B,1,900,0; A,right,C,1,0,0; B,stay,B,1,100,0; C,x,C,1,0,0; C,y,C,1,1,0")
    problem = rm.Problem(fork, minimize=COST.entropic(aversion=1), horizon=2, initial="A")
    frame = factors(problem, {"A": "left"}).set_index(["stage", "state", "action"])
    assert frame.loc[(1, "B", "stay"), ["forward", "log_forward", "value"]].tolist() == [math.inf, 900, 100]
    assert math.isnan(frame.backward[0, "A", "right"])
    with pytest.raises(rm.PolicyError, match="state 'A' at stage 0"):
        is_fixed_point(problem, {"A": "left"})
    with pytest.raises(rm.PolicyError, match="has memory"):
        factors(QUEUE, rm.solve(QUEUE, policy="history").policy)


@pytest.mark.parametrize(("criterion", "backward"), [(rm.Visit(["B"]), 0.25), (rm.Product("cost"), 2.75)])
def test_a_lone_visit_or_product_has_factors(criterion, backward):
    problem = rm.Problem(
        model("A,go,B,.25,2,0; A,go,A,.75,3,0; B,go,B,1,1,0"), minimize=criterion, horizon=1, initial="A"
    )
    frame = factors(problem, {"A": "go"}).set_index("state")
    assert frame.loc["A", ["forward", "backward"]].tolist() == pytest.approx([1, backward])


def test_example_c_has_the_papers_table():
    table = {(1, 1): (11.9, 1.3, -1.1), (2, 1): (11, 1, 1), (1, 2): (12.6, 1.3, -0.4), (2, 2): (11.5, 1, 1.5)}
    reward = rm.Reward("reward")
    problems = [replace(two_stage(), maximize=each) for each in (reward.mean(), reward.downside(target=6))]
    for ((first, second), row), last in itertools.product(table.items(), [1, 2]):
        policy = {(0, 1): first, (1, 1): second, (1, 2): last}
        assert [rm.evaluate(each, policy).value for each in [*problems, two_stage()]] == pytest.approx(row)


def test_the_epidemic_keeps_those_still_infected():
    problem = epidemic(people=3, infected=3, recovery=0.0, horizon=2, limit=6)
    result = rm.evaluate(problem, {3: "open"})
    assert (result.value, result.constraints[0].value) == pytest.approx((-45 * math.exp(-0.04 * 3 * 2), 6))


def test_the_network_fails_only_if_no_holder_meets_the_destination():
    problem, handed = delay_tolerant_network(relays=1, horizon=2), -math.expm1(-0.06)
    result = rm.evaluate(problem, {0: "high", 1: "off"})
    failure = math.exp(-0.05) * (handed * math.exp(-0.1) + (1 - handed) * math.exp(-0.05))
    assert result.value == pytest.approx(2 + 2 * (1 - handed) + 60 * failure)
    assert result.constraints[0].value == pytest.approx(1 - (1 - handed) ** 2)


def test_the_walk_pays_in_time_for_its_limit():
    assert rm.solve(ledge(slip=0.0), method="augmented-lp", policy="history").value == pytest.approx(7)
    limited, free = (rm.solve(ledge(limit=limit), method="augmented-lp", policy="history") for limit in (0.05, 1))
    assert limited.constraints[0].value == pytest.approx(0.05)
    assert limited.value > free.value > 7
