"""Frontiers, against curves worked by hand and against solving each point alone."""

import json
import math
import signal
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import riskmdp as rm
from riskmdp import clock
from riskmdp.solvers.markov.method import MarkovSearch
from riskmdp.solvers.oracles.means import ColumnGeneration
from riskmdp.studies.frontiers import attitudes

PAY, USE = rm.Reward("pay"), rm.Cost("use")


def choice(*rows):
    """One state. Each row is an action, a probability, a pay and a use."""
    table = pd.DataFrame(rows, columns=["action", "probability", "pay", "use"])
    return rm.Model.from_table(table.assign(state="s", next_state="s"))


MENU = choice(("a", 1, 10, 6), ("b", 1, 2, 2), ("c", 1, 8, 4))
BUDGET = rm.Problem(MENU, maximize=PAY.mean(), subject_to=USE.mean() <= 3, horizon=1, initial="s")
BET = choice(("bet", 0.5, 10, 0), ("bet", 0.5, 0, 0), ("keep", 1, 4, 0))


@pytest.mark.parametrize("policy", ["markov", "history"])
@pytest.mark.parametrize("floor", [False, True])
def test_the_curve_is_the_hull_of_the_menu(policy, floor):
    side = -1 if floor else 1
    problem = replace(BUDGET, subject_to=-USE.mean() >= -3) if floor else BUDGET
    curve = rm.frontier(problem, policy=policy)
    table = curve.to_frame()
    budget = side * table["limit"]
    assert curve.one_pass == (policy == "history")
    assert (budget.min(), budget.max()) == pytest.approx((2, 6))
    assert table["value"].tolist() == pytest.approx(np.interp(budget, [2, 4, 6], [2, 8, 10]))
    assert table["bound"].tolist() == pytest.approx(table["value"].tolist(), rel=1e-4)
    assert table.loc[budget == 3, "price"].item() == pytest.approx(side * 3)
    assert curve.at(side * 5.5).value == pytest.approx(9.5)
    assert curve.at(side * 1).status == "infeasible"
    assert rm.frontier(problem, policy=policy, values=[side * 1]).to_frame()["status"].tolist() == ["infeasible"]


@pytest.mark.parametrize("horizon", [6, "infinite"])
def test_one_pass_agrees_with_solving_each_limit_and_its_policies_run(horizon):
    problem = replace(rm.examples.inventory_shortage(capacity=2, discount=0.5), horizon=horizon)
    curve = rm.frontier(problem, policy="history", points=6)
    assert curve.one_pass
    for point in curve.to_frame().itertuples():
        posed = replace(problem, subject_to=problem.constraints[0].criterion <= point.limit)
        alone, picked = rm.solve(posed, policy="history"), curve.at(point.limit)
        result = rm.evaluate(posed, picked.policy)
        assert point.status == "optimal"
        assert result.feasible
        assert result.value == pytest.approx(point.value, rel=1e-7)
        assert point.bound <= alone.value + 1e-9
        assert alone.bound <= point.value + 1e-9


def test_a_markov_curve_never_rises_and_never_beats_the_bound():
    problem = rm.examples.queue(horizon=5)
    markov = rm.frontier(problem, method=MarkovSearch(kicks=0), points=8).to_frame()
    history = rm.frontier(problem, policy="history", values=markov["limit"]).to_frame()
    assert (np.diff(markov["value"]) <= 1e-4 * markov["value"][1:]).all()
    assert (markov["value"] >= history["bound"] - 1e-9).all()
    assert (markov["value"] > history["value"] + 0.01).any()


def test_the_other_limits_stay_in_force():
    problem = replace(BUDGET, subject_to=[PAY.mean() <= 9, USE.mean() <= 3])
    table = rm.frontier(problem, constraint=1, points=4).to_frame()
    assert table["value"].tolist() == pytest.approx(np.interp(table["limit"], [2, 4, 5], [2, 8, 9]))


def test_the_mean_against_the_risk_as_the_aversion_varies():
    problem = rm.Problem(BET, maximize=PAY.entropic(aversion=1), horizon=1, initial="s")
    curve = rm.frontier(problem, values=[0, 0.01, 1], risk=PAY.cvar(tail=0.5))
    table = curve.to_frame()
    assert table[["mean", "risk"]].to_numpy().tolist() == [[5, 0], [5, 0], [4, 4]]
    assert table["value"][1] == pytest.approx(-100 * math.log((1 + math.exp(-0.1)) / 2))
    assert curve.at(0.5).policy.action("s") == "keep"


def test_the_mean_against_a_penalty_as_its_weight_varies():
    problem = rm.Problem(BET, maximize=PAY.mean() - 3 * PAY.downside(target=1), horizon=1, initial="s")
    table = rm.frontier(problem).to_frame()
    bets = table["weight"] > -2
    assert table["mean"].tolist() == np.where(bets, 5, 4).tolist()
    assert table["risk"].tolist() == np.where(bets, 0.5, 0).tolist()


def test_ctrl_c_keeps_the_points_so_far_and_they_span_the_range():
    calls = []

    @dataclass(frozen=True)
    class Interrupted(ColumnGeneration):
        def run(self, problem, run):
            answer = super().run(problem, run)
            calls.append(problem)
            if len(calls) == 3:
                signal.raise_signal(signal.SIGINT)
            return answer

    curve = rm.frontier(BUDGET, method=Interrupted(), values=[2, 3, 4, 5, 6])
    assert curve.to_frame()["limit"].tolist() == [2, 4, 6]
    assert curve.message.startswith("Interrupted, with 3 of 5 points.")
    assert curve.at(5).status == "optimal"


def test_a_time_limit_is_reported_and_leaves_true_numbers():
    problem = rm.examples.queue()
    curve = rm.frontier(problem, policy="history", time_limit=0)
    point = curve.to_frame().set_index("limit").loc[2.5]
    assert "time limit" in curve.message
    assert point["status"] == "feasible"
    assert point["bound"] <= 6.5108 <= point["value"]


@pytest.mark.parametrize(
    ("settings", "culprit"),
    [
        ({"vary": "tail"}, "'tail'"),
        ({"constraint": 1}, "constraint"),
        ({"points": 1}, "points"),
        ({"values": []}, "values"),
        ({"values": [math.nan]}, "nan"),
        ({"values": [1], "points": 3}, "not both"),
        ({"risk": PAY.mean()}, "risk"),
    ],
)
def test_bad_settings_are_named(settings, culprit):
    with pytest.raises(rm.ProblemError, match=culprit):
        rm.frontier(BUDGET, **settings)


def test_the_command_draws_both_curves_and_saves_a_point(command, tmp_path):
    file = rm.examples.write("queue", tmp_path)
    short = ("frontier", file, "--horizon", 3, "--points", 3, "--out", tmp_path)
    code, output, _ = command(*short, "--policy", "both", "--plot", tmp_path / "curve.svg", "--json")
    assert code == 0
    assert [curve["policy"] for curve in json.loads(output)["curves"]] == ["markov", "history"]
    assert set(pd.read_csv(tmp_path / "frontier.csv")["policy"]) == {"markov", "history"}
    assert "with memory" in (tmp_path / "curve.svg").read_text()

    code, output, _ = command(*short, "--policy", "history", "--at", 1)
    assert code == 0
    result = rm.evaluate(replace(rm.read_problem(file), horizon=3), tmp_path)
    assert result.constraints[0].value == pytest.approx(1)
    assert command("frontier", file, "--values", "-1")[0] == 1
    assert command("frontier", file, "--values", "1;2")[0] == 2


def test_scoring_a_point_stops_at_the_deadline_and_says_so(monkeypatch):
    def overdue(problem, policy):
        assert clock.left() < np.inf
        raise clock.OverdueError

    monkeypatch.setattr(attitudes, "evaluate", overdue)
    problem = rm.examples.warehouse(room=4, sales=1, fee=6, horizon=2, aversion=0.1)
    curve = rm.frontier(problem, values=[0.1], time_limit=1000)
    assert curve.cut_short
    assert curve.to_frame()[["value", "mean", "risk"]].isna().to_numpy().tolist() == [[False, True, True]]
