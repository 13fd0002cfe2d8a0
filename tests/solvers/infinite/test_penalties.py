"""A huge number that the answer does not depend on changes nothing, on any horizon without end."""

import sys

import numpy as np
import pandas as pd
import pytest

import riskmdp as rm

COST, WEAR = rm.Cost("cost"), rm.Cost("wear")
LARGEST = sys.float_info.max
COLUMNS = ["state", "action", "next_state", "probability", "cost", "wear"]
DISCOUNTED, ABSORBED, AVERAGE = (
    {"horizon": "infinite", "discount": 0.9},
    {"horizon": "infinite"},
    {"horizon": "average"},
)
QUESTIONS = {
    "discounted mean": (DISCOUNTED, 0, False),
    "discounted caution": (DISCOUNTED, 0.3, False),
    "discounted daring": (DISCOUNTED, -0.3, False),
    "discounted limit": (DISCOUNTED, 0, True),
    "absorbed mean": (ABSORBED, 0, False),
    "absorbed caution": (ABSORBED, 0.01, False),
    "absorbed limit": (ABSORBED, 0, True),
    "average mean": (AVERAGE, 0, False),
    "average caution": (AVERAGE, 0.3, False),
    "average daring": (AVERAGE, -0.3, False),
    "average limit": (AVERAGE, 0, True),
}


def ordinary(seed, size, ends):
    random, rows = np.random.default_rng(seed), []
    for state in range(size):
        for action in ("a", "b"):
            targets = [(state + 1) % size, *random.integers(size, size=2)] + ["end"] * ends
            for target, chance in zip(targets, random.dirichlet(np.full(len(targets), 4.0)), strict=True):
                rows.append((str(state), action, str(target), chance, random.uniform(-1, 5), random.random()))
    return rows


def extra(kind, size, penalty):
    """Rows that no good policy from state 0 meets."""
    states = [str(state) for state in range(size)]
    if kind == "actions":  # most of them
        return [(state, action, "0", 1, penalty, 0) for state in states for action in "xyz"]
    if kind == "apart":
        gamble = [("up", "x", "down", 0.5, penalty, 0), ("up", "x", "0", 0.5, 1, 0)]
        return [*gamble, ("down", "x", "up", 1, penalty / 3, 0), ("gift", "x", "0", 1, -penalty, 0)]
    onward = {"trap": [("bad", 1)], "detour": [("bad", 0.3), ("1", 0.7)]}[kind]
    ways = [(state, "x", target, 0.5, -1, 0) for state in states for target in ("bad", "0")]
    return ways + [("bad", "x", target, chance, penalty, 0) for target, chance in onward]


def posed(rows, question, limit=None):
    settings, aversion, _ = QUESTIONS[question]
    return rm.Problem(
        rm.Model.from_table(pd.DataFrame(rows, columns=COLUMNS)),
        minimize=COST.entropic(aversion=aversion),
        subject_to=[] if limit is None else [WEAR.mean() <= limit],
        initial="0",
        absorbing=["end"] * (settings is ABSORBED),
        **settings,
    )


def check(question, kind, penalty, size, seed=0, **options):
    settings, _, limited = QUESTIONS[question]
    rows, limit = ordinary(seed, size, settings is ABSORBED), None
    if limited:
        free = posed(rows, question)
        wear = rm.Problem(free.model, minimize=WEAR.mean(), initial="0", absorbing=free.absorbing, **settings)
        limit = (rm.solve(wear).value + rm.evaluate(wear, rm.solve(free).policy).value) / 2
    truth = rm.solve(posed(rows, question, limit))
    problem = posed(extra(kind, size, penalty) + rows, question, limit)
    solution = rm.solve(problem, **options)
    assert (truth.status, solution.status, solution.exact) == ("optimal", "optimal", True), solution
    assert (solution.value, solution.bound) == pytest.approx((truth.value, truth.value), rel=2e-6)
    scored = rm.evaluate(problem, solution.policy)
    assert scored.exact
    assert scored.value == pytest.approx(solution.value, rel=1e-8)
    return solution, truth


def cases():
    """To a taste for risk, a gamble on a penalty is no worse than the chance of it."""
    kinds = "actions", "apart", "trap", "detour"
    return [(x, kind) for x in QUESTIONS for kind in kinds if "daring" not in x or kind in ("actions", "apart")]


@pytest.mark.parametrize("penalty", [1e20, LARGEST])
@pytest.mark.parametrize(("question", "kind"), cases())
def test_on_a_small_model(question, kind, penalty):
    check(question, kind, penalty, 4)


@pytest.mark.parametrize("question", ["discounted mean", "discounted caution", "absorbed mean", "average mean"])
def test_on_a_model_too_large_to_factorise_at_once(question):
    check(question, "detour", 1e100, 650)


@pytest.mark.parametrize("question", ["average mean", "average caution"])
def test_by_relative_value_iteration(question):
    check(question, "detour", 1e20, 4, method="relative-value-iteration")


def test_a_gift_out_of_reach_does_not_make_a_large_model_diverge():
    check("absorbed caution", "apart", LARGEST, 650)


def test_the_values_of_good_and_bad_states_both_keep_their_digits():
    solution, truth = check("discounted mean", "trap", 1e100, 650)
    assert solution.details.values.value("bad") == pytest.approx(1e101, rel=1e-9)
    assert solution.details.values.value("7") == pytest.approx(truth.details.values.value("7"), rel=1e-6)


@pytest.mark.parametrize(("settings", "share"), [(DISCOUNTED, 0.9 / 0.19), (AVERAGE, 0.5)])
def test_a_penalty_that_cannot_be_avoided_is_paid_in_full(settings, share):
    rows = [("0", "a", "1", 1, 1, 0), ("1", "a", "0", 1, 2e200, 0), ("1", "b", "0", 1, 1e200, 0)]
    model = rm.Model.from_table(pd.DataFrame(rows, columns=COLUMNS))
    solution = rm.solve(rm.Problem(model, minimize=COST.mean(), initial="0", **settings))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(share * 1e200))


def test_a_discounted_total_past_the_largest_double_is_refused():
    with pytest.raises(rm.UnsupportedError, match="too large for a double"):
        rm.solve(posed([("0", "a", "0", 1, LARGEST, 0)], "discounted mean"))


@pytest.mark.parametrize("penalty", [1e20, LARGEST])
def test_caution_finds_the_loop_that_a_penalty_s_rounding_would_hide(penalty):
    rows = [("0", "a", "end", 1, penalty, 0), ("0", "b", "1", 0.5, 1, 0), ("0", "b", "end", 0.5, 1, 0)]
    solution = rm.solve(posed([*rows, ("1", "a", "0", 1, 0, 0)], "absorbed caution"))
    weight = np.exp(0.01) / 2
    assert (solution.status, solution.value) == ("optimal", pytest.approx(100 * np.log(weight / (1 - weight))))


def test_a_loop_hidden_among_steep_values_is_left_in_the_gap():
    rows = [("0", "a", "end", 1, 1e30, 0), ("0", "b", "1", 0.5, 0, 0), ("0", "b", "end", 0.5, 1e20, 0)]
    solution = rm.solve(posed([*rows, ("1", "a", "0", 1, 0, 0)], "absorbed caution"))
    assert solution.bound <= 1e20 <= solution.value


def test_a_long_run_entropic_rate_made_of_huge_gifts_has_a_true_bound():
    rows = [("0", "a", "1", 1, 1, 0), ("1", "a", "0", 1, -1e150, 0), ("1", "b", "1", 1, 3, 0)]
    solution = rm.solve(posed(rows, "average caution"))
    assert (solution.value, solution.bound) == pytest.approx((-5e149, -5e149))


def test_wandering_between_classes_keeps_clear_of_a_penalty():
    rows = [
        ("0", "stay", "0", 1, 0, 1),
        ("1", "stay", "1", 1, 1, 0),
        ("0", "go", "1", 1, 3, 3),
        ("1", "go", "0", 1, 3, 3),
    ]
    solution = rm.solve(posed([*rows, ("0", "never", "0", 1, 1e20, 0)], "average limit", 0.5))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(0.5, rel=1e-6))


def test_a_loop_that_gains_is_weighed_beside_a_penalty():
    rows = [("0", "play", "0", 0.5, -1, 1), ("0", "play", "1", 0.5, -1, 1), ("1", "play", "0", 1, -1, 1)]
    rows += [(state, action, "end", 1, x, x) for state in "01" for action, x in (("stop", 0), ("never", LARGEST))]
    solution = rm.solve(posed(rows, "absorbed limit", 7))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(-7))
