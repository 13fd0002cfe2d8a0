"""Infinite horizons without constraints."""

import math

import endless
import numpy as np
import pytest
from scipy import sparse
from tiny import model_of, random_rows, table

import riskmdp as rm

COST, REWARD = rm.Cost("cost"), rm.Reward("reward")
HEADER = "state,action,next_state,probability,reward\n"


def problem(rows, criterion=None, **settings):
    return rm.Problem(table(HEADER + rows), maximize=criterion or REWARD.mean(), horizon="infinite", **settings)


def values(solution, states):
    return [solution.details.values.value(state) for state in states]


@pytest.mark.parametrize(
    ("rows", "settings", "expected"),
    [
        pytest.param(
            "\n".join(f"{x},go,{y},0.333333,{3 * (x == 'A')}" for x in "ABC" for y in "ABC"),
            {"discount": 0.5},
            {"A": 4, "B": 1, "C": 1},
            id="rounded probabilities",
        ),
        pytest.param("A,a,B,1,-1\nA,b,B,1,-2\nB,a,A,1,-4", {"discount": 0.5}, {"A": -4, "B": -6}, id="absent action"),
        pytest.param("A,a,T,1,1\nT,a,T,1,5", {"discount": 0.5, "absorbing": "T"}, {"A": 1, "T": 0}, id="final state"),
        pytest.param(
            "A,a,A,0.75,1\nA,a,B,0.25,1\nB,a,B,0.75,3\nB,a,A,0.25,3",
            {"discount": 0.99},
            {"A": 200 - 1 / 0.505, "B": 200 + 1 / 0.505},
            id="right values",
        ),
        pytest.param("A,a,A,1,1", {"discount": 0.999}, {"A": 1000}, id="no cap on iterations"),
        pytest.param("A,a,B,1,1\nA,b,B,1,2\nB,a,A,1,9", {"discount": 0}, {"A": 2, "B": 9}, id="no future"),
        pytest.param("A,stop,T,1,3\nA,loop,A,1,-1", {"absorbing": "T"}, {"A": 3}, id="a losing loop"),
        pytest.param("A,a,T,1,0.3\nA,b,B,1,0.1\nB,a,T,1,0.2", {"absorbing": "T"}, {"A": 0.3}, id="ties"),
        pytest.param(
            "A,a_wait,A,1,-1\nA,try,A,0.5,-3\nA,try,T,0.5,-3", {"absorbing": "T"}, {"A": -6}, id="a start without end"
        ),
        pytest.param(
            "A,a,B,1,0\nB,a,A,1,0\nB,b,T,1,5", {"absorbing": "T"}, {"A": 5, "B": 5}, id="a free loop does not collect"
        ),
        pytest.param("A,a,B,1,1\nB,a,A,1,-2\nB,b,T,1,0", {"absorbing": "T"}, {"A": 1, "B": 0}, id="mixed signs"),
        pytest.param("A,a,A,0.999999999,1\nA,a,T,1e-9,1", {"absorbing": "T"}, {"A": 1e9}, id="a rare end"),
        pytest.param(
            "A,a,A,1,1\nB,a,B,1,-1e12\nC,a,A,1,0\nC,b,B,1,0",
            {"discount": 0.9, "initial": "C"},
            {"A": 10, "C": 9},
            id="a huge penalty elsewhere",
        ),
    ],
)
def test_known_values(rows, settings, expected):
    posed = problem(rows, **settings)
    solution = rm.solve(posed, method="value-iteration")
    assert (solution.status, solution.exact) == ("optimal", True)
    assert values(solution, expected) == pytest.approx(list(expected.values()), rel=1e-11)
    assert rm.evaluate(posed, solution.policy).value == pytest.approx(solution.value, rel=1e-11)


def test_a_long_ring_stays_sparse():
    size = 1_000_000  # dense, it would take 8 TB
    ring = sparse.csr_array((np.ones(size), (np.arange(size), (np.arange(size) + 1) % size)))
    model = rm.Model.from_pairs(np.arange(size), np.zeros(size, int), ring, reward=np.ones(size))
    solution = rm.solve(rm.Problem(model, maximize=REWARD.mean(), horizon="infinite", discount=0.9))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(10, rel=1e-12))


@pytest.mark.parametrize(
    ("rows", "criterion", "expected"),
    [
        ("A,stop,T,1,3\nA,loop,A,1,1", REWARD.mean(), math.inf),
        ("A,stop,T,1,3\nA,loop,B,1,2\nB,loop,A,1,-1", REWARD.mean(), math.inf),
        ("A,go,T,0.9,3\nA,go,B,0.1,3\nB,loop,B,1,-1", REWARD.mean(), -math.inf),
        ("A,go,T,0.5,-1\nA,go,A,0.5,-1", REWARD.entropic(aversion=0.7), -math.inf),
        ("A,go,T,0.5,-1\nA,go,A,0.5,-1", REWARD.entropic(aversion=math.log(2)), -math.inf),
        ("A,go,T,0.5,1\nA,go,A,0.5,1", REWARD.entropic(aversion=-0.7), math.inf),
    ],
)
def test_an_infinite_value_is_reported(rows, criterion, expected):
    posed = problem(rows, criterion, absorbing="T", initial="A")
    solution = rm.solve(posed)
    assert (solution.status, solution.value, solution.bound) == ("unbounded", expected, expected)
    assert rm.evaluate(posed, solution.policy).value == expected


@pytest.mark.parametrize("aversion", [1e-12, 0.1, 0.693, -5.0])
def test_entropic_value_of_a_geometric_time(aversion):
    posed = problem("A,go,T,0.5,-1\nA,go,A,0.5,-1", REWARD.entropic(aversion=aversion), absorbing="T", initial="A")
    assert rm.solve(posed).value == pytest.approx(-1 + math.log1p(-math.expm1(aversion)) / aversion, rel=1e-10)


def test_large_entropic_totals_do_not_overflow():
    posed = problem("A,go,T,0.5,-1000\nA,go,T,0.5,-1010", REWARD.entropic(aversion=1), absorbing="T", initial="A")
    assert rm.solve(posed).value == pytest.approx(-1009.306898)


@pytest.mark.parametrize("aversion", [0, 0.5, -0.5])
def test_a_loop_that_cancels_is_refused(aversion):
    rows, criterion = "A,a,B,1,1\nB,a,A,1,-1\nA,stop,T,1,0\nC,a,T,1,2", REWARD.entropic(aversion=aversion)
    posed = problem(rows, criterion, absorbing="T", initial="A")
    with pytest.raises(rm.ProblemError, match="loop through state 'A'"):
        rm.solve(posed)
    with pytest.raises(rm.ProblemError, match="loop through state 'A'"):
        rm.evaluate(posed, {"A": "a"})
    assert rm.solve(problem(rows, criterion, absorbing="T", initial="C")).value == 2


def test_both_infinities_at_once_are_refused():
    with pytest.raises(rm.ProblemError, match="gain without end, and also lose"):
        rm.solve(problem("A,a,B,0.5,0\nA,a,C,0.5,0\nA,b,D,1,0\nB,a,B,1,1\nC,a,C,1,-2\nD,a,D,1,0", initial="A"))


def test_the_summary_says_when_the_policy_idles():
    idle = rm.solve(problem("A,wait,A,1,0\nA,stop,T,1,-3", absorbing="T", initial="A"))
    assert (idle.value, idle.policy.action("A")) == (0, "wait")
    assert "idle for ever" in str(idle)
    assert "idle" not in str(rm.solve(problem("A,wait,A,1,0\nA,stop,T,1,3", absorbing="T", initial="A")))
    assert "idle" not in str(rm.solve(problem("A,stop,T,1,3\nT,stay,T,1,0", initial="A")))


def test_terminal_values_count_on_absorption_and_when_idling():
    rows = "A,wait,A,1,0\nA,stop,T,1,-3"
    for terminal, expected in [({"T": 5}, 2), ({"T": 5, "A": 4}, 4)]:
        posed = problem(rows, rm.Reward("reward", terminal=terminal).mean(), absorbing="T", initial="A")
        solution = rm.solve(posed)
        assert solution.value == expected == rm.evaluate(posed, solution.policy).value


@pytest.mark.parametrize(("size", "up"), [(10, 0.4), (60, 0.3), (1500, 0.49)])
def test_gamblers_ruin(size, up):
    rows = "\n".join(f"{x},bet,{x + 1},{up},0\n{x},bet,{x - 1},{1 - up},0\n{x},wait,{x},1,0" for x in range(1, size))
    solution = rm.solve(problem(rows, rm.Visit([size]), absorbing=[0, size], initial=size // 2))
    odds = (1 - up) / up
    assert solution.status == "optimal"
    assert values(solution, [0, size]) == [0, 1]
    assert solution.details.values.action_values(size - 1)["bet"] == pytest.approx(values(solution, [size - 1])[0])
    assert solution.value == pytest.approx((odds ** (size // 2) - 1) / (odds**size - 1), rel=1e-8, abs=0)


@pytest.mark.parametrize("aversion", [0.0, 0.8, -0.8])
@pytest.mark.parametrize("low", [0.0, -0.7])
def test_undiscounted_against_every_stationary_policy(aversion, low):
    finite = 0
    for seed in range(12):
        rows = endless.looping_rows(seed, low)
        criterion = COST.entropic(aversion=aversion)
        posed = rm.Problem(model_of(rows), minimize=criterion, horizon="infinite", initial="s0", absorbing="end")
        policies = list(endless.stationary_policies(rows))
        truths = [endless.limit(rows, policy, aversion) for policy in policies]
        try:
            solution, first = rm.solve(posed), rm.evaluate(posed, policies[0])
        except rm.ProblemError as error:
            assert "lose without end" in str(error)  # noqa: PT017
            assert (aversion, low) == (0, -0.7)
            continue
        assert first.value == pytest.approx(truths[0], abs=1e-7), seed
        assert solution.status == ("optimal" if math.isfinite(min(truths)) else "unbounded"), seed
        assert (solution.value, solution.bound) == pytest.approx((min(truths),) * 2, abs=1e-7), seed
        taken = {state: solution.policy.action(state) for state in policies[0]}
        assert truths[policies.index(taken)] == pytest.approx(solution.value, abs=1e-7), seed
        finite += math.isfinite(solution.value)
    assert finite >= 4


@pytest.mark.parametrize("aversion", [0.0, 1.0, -0.5])
@pytest.mark.parametrize("seed", range(3))
def test_discounted_against_a_long_recursion(seed, aversion):
    rows = random_rows(seed, states=4, low=-2)
    criterion = COST.entropic(aversion=aversion)
    posed = rm.Problem(model_of(rows), minimize=criterion, horizon="infinite", discount=0.8, initial="s0")
    solution, best = rm.solve(posed), endless.discounted(rows, 0.8, aversion)
    assert solution.status == "optimal"
    assert (solution.value, solution.bound) == pytest.approx((best["s0"],) * 2, abs=1e-8)
    assert endless.discounted(rows, 0.8, aversion, solution.policy.probabilities)["s0"] == pytest.approx(
        best["s0"], abs=1e-8
    )
    assert rm.evaluate(posed, solution.policy).value == pytest.approx(best["s0"], abs=1e-8)
    later = endless.discounted(rows, 0.8, aversion * 0.8**9)
    assert solution.details.values.value("s1", stage=9) == pytest.approx(later["s1"], abs=1e-8)
    assert min(solution.details.values.action_values("s0").values()) == pytest.approx(best["s0"], abs=1e-8)


@pytest.mark.parametrize("slowest", [0.8, 1.0])
def test_means_with_different_discounts_and_stages_match_a_long_horizon(slowest):
    rows = [row | {"probability": 0.7 * row["probability"]} for row in random_rows(5, states=4, low=-2)]
    rows += [row | {"next_state": "end", "probability": row["probability"] * 3 / 7} for row in rows]
    rows = [row | {"stage": None} for row in rows] + [row | {"stage": 1, "cost": -row["cost"]} for row in rows]
    settings = {"minimize": COST.mean() + 3 * rm.Cost("wear").mean(discount=0.5), "initial": "s0", "absorbing": "end"}
    posed = rm.Problem(model_of(rows), horizon="infinite", discount=slowest, **settings)
    solution = rm.solve(posed)
    long = rm.solve(rm.Problem(model_of(rows), horizon=120, discount=slowest, **settings))
    assert solution.status == "optimal"
    assert (solution.value, rm.evaluate(posed, solution.policy).value) == pytest.approx((long.value,) * 2, rel=1e-10)


@pytest.mark.parametrize("reach", [2, 700], ids=["slow mixing", "fast mixing"])
@pytest.mark.parametrize(("discount", "ending"), [(0.97, 0), (0.99999, 0), (1, 0.03)])
def test_large_models_against_dense_policy_iteration(reach, discount, ending):
    size, random = 700, np.random.default_rng(0)
    moves, cost = np.zeros((2, size + 1, size + 1)), random.random((size + 1, 2))
    for _ in range(3):
        target = (np.arange(size) + random.integers(-reach, reach + 1, (2, size))) % size
        moves[[[0], [1]], np.arange(size), target] += (1 - ending) / 3
    moves[:, :, size] = 1 - moves.sum(axis=2).round(14)
    model = rm.Model.from_arrays(moves, cost=cost)
    solution = rm.solve(
        rm.Problem(model, minimize=COST.mean(), horizon="infinite", discount=discount, initial=0, absorbing=size)
    )
    inner, best, taken = discount * moves[:, :size, :size], np.zeros(size), None
    while not np.array_equal(taken, taken := (cost[:size].T + inner @ best).argmin(axis=0)):
        best = np.linalg.solve(np.eye(size) - inner[taken, np.arange(size)], cost[np.arange(size), taken])
    assert solution.status == "optimal"
    assert solution.bound * (1 - 1e-10) <= best[0] <= solution.value * (1 + 1e-10)
    assert values(solution, range(0, size, 50)) == pytest.approx(best[::50], rel=1e-6)


@pytest.mark.parametrize("aversion", [0, 1])
def test_a_time_limit_leaves_true_bounds(aversion):
    rows = random_rows(1, states=6, actions=3)
    criterion = COST.entropic(aversion=aversion)
    posed = rm.Problem(model_of(rows), minimize=criterion, horizon="infinite", discount=0.8, initial="s0")
    hurried = rm.solve(posed, time_limit=0)
    earned = endless.discounted(rows, 0.8, aversion, hurried.policy.probabilities)["s0"]
    assert "time limit" in hurried.message
    assert hurried.bound - 1e-9 <= endless.discounted(rows, 0.8, aversion)["s0"] <= earned <= hurried.value + 1e-9


@pytest.mark.parametrize("aversion", [0.1, 0.11])
def test_a_large_entropic_total_on_either_side_of_diverging(aversion):
    size = 700
    targets = np.column_stack([np.random.default_rng(0).integers(size, size=(size, 3)), np.full(size, size)])
    moves = sparse.csr_array((np.tile([0.3, 0.3, 0.3, 0.1], size), (np.repeat(np.arange(size), 4), targets.ravel())))
    model = rm.Model.from_pairs(np.arange(size), np.zeros(size, int), moves, cost=np.ones(size))
    posed = rm.Problem(model, minimize=COST.entropic(aversion=aversion), horizon="infinite", initial=0, absorbing=size)
    growth = 0.9 * math.exp(aversion)
    expected = 1 + math.log(0.1 / (1 - growth)) / aversion if growth < 1 else math.inf
    assert rm.solve(posed).value == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("aversion", [0.1, -0.1, 1.5])
def test_a_value_of_exactly_nothing_beside_a_loop(aversion):
    rows = "A,a,A,0.25,0\nA,a,B,0.35,0\nA,a,T,0.4,0\nB,a,A,0.3,0\nB,a,B,0.3,0\nB,a,C,0.4,0\nC,a,A,1,0\nD,a,A,1,-2"
    for criterion in (REWARD.entropic(aversion=aversion), rm.Visit(["D"])):
        solution = rm.solve(problem(rows, criterion, absorbing="T", initial="B"))
        assert (solution.status, solution.value, solution.bound) == ("optimal", 0, 0)


@pytest.mark.parametrize("weight", [1, -1])
def test_a_total_that_only_overflows_is_not_called_infinite(weight):
    posed = problem("A,a,A,1,100", weight * REWARD.exponential(coefficient=1), discount=0.9)
    with pytest.raises(rm.UnsupportedError, match="finite, but too large"):
        rm.solve(posed)


@pytest.mark.parametrize(
    ("rows", "settings", "best"),
    [
        ("A,a,B,1,-1\nA,b,B,1,-0.999\nB,a,A,0.999999999999,0\nB,a,T,1e-12,0", {"absorbing": "T"}, -0.999e12),
        ("A,a,B,1,0\nB,a,A,1,-2\nA,b,A,1,-0.9999", {"discount": 1 - 2**-40}, -0.9999 * 2**40),
    ],
)
def test_gains_below_rounding_stay_in_the_bound_of_a_very_long_run(rows, settings, best):
    solution = rm.solve(problem(rows, initial="A", **settings))
    assert solution.value * (1 + 1e-9) <= best <= solution.bound * (1 - 1e-9)
    assert solution.status == "optimal" or "hidden by rounding" in solution.message


def test_a_policy_on_the_way_that_wanders_too_long_is_passed_over():
    """On a large frozen lake, the first improvement steers clear of every hole before it has heard of the goal."""
    side, slip = 50, 0.02
    cells, goal = np.arange(side**2), side**2 - 1
    holes = np.setdiff1d(np.flatnonzero(np.random.default_rng(1).random(side**2) < 0.08), [0, 1, side, goal])
    row, column = np.divmod(cells, side)
    ways = [
        np.clip(row + down, 0, side - 1) * side + np.clip(column + right, 0, side - 1)
        for down, right in [(0, 1), (1, 0), (0, -1), (-1, 0)]
    ]
    moves = [sparse.csr_array((np.ones(side**2), (cells, way)), shape=(side**2,) * 2) for way in ways]
    slippery = [(1 - 2 * slip) * moves[way] + slip * (moves[way - 1] + moves[(way + 1) % 4]) for way in range(4)]
    model = rm.Model.from_arrays(slippery, cost=np.ones((side**2, 4)))
    ends = [*holes.tolist(), goal]
    solution = rm.solve(rm.Problem(model, maximize=rm.Visit([goal]), horizon="infinite", initial=0, absorbing=ends))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(1))
