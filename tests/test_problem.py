import dataclasses

import numpy as np
import pytest
import tiny

import riskmdp as rm

MODEL = tiny.table("state,action,next_state,probability,cost\nlow,wait,high,1,1\nhigh,wait,low,1,2\nhigh,stop,end,1,3")
COST = rm.Cost("cost")


def problem(**changes):
    return rm.Problem(
        MODEL, **{"minimize": COST.mean(), "horizon": 2, "absorbing": ["end"], "initial": "low"} | changes
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: COST.entropic(gamma=1), "use aversion = gamma"),
        (lambda: COST.cvar(alpha=0.95), "tail = 1 − alpha"),
        (lambda: COST.cvar(confidence=0.95), "tail = 1 − confidence"),
        (lambda: COST.entropic(aversoin=1), "Did you mean 'aversion'"),
        (lambda: COST.entropic(), "needs 'aversion'"),
        (lambda: COST.entropic(aversion=float("nan")), "finite number"),
        (lambda: problem(minimize=COST.entropic(aversion=-1) + COST.mean()), "risk-seeking term"),
        (lambda: 1 <= COST.mean() <= 2, "two constraints"),
        (lambda: COST.mean() < 2, "use <="),
        (lambda: COST <= 2, r"\.mean\(\)"),
        (lambda: problem(minimize=COST), "must be a measure"),
        (lambda: problem(maximize=COST.mean()), "exactly one"),
        (lambda: problem(minimize=rm.Cost("costs").mean()), "Did you mean 'cost'"),
        (lambda: problem(initial="lwo"), "Did you mean 'low'"),
        (lambda: problem(initial={"low": 0.5, "high": 0.4}), "sum to 0.9"),
        (lambda: problem(initial={"low": 1.5, "high": -0.5}), "0 or more"),
        (lambda: problem(minimize=COST.mean(terminal={"hihg": 1})), "Did you mean 'high'"),
        (lambda: problem(absorbing=[]), "row 2: the next state 'end' has no rows"),
        (lambda: problem(horizon="infinte"), "Did you mean 'infinite'"),
        (lambda: problem(horizon=2.5), "whole number"),
        (lambda: problem(discount=1.05), "from 0 to 1"),
        (lambda: problem(initial=None, subject_to=[COST.mean() <= 9]), "Give `initial`"),
        (lambda: problem(horizon=10**12), "past the limit"),
        (lambda: rm.solve(problem(), method="backward-inductoin"), "Did you mean 'backward-induction'"),
        (lambda: rm.solve(problem(), method="frontier"), "Use 'backward-induction'"),
        (lambda: rm.solve(problem(), policy="markow"), "Did you mean 'markov'"),
        (lambda: rm.solve(problem(), tolerance=-1), "relative gap"),
    ],
)
def test_a_bad_question_is_refused_by_name(build, message):
    with pytest.raises(rm.Error, match=message):
        build()


def test_without_a_start_it_is_uniform_and_says_so():
    solution = rm.solve(problem(initial=None))
    assert solution.value == pytest.approx((3 + 3 + 0) / 3)
    assert "uniform start" in str(solution)


@pytest.mark.parametrize(
    ("initial", "horizon", "value"), [("end", 4, -40), ("high", 4, 3 - 20), ("low", 2, 1 + 1.5 - 10), ("low", 1, 1 + 3)]
)
def test_a_terminal_value_is_paid_on_arrival(initial, horizon, value):
    criterion = rm.Cost("cost", terminal={"end": -40, "high": 6}).mean()
    assert rm.solve(problem(minimize=criterion, initial=initial, horizon=horizon, discount=0.5)).value == value


def test_means_with_their_own_discounts_add_up():
    criterion = sum(
        [COST.mean(discount=0.5), np.float64(2) * COST.mean(terminal={"low": -4}), -COST.mean(discount=0) / 4]
    )
    assert rm.solve(problem(minimize=criterion)).value == pytest.approx((1 + 1) + 2 * (1 + 2 - 4) - 0.25)


def test_a_problem_is_immutable_and_copies_with_changes():
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem().horizon = 3
    assert rm.solve(dataclasses.replace(problem(), horizon=1)).value == 1


def test_late_stages_keep_their_digits_under_a_discount():
    model = tiny.table("state,action,next_state,probability,cost\ns,dear,s,1,2\ns,thrifty,s,1,1")
    solution = rm.solve(rm.Problem(model, minimize=COST.entropic(aversion=3), horizon=3000, discount=0.5))
    assert solution.policy.action("s", stage=2500) == "thrifty"
    assert solution.details.values.value("s", stage=2500) == pytest.approx(2)


def test_a_value_too_large_for_a_double_is_not_called_unbounded():
    solution = rm.solve(problem(minimize=COST.exponential(coefficient=1000)))
    assert (solution.status, solution.exact, solution.bound) == ("feasible", False, None)
    assert "too large for a double" in solution.message
