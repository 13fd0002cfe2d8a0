"""Stating blends of measures: what is allowed, their defaults, their files and their estimates."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tiny
import tomli_w

import riskmdp as rm
from riskmdp.problem_file import problem_document

COST, REWARD = rm.Cost("cost"), rm.Reward("cost")
MEAN, CVAR, CAUTIOUS = COST.mean(), COST.cvar(tail=0.2), COST.entropic(aversion=0.5)
MODEL = tiny.model_of(tiny.random_rows(2, whole=True))
TIMED = tiny.table("state,action,next_state,probability,cost,upkeep,duration,duration_shape\ns,a,s,1,1,3,2,1")


def posed(**keys):
    return rm.Problem(MODEL, **{"horizon": 4, "initial": "s0"} | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"maximize": COST.variance()}, "a variance can be minimised or capped"),
        ({"maximize": REWARD.mean() + REWARD.variance()}, "a variance can be minimised or capped"),
        ({"minimize": MEAN, "subject_to": COST.variance() >= 1}, "a variance can be minimised or capped"),
        ({"minimize": MEAN - CVAR}, "a cost can be minimised or capped.*its weight is negative"),
        ({"minimize": MEAN + REWARD.var(tail=0.1)}, "a reward can be maximised or floored"),
        ({"minimize": MEAN + COST.entropic(aversion=-1)}, "risk-seeking"),
        ({"maximize": MEAN + CAUTIOUS}, "a cost can be minimised or capped"),
        ({"minimize": MEAN + COST.nested_cvar(tail=0.1)}, "nested CVaR takes no weight"),
        ({"minimize": MEAN + CAUTIOUS, "horizon": "average"}, "long-run average"),
        ({"minimize": COST.variance(), "initial": None}, "depends on where it starts"),
    ],
)
def test_a_direction_that_is_not_supported_is_refused_when_built(keys, message):
    with pytest.raises(rm.ProblemError, match=message):
        posed(**keys)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([(0, 0)], "at least two"),
        ([(0, 0), (1, 1), (1, 2)], "must not jump"),
        ([0, 1], "pairs"),
        ("ab", "pairs"),
        ([(0, 0), (1, np.nan)], "finite number"),
        (None, "needs 'points'"),
    ],
)
def test_a_bad_curve_is_refused(points, message):
    with pytest.raises(rm.ProblemError, match=message):
        COST.utility(points=points)


def test_a_curve_may_come_in_any_order_or_form():
    curve = COST.utility(points=[(0, 1), (2, 5)])
    assert curve == COST.utility(points=np.array([[2, 5], [0, 1]])) == COST.utility(points={2: 5, 0: 1})


@pytest.mark.parametrize(
    ("objective", "limit", "blend", "policy", "tolerance"),
    [
        (MEAN + 2 * COST.downside(target=1), None, False, "markov", 1e-6),
        (CAUTIOUS, None, False, "markov", 1e-6),
        (COST.evar(tail=0.2), CAUTIOUS, False, "markov", 1e-4),
        (MEAN, CVAR, False, "history", 1e-4),
        (MEAN + CAUTIOUS, None, True, "history", 1e-4),
        (2 * COST.evar(tail=0.2), None, True, "history", 1e-4),
        (COST.chance(worse_than=3), None, True, "history", 1e-4),
        (MEAN, COST.variance(), True, "history", 1e-4),
        (CAUTIOUS, CVAR, True, "history", 1e-4),
        (COST.evar(tail=0.2), COST.evar(tail=0.1), True, "history", 1e-4),
    ],
)
def test_defaults(objective, limit, blend, policy, tolerance):
    problem = posed(minimize=objective, subject_to=[] if limit is None else limit <= 9)
    assert (problem.is_blend, problem.default_policy, problem.default_tolerance) == (blend, policy, tolerance)
    if blend:
        with pytest.raises(rm.UnsupportedError):
            rm.solve(problem, method="backward-induction")


def test_a_file_says_what_python_says(tmp_path):
    objective = REWARD.utility(points=[(0, 0), (4, 3), (9, 4)]) - 0.1 * REWARD.variance()
    limits = [REWARD.chance(worse_than=2) <= 0.1, 0.5 * MEAN + 0.5 * CVAR <= 20]
    timed = rm.Problem(TIMED, minimize=COST.mean(per_time="upkeep"), horizon="infinite", discount_rate=0.05)
    for problem in (posed(maximize=objective, subject_to=limits), timed):
        rm.write_model(problem.model, tmp_path / "m.csv")
        (tmp_path / "p.toml").write_text(tomli_w.dumps(problem_document(problem, "m.csv")))
        again = rm.read_problem(tmp_path / "p.toml")
        assert (again.criteria, again.discount_rate) == (problem.criteria, problem.discount_rate)


@pytest.mark.parametrize(
    ("flags", "criterion"),
    [
        (["--measure", "chance", "--worse-than", 5], COST.chance(worse_than=5)),
        (["--measure", "variance"], COST.variance()),
        (["--utility", "-1:0,4:3,9:4"], COST.utility(points=[(-1, 0), (4, 3), (9, 4)])),
    ],
)
def test_flags_replace_a_files_measure(command, tmp_path, flags, criterion):
    rm.write_model(MODEL, tmp_path / "m.csv")
    (tmp_path / "p.toml").write_text(tomli_w.dumps(problem_document(posed(minimize=CVAR), "m.csv")))
    (tmp_path / "policy.csv").write_text("state,action\ns0,a0\ns1,a0\ns2,a0\n")
    output = command("evaluate", tmp_path / "p.toml", tmp_path / "policy.csv", "--json", *flags)[1]
    assert json.loads(output)["value"] == rm.evaluate(posed(minimize=criterion), lambda state: "a0").value


@pytest.mark.parametrize(
    "criterion",
    [
        COST.chance(worse_than=7),
        COST.variance(),
        COST.utility(points=[(0, 0), (7, 1), (8, 4)]),
        MEAN + CVAR + 0.1 * COST.variance() + CAUTIOUS,
        MEAN + COST.var(tail=0.2),
    ],
    ids=str,
)
def test_intervals_cover_at_about_their_level(criterion):
    problem = rm.Problem(tiny.model_of(tiny.random_rows(5, outcomes=4)), minimize=criterion, horizon=4, initial="s0")
    policy = rm.solve(replace(problem, minimize=MEAN)).policy
    truth = rm.evaluate(problem, policy).value
    found = [rm.simulate(problem, policy, runs=500, seed=seed, level=0.8).objective for seed in range(50)]
    assert 33 <= sum(each.low <= truth <= each.high for each in found) <= 47


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({"discount_rate": -0.1}, rm.ProblemError, "0 or more"),
        ({"discount": 0.9}, rm.ProblemError, "not both"),
        ({"minimize": COST.mean(discount=0.9)}, rm.ProblemError, "not both"),
        ({"model": MODEL}, rm.ProblemError, r"use discount=0\.904837"),
        ({"horizon": "average"}, rm.ProblemError, "long-run average"),
        ({"horizon": 3}, rm.UnsupportedError, "covers means over horizon='infinite'"),
        ({"minimize": CAUTIOUS}, rm.UnsupportedError, "covers means over horizon='infinite'"),
    ],
)
def test_a_discount_rate_is_checked(keys, error, message):
    with pytest.raises(error, match=message):
        rm.Problem(**{"model": TIMED, "minimize": MEAN, "horizon": "infinite", "discount_rate": 0.1} | keys)


def test_a_discount_by_decision_in_a_timed_model_is_noted():
    problem = rm.Problem(TIMED, minimize=MEAN, horizon="infinite", discount=0.9, initial="s")
    assert "discount_rate" in " ".join(problem.notes)
    assert replace(problem, discount=1, discount_rate=0.1).notes == ()


def test_a_discount_rate_is_simulated_through_each_step():
    """Upkeep of 3 for ever is worth 3 / r. Payments of 1 at exponential intervals of mean 2 are worth 1 + 1 / 2r."""
    problem = rm.Problem(TIMED, minimize=COST.mean(per_time="upkeep"), horizon="infinite", discount_rate=0.25)
    found = rm.simulate(problem, {"s": "a"}, level=0.999).objective
    assert found.low < 12 + 3 < found.high < found.low + 0.1


def test_a_square_past_the_largest_double_is_noted_and_harmless():
    model = tiny.table("state,action,next_state,probability,cost\ns,a,s,1,3\ns,b,s,1,1e300")
    solution = rm.solve(rm.Problem(model, minimize=COST.semivariance(target=1), horizon=2, initial="s"))
    assert (solution.status, solution.value) == ("optimal", 8)
    assert "too large for a double" in " ".join(solution.notes)


class Ticking:
    """A simulator that pays 0.1 at once and 3 for each unit of time, in steps of 2 units."""

    def reset(self, random):
        return "s"

    def actions(self, state):
        return ["a"]

    def step(self, action):
        return "s", {"cost": 0.1, "upkeep": 3.0}, 2.0


def test_a_simulator_takes_a_discount_rate_a_chance_and_a_series():
    def value(criterion, **keys):
        return rm.simulate(Ticking(), pd.Series({"s": "a"}), runs=2, minimize=criterion, **keys).objective.value

    timed = value(COST.mean(per_time="upkeep"), horizon="infinite", discount_rate=0.25)
    assert timed == pytest.approx(12 + 0.1 / (1 - np.exp(-0.5)))
    assert value(COST.chance(worse_than=0, terminal=pd.Series({"s": -0.3})), horizon=3) == 0
    assert value(rm.Visit(pd.Series({"s": False, "t": True})), horizon=3) == 0
    with pytest.raises(rm.ProblemError, match="no order"):
        value(rm.Visit(np.array([True, False])), horizon=3)
