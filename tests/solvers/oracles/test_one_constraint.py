"""One criterion under one limit, against a linear program over the tree of histories."""

import math

import numpy as np
import pytest
import tiny
from hypothesis import given, settings
from hypothesis import strategies as st

import riskmdp as rm

SEEDS = st.integers(0, 10**6)
MODERATE = st.sampled_from([0, 1e-11, -1e-11, 1e-4, 0.4, -0.4, 1.1, -0.9])
ANY = st.sampled_from([0, 1e-11, -1e-11, 0.5, -0.5, 20, -20, 500, -500])
START = {"s0": 0.7, "s1": 0.3}
QUICK = rm.methods.MarkovSearch(kicks=10)


def limit_between(model, criterion, share, **setting):
    """A level this share of the way from the least that the criterion can be to the most."""
    least, most = (
        rm.solve(rm.Problem(model, **{sense: criterion}, **setting)).value for sense in ("minimize", "maximize")
    )
    return least + share * (most - least)


@given(
    SEEDS,
    MODERATE,
    MODERATE,
    st.sampled_from([1, -1]),
    st.sampled_from([1, -1]),
    st.sampled_from([0.05, 0.4, 0.8]),
    st.booleans(),
    st.booleans(),
)
def test_the_optimum_and_the_bound_agree_with_the_tree(seed, aversion, other, sign, side, share, own, absorbs):
    rows, terminal, absorbing = tiny.random_rows(seed, low=-1), {"s2": 2.0}, ["s2"] * absorbs
    start, discount = ({"s1": 0.5, "s2": 0.5}, 0.6) if own else (START, 0.9)
    model, setting = tiny.model_of(rows), {"horizon": 3, "discount": 0.9, "initial": START, "absorbing": absorbing}
    objective = rm.Cost("cost", terminal=terminal).entropic(aversion=aversion)
    wear = rm.Cost("wear").entropic(aversion=other, initial=start, discount=discount)
    limit = limit_between(model, wear, share, **setting)
    sense = {"minimize" if sign > 0 else "maximize": objective}
    problem = rm.Problem(model, subject_to=[wear <= limit if side > 0 else wear >= limit], **sense, **setting)
    payoffs = [
        (START, lambda *path: sign * tiny.utility(tiny.total(*path, "cost", 0.9, terminal), aversion)),
        (start, lambda *path: side * tiny.utility(tiny.total(*path, "wear", discount), other)),
    ]
    best = tiny.certain(
        sign * tiny.tree_optimum(rows, 3, payoffs, [side * tiny.utility(limit, other)], absorbing), aversion
    )

    history = rm.solve(problem, policy="history", tolerance=1e-7)
    assert history.status == "optimal"
    assert history.value == pytest.approx(best, rel=2e-7, abs=1e-8)
    coarse, markov = rm.solve(problem, policy="history", tolerance=0.2), rm.solve(problem, method=QUICK)
    ladder, meagre = (rm.solve(problem, policy="history", method=rm.methods.PriceLadder(work)) for work in (1e5, 0))
    assert ladder.value == pytest.approx(best, rel=0.02, abs=0.02)
    assert ladder.bound == pytest.approx(best, rel=0.02, abs=0.02)
    for solution in (history, coarse, markov, ladder, meagre):
        assert sign * solution.bound <= sign * best + 1e-8 <= sign * solution.value + 2e-8

    def enumerated(start, column, discount, terminal, aversion):
        paths = tiny.paths(rows, start, 3, markov.policy.probabilities, absorbing)
        return tiny.entropic([(p, tiny.total(*path, column, discount, terminal)) for p, *path in paths], aversion)

    assert markov.value == pytest.approx(enumerated(START, "cost", 0.9, terminal, aversion), rel=1e-11, abs=1e-12)
    assert side * (enumerated(start, "wear", discount, None, other) - limit) <= 1e-9 * abs(limit) + 1e-14


def exact_optimum(rows, horizon, ky, kx, limit):
    """The optimum from s0 over all policies, by whole convex hulls in arithmetic wide enough to lose nothing."""
    from decimal import MAX_EMAX, MIN_EMIN, Decimal, localcontext

    def hull(points):
        kept = []
        for x, y in sorted(points):
            if kept and y >= kept[-1][1]:
                continue
            while len(kept) > 1 and (kept[-1][1] - kept[-2][1]) * (x - kept[-1][0]) >= (y - kept[-1][1]) * (
                kept[-1][0] - kept[-2][0]
            ):
                kept.pop()
            kept.append((x, y))
        return kept

    def frontier(state, stage, cost, wear):
        if stage == horizon:
            return [(utility(wear, kx), utility(cost, ky))]
        points = []
        for outcomes in tiny.choices(rows, state, stage).values():
            sums, mass = [(0, 0)], sum(Decimal(row["probability"]) for row in outcomes)
            for row in outcomes:
                p, onward = (
                    Decimal(row["probability"]) / mass,
                    frontier(row["next_state"], stage + 1, cost + row["cost"], wear + row["wear"]),
                )
                sums = hull((x + p * dx, y + p * dy) for x, y in sums for dx, dy in onward)
            points += sums
        return hull(points)

    def utility(value, k):
        with localcontext(prec=50):  # only the sums need the width
            return (Decimal(k) * Decimal(value)).exp() / Decimal(k) if k else Decimal(value)

    with localcontext(prec=3000, Emax=MAX_EMAX, Emin=MIN_EMIN):
        points, level = frontier("s0", 0, 0.0, 0.0), utility(limit, kx)
        within = [point for point in points if point[0] <= level] or points[:1]
        (x, y), beyond = within[-1], points[len(within) :]
        if beyond and x < level:
            y += (beyond[0][1] - y) * (level - x) / (beyond[0][0] - x)
        with localcontext(prec=50):
            return float((Decimal(ky) * y).ln() / Decimal(ky) if ky else y)


@settings(max_examples=80)
@given(SEEDS, ANY, ANY, st.sampled_from([0.1, 0.5]))
def test_every_aversion_is_right_or_says_why_not(seed, aversion, other, share):
    rows = tiny.random_rows(seed)
    model, wear = tiny.model_of(rows), rm.Cost("wear").entropic(aversion=other)
    limit = limit_between(model, wear, share, horizon=3, initial="s0") * (1 + 1e-9)
    problem = rm.Problem(
        model, minimize=rm.Cost("cost").entropic(aversion=aversion), subject_to=[wear <= limit], horizon=3, initial="s0"
    )
    best = exact_optimum(rows, 3, aversion, other, limit)
    history, markov = rm.solve(problem, policy="history"), rm.solve(problem, method=QUICK)
    assert history.status == "optimal" or "too small for a double" in history.message
    for solution in (history, markov):
        assert best * (1 - 1e-4) <= solution.bound <= best * (1 + 1e-12)
        assert solution.value >= best * (1 - 1e-9)
    ladder = rm.solve(problem, policy="history", method="price-ladder")
    assert ladder.bound <= best * (1 + 1e-12)
    assert ladder.value >= best * (1 - 1e-9)


def test_over_many_stages_the_ladder_nearly_closes_the_gap():
    problem = rm.examples.inventory_shortage(horizon=40, aversion=5, shortage_aversion=0.5)
    exact, ladder = (rm.solve(problem, policy="history", method=method) for method in ("frontier", "price-ladder"))
    assert ladder.bound <= exact.value
    assert ladder.value >= exact.bound
    assert ladder.gap < 0.01


@pytest.mark.parametrize("far", [740.8, 742.9, 744.3, 2000])
def test_a_costly_state_elsewhere_neither_raises_nor_lowers_the_ladders_bound(far):
    model = tiny.table(
        f"state,action,next_state,probability,cost,wear\ns,a,s,1,0,1\ns,b,s,1,1,0\nt,a,t,1,0,0\nt,b,t,1,{far},0"
    )
    cost, wear = rm.Cost("cost").entropic(aversion=1), rm.Cost("wear").mean()
    problem = rm.Problem(model, minimize=cost, subject_to=[wear <= 0.5], horizon=1, initial="s")
    solution = rm.solve(problem, policy="history", method=rm.methods.PriceLadder(work=0))  # the ladder alone, no grid
    best = math.log((1 + math.e) / 2)
    assert 0.96 * best < solution.bound < best
    for method in ("price-ladder", rm.methods.RunningWeights(edges=0)):
        assert rm.solve(problem, policy="history", method=method).bound <= best * (1 + 1e-12)


def test_the_ladder_moves_to_a_price_that_is_far_from_its_first_guess():
    model, wear = tiny.model_of(tiny.random_rows(11, states=4, actions=3)), rm.Cost("wear").entropic(aversion=3)
    limited = wear <= limit_between(model, wear, 1e-6, horizon=6, initial="s0")
    problem = rm.Problem(model, minimize=rm.Cost("cost").mean(), subject_to=[limited], horizon=6, initial="s0")
    exact, ladder = (rm.solve(problem, policy="history", method=method) for method in ("frontier", "price-ladder"))
    assert 0.995 * exact.value < ladder.bound <= exact.value


def test_a_ladder_at_its_finest_names_another_method():
    problem = rm.examples.inventory_shortage(horizon=10, aversion=5, shortage_aversion=0.5)
    for work, advice in ((3e4, "PriceLadder"), (4e8, "FrontierRecursion")):
        solution = rm.solve(problem, policy="history", method=rm.methods.PriceLadder(work), tolerance=1e-9)
        assert f"methods.{advice}(work=" in solution.message


def test_a_model_too_large_for_frontiers_goes_to_the_ladder():
    model = tiny.model_of(tiny.random_rows(0))
    cost, wear = (rm.Cost(name).entropic(aversion=1) for name in ("cost", "wear"))
    problem = rm.Problem(model, minimize=cost, subject_to=[wear <= 1], horizon=900_000, initial="s0")
    with pytest.raises(rm.Error, match=r"outcome visits.*Use 'price-ladder'"):
        rm.solve(problem, policy="history", method="frontier")


def test_a_probability_too_small_for_a_double_is_reported():
    model = tiny.table("state,action,next_state,probability,cost,wear\ns,lucky,s,1,0,3\ns,plain,s,1,5,0")
    limited = rm.Cost("wear").entropic(aversion=500) <= 1
    problem = rm.Problem(
        model, minimize=rm.Cost("cost").entropic(aversion=-500), subject_to=[limited], horizon=1, initial="s"
    )
    solution = rm.solve(problem, policy="history")  # the optimum is 2: lucky, with probability exp(−1000)
    assert (solution.status, solution.value, solution.bound) == ("feasible", 5, pytest.approx(2))
    assert "too small for a double" in solution.message


@pytest.mark.parametrize("policy", ["history", "markov"])
@pytest.mark.parametrize("sense", ["minimize", "maximize"])
def test_the_price_is_the_slope_of_the_optimum(policy, sense):
    model, wear = tiny.model_of(tiny.random_rows(3, states=4, actions=3)), rm.Cost("wear").entropic(aversion=0.3)
    limit = limit_between(model, wear, 0.12, horizon=4, initial="s0")

    def solved(limit):
        objective = {sense: rm.Reward("cost").entropic(aversion=0.5)}
        return rm.solve(
            rm.Problem(model, subject_to=[wear <= limit], horizon=4, initial="s0", **objective),
            policy=policy,
            tolerance=1e-9,
        )

    here = solved(limit)
    assert here.constraints[0].price != 0
    assert here.constraints[0].price == pytest.approx((solved(limit + 1e-5).value - here.value) / 1e-5, rel=2e-3)


def test_a_saved_policy_with_memory_earns_what_it_claims(tmp_path):
    rows = tiny.random_rows(11, states=2, outcomes=3)  # so some outcomes share a next state
    model, wear = tiny.model_of(rows), rm.Cost("wear").mean()
    limit = limit_between(model, wear, 0.15, horizon=4, initial=START)
    problem = rm.Problem(
        model, minimize=rm.Cost("cost").entropic(aversion=0.5), subject_to=[wear <= limit], horizon=4, initial=START
    )
    solution = rm.solve(problem, policy="history")
    solution.save(tmp_path)
    policy, random = rm.load_policy(tmp_path), np.random.default_rng(0)
    assert rm.evaluate(problem, policy).value == solution.value
    paths = [tiny.run(policy, rows, "s0" if random.random() < 0.7 else "s1", 4, random) for _ in range(4000)]
    for samples, claimed in [
        ([math.exp(0.5 * tiny.total(*path, "cost")) for path in paths], math.exp(0.5 * solution.value)),
        ([tiny.total(*path, "wear") for path in paths], solution.constraints[0].value),
    ]:
        assert abs(np.mean(samples) - claimed) < 3.5 * np.std(samples) / math.sqrt(len(samples))


@pytest.mark.parametrize("policy", ["history", "markov"])
@pytest.mark.parametrize("aversion", [0, 2])
@pytest.mark.parametrize("horizon", [5, 400])
def test_a_limit_at_the_least_that_can_be_reached_is_met(policy, aversion, horizon):
    model = tiny.table("state,action,next_state,probability,cost,use\ns,safe,s,1,1,0\ns,dear,s,1,4,0\ns,cheap,s,1,0,1")
    problem = rm.Problem(
        model,
        minimize=rm.Cost("cost").entropic(aversion=aversion),
        subject_to=[rm.Cost("use").mean() <= 0],
        horizon=horizon,
        discount=0.9,
        initial="s",
    )
    solution = rm.solve(problem, policy=policy)
    assert (solution.status, solution.constraints[0].value) == ("optimal", 0)
    assert solution.value == pytest.approx(10 * (1 - 0.9**horizon))


@pytest.mark.parametrize("policy", ["history", "markov"])
def test_infeasible_says_how_near_the_limit_can_be_met(policy):
    solution = rm.solve(rm.examples.inventory_shortage(limit=0.0005), policy=policy)
    problem = solution.problem
    least = rm.solve(rm.Problem(problem.model, minimize=problem.constraints[0].criterion, horizon=999, discount=0.8))
    assert (solution.status, solution.policy, solution.value) == ("infeasible", None, None)
    assert solution.constraints[0].value == pytest.approx(least.value, rel=1e-12)


@pytest.mark.parametrize(
    ("problem", "best", "table"),
    [
        (rm.examples.queue(), 6.510835382, 7.179407539),
        (rm.examples.inventory_shortage(), 0.837826016, 0.844432035),
        (rm.examples.inventory_orders(), 3.176671573, 3.213787974),
    ],
)
def test_the_examples_reach_the_best_values_known(problem, best, table):
    history, markov = rm.solve(problem, policy="history"), rm.solve(problem)
    assert (history.status, history.value) == ("optimal", pytest.approx(best, rel=1e-4))
    assert (markov.status, markov.value) == ("feasible", pytest.approx(table, rel=1e-4))
    assert best * (1 - 1e-4) <= markov.bound <= best
    assert f"memory would gain {markov.value - history.value:.2g}"[:-1] in markov.message


def test_the_same_input_gives_the_same_table():
    first, second = (rm.solve(rm.examples.queue(), method=QUICK, seed=4).policy.to_frame() for _ in range(2))
    assert first.equals(second)


@pytest.mark.parametrize("policy", ["history", "markov"])
def test_a_time_limit_returns_a_feasible_policy_and_says_so(policy):
    solution = rm.solve(rm.examples.inventory_shortage(), policy=policy, time_limit=0)
    assert solution.status == "feasible"
    assert solution.bound <= 0.837826 <= solution.value
    assert "time limit" in solution.message


def test_a_limit_on_work_is_reported():
    solution = rm.solve(
        rm.examples.inventory_shortage(), policy="history", method=rm.methods.FrontierRecursion(work=1e5)
    )
    assert solution.status == "feasible"
    assert solution.bound <= 0.837826 <= solution.value
    assert "limit of work" in solution.message


@given(SEEDS, st.sampled_from([-0.3, 0.1, 0.5]))
def test_means_under_two_limits_agree_with_the_tree(seed, share):
    rows = tiny.random_rows(seed, actions=3, signals=("cost", "wear", "fuel"))
    model, wear, fuel = tiny.model_of(rows), rm.Cost("wear").mean(discount=0.5), rm.Reward("fuel").mean()
    low, high = (limit_between(model, each, at, horizon=3, initial=START) for each, at in ((wear, share), (fuel, 0.5)))
    problem = rm.Problem(
        model, minimize=rm.Cost("cost").mean(), subject_to=[wear <= low, fuel >= high], horizon=3, initial=START
    )
    payoffs = [
        lambda *x: tiny.total(*x, "cost"),
        lambda *x: tiny.total(*x, "wear", 0.5),
        lambda *x: -tiny.total(*x, "fuel"),
    ]
    best, solution = tiny.tree_optimum(rows, 3, [(START, each) for each in payoffs], [low, -high]), rm.solve(problem)
    assert solution.status == ("infeasible" if best is None else "optimal")
    if best is not None:
        assert solution.bound - 1e-9 <= best == pytest.approx(solution.value, rel=1e-7)


@pytest.mark.parametrize("policy", ["history", "markov"])
@pytest.mark.parametrize("limit", [rm.Visit(["b"]) >= 1, rm.Product("away") <= 0])
def test_a_limit_may_ask_for_a_certainty(policy, limit):
    model = tiny.table(
        "state,action,next_state,probability,cost,away\na,stay,a,1,0,1\na,go,b,1,1,0\nb,stay,b,1,5,0\nb,back,a,1,0,1"
    )
    solution = rm.solve(
        rm.Problem(model, minimize=rm.Cost("cost").mean(), subject_to=[limit], horizon=4, initial="a"), policy=policy
    )
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1))
    assert math.isfinite(solution.constraints[0].price)


def test_actions_that_do_the_same_do_not_alternate():
    policy = rm.solve(rm.examples.queue()).policy  # an empty queue is served at no speed
    assert {policy.action(0, stage=stage) for stage in range(9)} == {"fast"}
