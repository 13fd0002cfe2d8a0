"""A huge penalty on actions that no good policy takes changes no answer, even where most rows carry it."""

import math

import pytest
import tiny

import riskmdp as rm

COST, WEAR = rm.Cost("cost"), rm.Cost("wear")
ROWS = tiny.random_rows(3)
FOR_EVER = {"horizon": "infinite", "discount": 0.8}


def penalised(penalty):
    """Each state gets five more actions, which cost and wear this much."""
    more = [
        {"state": f"s{x}", "action": f"no{a}", "next_state": "s0", "probability": 1.0, "cost": penalty, "wear": penalty}
        for x in range(3)
        for a in range(5)
    ]
    return tiny.model_of(ROWS + more)


@pytest.mark.parametrize("penalty", [1e20, 1.7e308])
@pytest.mark.parametrize(
    ("objective", "limits", "span", "method"),
    [
        (COST.evar(tail=0.3), [], {"horizon": 5}, "auto"),
        (COST.evar(tail=0.3), [], FOR_EVER, "auto"),
        (COST.nested_cvar(tail=0.3), [], {"horizon": 5}, "auto"),
        (COST.nested_cvar(tail=0.3), [], FOR_EVER, "auto"),
        (COST.entropic(aversion=2), [], {"horizon": 3}, "primal-lp"),
        (COST.entropic(aversion=2), [], {"horizon": 3}, "dual-lp"),
        (COST.mean(), ["wear"], {"horizon": 3}, "column-generation"),
        (COST.mean(), ["wear"], {"horizon": 3}, "dual-lp"),
    ],
)
def test_the_answer_is_that_without_the_penalty(objective, limits, span, method, penalty):
    def solved(model, minimize, subject_to=(), method="auto"):
        return rm.solve(
            rm.Problem(model, minimize=minimize, subject_to=subject_to, initial="s0", **span), method=method
        )

    plain = tiny.model_of(ROWS)
    limits = [WEAR.mean() <= solved(plain, WEAR.mean()).value + 0.05 for _ in limits]
    expected, found = solved(plain, objective, limits), solved(penalised(penalty), objective, limits, method)
    assert found.status == "optimal"
    assert (found.value, found.bound) == pytest.approx((expected.value, expected.value), rel=2e-4)
    assert found.bound <= expected.value * (1 + 1e-12)


def test_penalties_do_not_widen_the_allowance_on_a_limit():
    problem = rm.Problem(penalised(1e20), minimize=COST.mean(), subject_to=WEAR.mean() <= 0, horizon=3, initial="s0")
    assert rm.solve(problem).status == "infeasible"


def test_a_vast_gain_just_outside_the_tail_leaves_nested_cvar_alone():
    model = tiny.table("""
        state, action, next_state, probability, cost
        s, a, s, 0.1, 4
        s, a, s, 0.7, 2
        s, a, s, 0.2, -1e300""")
    with pytest.warns(UserWarning, match="tail"):
        problem = rm.Problem(model, minimize=COST.nested_cvar(tail=0.8), horizon=1, initial="s")
    assert rm.solve(problem).value == pytest.approx(2.25)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e300])
def test_evar_is_found_at_any_scale(size):
    model = tiny.table(f"""
        state, action, next_state, probability, cost
        s, a, s, 0.9, 0
        s, a, s, 0.1, {size}
        t, a, t, 1, 1""")
    solution = rm.solve(rm.Problem(model, minimize=COST.evar(tail=0.5), horizon=1, initial="s"))
    unit = min((math.log(0.9 + 0.1 * math.exp(a / 1000)) + math.log(2)) / (a / 1000) for a in range(1, 9000))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(size * unit, rel=1e-6))


@pytest.mark.parametrize("span", [{"horizon": 1}, FOR_EVER])
def test_a_square_that_no_double_holds_is_not_reported_as_a_number(span):
    model = tiny.table("""
        state, action, next_state, probability, cost
        s, a, s, 0.999, 0
        s, a, s, 0.001, 1e200""")
    solution = rm.solve(rm.Problem(model, minimize=COST.semivariance(target=0), **span))
    assert (solution.status, solution.value, solution.exact) == ("feasible", math.inf, False)
    assert "too large for a double" in solution.message


@pytest.mark.parametrize("measure", ["cvar", "evar"])
def test_a_vast_gain_that_begins_where_the_tail_ends_does_not_count(measure):
    model = tiny.table("""
        state, action, next_state, probability, cost
        s, a, s, 0.5, 2
        s, a, s, 0.5, -1e300""")
    problem = rm.Problem(model, minimize=getattr(COST, measure)(tail=0.5), horizon=1, initial="s")
    assert rm.evaluate(problem, {"s": "a"}).value == 2
