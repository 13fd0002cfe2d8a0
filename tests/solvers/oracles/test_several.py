"""Any criteria and any number of limits, over policies with memory, against the tree of histories."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
import tiny

import riskmdp as rm
from riskmdp.methods import RunningWeights
from riskmdp.reductions.truncation import whole_horizon
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.oracles.weights.augmented import TooManyEdgesError, augment

EXACT, GRID, SHORT = RunningWeights(), RunningWeights(edges=0, work=3e6), RunningWeights(edges=0, work=5e5)
BOTH = pytest.mark.parametrize("method", [EXACT, GRID], ids=["exact", "grid"])
SIGNALS = ("cost", "wear", "fuel")
START = {"s0": 0.6, "s1": 0.4}
EXPECTATIONS = ["mean", "exponential", "downside", "semivariance", "product", "visit"]


@dataclass
class Wish:
    """A criterion beside its definition: payoffs to average over paths, then `tiny.certain` at `aversion`."""

    criterion: Any
    payoffs: list
    aversion: float = 0.0

    def __add__(self, other):
        return Wish(self.criterion + other.criterion, self.payoffs + other.payoffs)

    def of(self, rows, horizon, chances, absorbing):
        paths = ((payoff, tiny.paths(rows, start, horizon, chances, absorbing)) for start, payoff in self.payoffs)
        return tiny.certain(sum(p * payoff(*path) for payoff, some in paths for p, *path in some), self.aversion)

    def payoff(self, sign):
        """As the tree takes it: one start, with each term weighted by the chance of its own."""

        def total(taken, last):
            first = taken[0]["state"] if taken else last
            return sign * sum(3 * start.get(first, 0) * payoff(taken, last) for start, payoff in self.payoffs)

        return dict.fromkeys(["s0", "s1", "s2"], 1 / 3), total


def random_model(seed, whole=False, **shape):
    rows, random = tiny.random_rows(seed, signals=SIGNALS, whole=whole, low=-1, **shape), np.random.default_rng(seed)
    return [row | {"factor": float(random.choice([0, 0.5, 0.9, 1, 1.3]))} for row in rows]


def random_wish(random, measure, discount):
    column, side = str(random.choice(SIGNALS)), int(random.choice([1, -1]))
    own = {"initial": {str(random.choice(["s0", "s1", "s2"])): 1.0}} if random.random() < 0.3 else {}
    start, weight = own.get("initial", START), float(random.choice([1, 2.5, -0.7]))
    if measure == "product":
        criterion, payoff = rm.Product("factor", **own), lambda taken, last: math.prod(row["factor"] for row in taken)
    elif measure == "visit":
        state = str(random.choice(["s1", "s2"]))
        criterion = rm.Visit([state], **own)
        payoff = lambda taken, last: state in [*(row["state"] for row in taken), last]  # noqa: E731
    else:
        if random.random() < 0.3:
            discount = own["discount"] = 0.6
        if measure not in ("downside", "semivariance") and random.random() < 0.3:
            own["terminal"] = {"s1": 1.5, "s2": -1}
        signal, k = (rm.Cost if side > 0 else rm.Reward)(column, **own), float(random.choice([0.5, -0.3, 0.1]))

        def total(taken, last):
            return tiny.total(taken, last, column, discount, own.get("terminal"))

        def shortfall(power):
            excess = lambda row: max(side * (row[column] - 1), 0)  # noqa: E731
            return lambda taken, _: sum(
                discount**t * excess(row) ** power for t, row in enumerate(taken) if excess(row)
            )

        if measure == "entropic":
            utility = start, lambda *path: tiny.utility(total(*path), side * k)
            return Wish(signal.entropic(aversion=k), [utility], side * k)
        criterion, payoff = {
            "mean": lambda: (signal.mean(), total),
            "exponential": lambda: (signal.exponential(coefficient=k), lambda *path: math.exp(k * total(*path))),
            "downside": lambda: (signal.downside(target=1), shortfall(0)),
            "semivariance": lambda: (signal.semivariance(target=1), shortfall(2)),
        }[measure]()
    return Wish(weight * criterion, [(start, lambda *path: weight * payoff(*path))])


def evenly(rows):
    return lambda *at: dict.fromkeys(tiny.choices(rows, *at), 1 / len(tiny.choices(rows, *at)))


def against_the_tree(rows, wishes, signs, limits, method, horizon=3, absorbing=(), **setting):
    """The solution, once its value, its bound and its status agree with the tree's optimum."""
    bounded = list(zip(wishes[1:], signs[1:], limits, strict=True))
    problem = rm.Problem(
        tiny.model_of(rows),
        **{"minimize" if signs[0] > 0 else "maximize": wishes[0].criterion},
        subject_to=[wish.criterion <= limit if sign > 0 else wish.criterion >= limit for wish, sign, limit in bounded],
        **{"horizon": horizon, "initial": START, "absorbing": absorbing, **setting},
    )
    tolerance = 1e-7 if method is EXACT else 1e-4
    solution = rm.solve(problem, policy="history", method=method, tolerance=tolerance)
    payoffs = [wish.payoff(sign) for wish, sign in zip(wishes, signs, strict=True)]
    levels = [sign * tiny.utility(limit, wish.aversion) for wish, sign, limit in bounded]
    best = tiny.tree_optimum(rows, horizon, payoffs, levels, absorbing)
    if best is None:
        assert solution.status == "infeasible"
        return solution
    best = tiny.certain(signs[0] * best, wishes[0].aversion)
    assert solution.status == "optimal" or method is GRID  # whose work is too little to close many axes
    assert_true(solution, rows, wishes, horizon, absorbing)
    assert signs[0] * (solution.bound - best) <= 1e-8
    assert signs[0] * (solution.value - best) >= -1e-8
    gap = tolerance if solution.status == "optimal" else 2e-3
    assert solution.value == pytest.approx(best, rel=1.01 * gap, abs=1e-8)
    return solution


def assert_true(solution, rows, wishes, horizon, absorbing=()):
    """The value and each constraint's level are those of the policy, when it is run down every branch."""
    for wish, claim in zip(wishes, [solution.value, *(each.value for each in solution.constraints)], strict=True):
        walks = ((payoff, tiny.walks(solution.policy, rows, at, horizon, absorbing)) for at, payoff in wish.payoffs)
        earned = sum(p * payoff(*path) for payoff, paths in walks for p, *path in paths)
        assert claim == pytest.approx(tiny.certain(earned, wish.aversion), rel=1e-10, abs=1e-12)


def random_case(seed, method):
    random, rows = np.random.default_rng(seed), random_model(seed, whole=seed % 2, actions=3)
    discount, absorbing = float(random.choice([1, 0.8])), ["s2"] * (seed % 3 == 0)

    def goal():
        if random.random() < 0.35:
            return random_wish(random, "entropic", discount)
        first, *others = (
            random_wish(random, each, discount) for each in random.choice(EXPECTATIONS, random.integers(1, 4))
        )
        return sum(others, first)

    wishes = [goal() for _ in range(random.integers(1, 5))]
    signs = random.choice([1, -1], len(wishes)).tolist()
    limits = [
        wish.of(rows, 3, evenly(rows), absorbing) + sign * float(random.choice([0.002, 0.05, -0.1, -0.6]))
        for wish, sign in zip(wishes[1:], signs[1:], strict=True)
    ]
    return against_the_tree(rows, wishes, signs, limits, method, absorbing=absorbing, discount=discount)


@BOTH
def test_any_sums_and_limits_agree_with_the_tree(method):
    assert {random_case(seed, method).status for seed in range(50)} >= {"optimal", "infeasible"}


@pytest.mark.parametrize("measure", EXPECTATIONS)
def test_each_expectation_is_its_average_over_paths(measure):
    for seed in range(12):
        rows, absorbing, random = (
            random_model(seed, whole=seed % 2),
            ["s2"] * (seed % 3 == 0),
            np.random.default_rng(seed),
        )
        wish = random_wish(random, measure, 0.8) + random_wish(random, EXPECTATIONS[seed % 6], 0.8)
        setting = {"horizon": 3, "discount": 0.8, "initial": START, "absorbing": absorbing}
        problem = rm.Problem(tiny.model_of(rows), minimize=wish.criterion, **setting)
        policy = {state: evenly(rows)(state, 0) for state in ("s0", "s1", "s2")}
        assert rm.evaluate(problem, policy).value == pytest.approx(wish.of(rows, 3, evenly(rows), absorbing), abs=1e-12)


def three_risks(rows, aversions, horizon, discount=1.0):
    """Wishes, and limits a little below what choosing at random earns."""

    def wish(column, k):
        utility = START, lambda *path: tiny.utility(tiny.total(*path, column, discount), k)
        return Wish(rm.Cost(column).entropic(aversion=k), [utility], k)

    wishes, policy = list(map(wish, SIGNALS, aversions)), {row["state"]: evenly(rows)(row["state"], 0) for row in rows}
    setting = {"horizon": horizon, "discount": discount, "initial": START}
    problems = (rm.Problem(tiny.model_of(rows), minimize=wish.criterion, **setting) for wish in wishes[1:])
    return wishes, [rm.evaluate(problem, policy).value - 0.01 for problem in problems]


@BOTH
@pytest.mark.parametrize("aversions", [(0.3, 0.4, 0.2), (-0.4, 0.7, -0.2), (1e-11, 1e-11, -1e-11), (1e-6, 0, 0.8)])
def test_three_entropic_criteria_with_irrational_costs_agree_with_the_tree(method, aversions):
    for seed in range(3):
        rows = random_model(seed, actions=3)
        wishes, limits = three_risks(rows, aversions, 4)
        solution = against_the_tree(rows, wishes, [1, 1, 1], limits, method, horizon=4)
        assert solution.status == "infeasible" or solution.gap < 1e-3


def witnessed(seed, aversions, horizon, discount=1.0, **shape):
    """Limits just above what one policy earns, that of the least total mean; and that policy's objective."""
    names = [f"cost{index}" for index in range(len(aversions))]
    model = tiny.model_of(tiny.random_rows(seed, signals=names, **{"states": 4, "actions": 4} | shape))
    setting = {"horizon": horizon, "discount": discount, "initial": START}
    first, *others = (rm.Cost(name).mean() for name in names)
    witness = rm.solve(rm.Problem(model, minimize=sum(others, 0.01 * first), **setting)).policy
    objective, *limited = criteria = [
        rm.Cost(name).entropic(aversion=k) for name, k in zip(names, aversions, strict=True)
    ]
    value, *levels = (rm.evaluate(rm.Problem(model, minimize=each, **setting), witness).value for each in criteria)
    constraints = [each <= level + 1e-3 for each, level in zip(limited, levels, strict=True)]
    return rm.Problem(model, minimize=objective, subject_to=constraints, **setting), value


@pytest.mark.parametrize(
    "aversions", [(5, 5, 5), (500, 500, 500), (-500, -500, -500), (500, 1e-11, -500), (1e-11, 500, 0), (-50, 50, 0.3)]
)
def test_extreme_aversions_give_a_policy_and_a_true_bound(aversions):
    for seed in range(2):
        problem, known = witnessed(seed, aversions, 4)
        solutions = [rm.solve(problem, policy="history", method=each) for each in (EXACT, SHORT)]
        assert {each.status for each in solutions} <= {"optimal", "feasible"}
        assert max(each.bound for each in solutions) <= min(known, *(each.value for each in solutions)) + 1e-9


@pytest.mark.parametrize("aversions", [(0.2,) * 25, (0.3, *[0] * 6)])
def test_any_number_of_limits_gets_a_policy_and_a_bound(aversions):
    problem, known = witnessed(0, aversions, 10)
    solution = rm.solve(problem, policy="history", method=SHORT)
    assert solution.bound <= solution.value < known


def test_a_hundred_stages_end_at_the_work_limit_and_say_so():
    problem, known = witnessed(1, (0.05, 0.08, 0.03), 100)
    solution = rm.solve(problem, policy="history", tolerance=1e-8, method=RunningWeights(work=1.5e7))
    assert solution.status == "feasible"
    assert solution.bound < solution.value < known
    assert solution.gap < 0.03
    assert "RunningWeights(work=" in solution.message


@BOTH
def test_a_cut_horizon_keeps_the_value_and_the_bound_true(method):
    """At this discount, stages past the sixth move no criterion by 1e-7, so the tree still tells the optimum."""
    rows = random_model(5)
    wishes, limits = three_risks(rows, (0.3, 0.4, 0.2), 40, 0.05)
    short = against_the_tree(rows, wishes, [1, 1, 1], limits, method, horizon=6, discount=0.05)
    for horizon in (40, "infinite"):
        problem = rm.Problem(
            short.problem.model,
            minimize=wishes[0].criterion,
            subject_to=[wish.criterion <= limit for wish, limit in zip(wishes[1:], limits, strict=True)],
            **{"horizon": horizon, "discount": 0.05, "initial": START},
        )
        solution = rm.solve(problem, policy="history", method=method if horizon == 40 else "auto")
        assert solution.status == "optimal"
        assert solution.bound <= short.value + 1e-6
        assert solution.value >= short.bound - 1e-6


def test_a_price_is_the_change_in_the_objective_for_each_unit_of_its_limit():
    model = tiny.table("""
        state, action, next_state, probability, cost, gain, fuel
        s, dear, s, 0.5, 3, 2, 0
        s, dear, s, 0.5, 4.1, 1, 0
        s, poor, s, 0.5, 0, 0, 0
        s, poor, s, 0.5, 1.3, -1, 0
        s, thirsty, s, 1, 0, 1.5, 1""")
    cost, gain, fuel = rm.Cost("cost").entropic(aversion=0.8), rm.Reward("gain"), rm.Cost("fuel")

    def solve(floor, cap):
        limits = [gain.entropic(aversion=0.4) >= floor, fuel.mean() <= cap]
        problem = rm.Problem(model, minimize=cost, subject_to=limits, horizon=4, initial="s")
        return rm.solve(problem, policy="history", tolerance=1e-10)

    solution = solve(3, 1.2)
    slopes = [(solve(*limits).value - solution.value) / 1e-6 for limits in ((3 + 1e-6, 1.2), (3, 1.2 + 1e-6))]
    assert slopes[0] > 0 > slopes[1]
    assert [each.price for each in solution.constraints] == pytest.approx(slopes, rel=1e-3)


@BOTH
def test_limits_that_conflict_are_proved_infeasible_with_the_nearest_levels(method):
    model = tiny.table("""
        state, action, next_state, probability, left, right
        s, a, s, 1, 1, 0
        s, b, s, 1, 0, 1""")
    limits = [rm.Cost(name).entropic(aversion=1) <= 0.9 for name in ("left", "right")]
    problem = rm.Problem(model, minimize=rm.Cost("left").mean(), subject_to=limits, horizon=2, initial="s")
    solution = rm.solve(problem, policy="history", method=method)
    assert solution.status == "infeasible"
    assert [each.value for each in solution.constraints] == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("policy", "method", "value"), [("history", EXACT, 0), ("history", GRID, 0), ("markov", "auto", 1)]
)
def test_means_from_different_starts_need_memory(policy, method, value):
    model = tiny.table("""
        state, action, next_state, probability, cost, usage
        U, go, M, 1, 0, 0
        W, go, M, 1, 0, 0
        M, cheap, M, 1, 0, 1
        M, safe, M, 1, 1, 0""")
    usage = rm.Cost("usage", initial="W").mean()
    problem = rm.Problem(model, minimize=rm.Cost("cost").mean(), subject_to=[usage <= 0], horizon=2, initial="U")
    solution = rm.solve(problem, policy=policy, method=method)
    assert [solution.value, solution.bound] == pytest.approx([value, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("policy", "method", "value"), [("history", EXACT, 0.5), ("history", GRID, 0.5), ("markov", "auto", 1)]
)
def test_a_factor_of_zero_leaves_a_choice_that_needs_memory(policy, method, value):
    model = tiny.table("""
        state, action, next_state, probability, cost
        U, go, W, 0.5, 0
        U, go, X, 0.5, 0
        W, go, M, 1, 0
        X, go, M, 1, 0
        M, risky, W, 1, 0
        M, safe, X, 1, 1""")
    limits = [rm.Visit(["U"]) <= 1, rm.Visit(["W"]) <= 0.5]
    problem = rm.Problem(model, minimize=rm.Cost("cost").mean(), subject_to=limits, horizon=3, initial="U")
    solution = rm.solve(problem, policy=policy, method=method)
    assert [solution.value, solution.bound] == pytest.approx([value, 0.5], abs=1e-6)


@BOTH
def test_the_controller_runs_from_its_file_and_earns_its_value(method, tmp_path):
    rows = random_model(1, actions=3)
    wishes, limits = three_risks(rows, (0.3, 0.4, 0.2), 4)
    solution = against_the_tree(rows, wishes, [1, 1, 1], limits, method, horizon=4)
    solution.save(tmp_path / "out")
    policy, random = rm.load_policy(tmp_path / "out"), np.random.default_rng(0)
    starts = random.choice(list(START), 1500, p=list(START.values()))
    runs = [tiny.run(policy, rows, str(state), 4, random) for state in starts]
    for wish, value in zip(wishes, [solution.value, *(each.value for each in solution.constraints)], strict=True):
        sample = np.array([wish.payoffs[0][1](*run) for run in runs])
        assert abs(sample.mean() - tiny.utility(value, wish.aversion)) < 4 * sample.std() / len(sample) ** 0.5
    assert len(tiny.run(policy, rows, "s2", 4, random)[0]) == 4  # a state that nothing starts in


def test_equal_products_merge_and_so_do_all_that_are_zero():
    model = tiny.table("""
        state, action, next_state, probability, factor
        s, a, s, 0.25, 0.9
        s, a, s, 0.25, 0.81
        s, a, s, 0.5, 0""")
    program = rm.Problem(model, minimize=rm.Product("factor"), horizon=30, initial="s").program
    augmented = augment(program, whole_horizon(program), 1e4)
    assert [len(each.state) for each in augmented.memories] == [1, *range(3, 33)]
    with pytest.raises(TooManyEdgesError) as refusal:
        augment(program, whole_horizon(program), 200)
    assert 200 < refusal.value.edges <= sum(each.transition.nnz for each in augmented.moves)


@BOTH
def test_stopping_at_any_moment_leaves_a_true_answer(method, monkeypatch):
    problem, _ = witnessed(0, (0.3, 0.4, 0.2), 3)
    rows, aversions = tiny.random_rows(0, 4, 4, signals=["cost0", "cost1", "cost2"]), (0.3, 0.4, 0.2)
    wishes = [
        Wish(None, [(START, lambda *path, k=k, place=place: tiny.utility(tiny.total(*path, f"cost{place}"), k))], k)
        for place, k in enumerate(aversions)
    ]
    levels = [tiny.utility(each.limit, k) for each, k in zip(problem.constraints, aversions[1:], strict=True)]
    best = tiny.certain(tiny.tree_optimum(rows, 3, [wish.payoffs[0] for wish in wishes], levels), aversions[0])
    statuses = set()
    for asks in [*range(0, 90, 6), 100_000]:
        answers = itertools.chain([False] * asks, itertools.repeat(True))
        monkeypatch.setattr(Bracket, "should_stop", lambda run, answers=answers: next(answers))
        solution = rm.solve(problem, policy="history", method=method)
        statuses.add(solution.status)
        assert solution.bound is None or solution.bound <= best + 1e-9
        if solution.policy:
            assert_true(solution, rows, wishes, 3)
            assert solution.value >= best - 1e-8
    assert statuses <= {"unknown", "feasible", "optimal"}
    assert solution.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("setting", [{"work": -1}, {"edges": math.nan}, {"work": "much"}])
def test_bad_settings_are_refused_by_name(setting):
    with pytest.raises(rm.Error, match=next(iter(setting))):
        RunningWeights(**setting)
