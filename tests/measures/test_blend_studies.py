"""Frontiers, sweeps and the report, on blends of measures."""

import numpy as np
import pytest
import tiny

import riskmdp as rm

COST, PROFIT = rm.Cost("cost"), rm.Reward("cost")
CHOICES = tiny.table(
    """state,action,next_state,probability,cost
    s,sure,s,1,5
    s,mild,s,0.5,2
    s,mild,s,0.5,6
    s,wild,s,0.5,-4
    s,wild,s,0.5,10"""
)


def posed(**keys):
    return rm.Problem(CHOICES, horizon=1, initial="s", **keys)


@pytest.mark.parametrize(
    ("risk", "weight", "risks"), [(COST.cvar(tail=0.25), 1, [10, 6, 5]), (COST.variance(), 0.05, [49, 4, 0])], ids=str
)
def test_a_frontier_over_the_weight_gives_the_mean_against_the_risk(risk, weight, risks):
    curve = rm.frontier(posed(minimize=0.5 * COST.mean() + weight * risk), points=7)
    table = curve.to_frame()
    assert (curve.vary, curve.axes, set(table.status)) == ("weight", (str(risk), "mean cost"), {"optimal"})
    corners = table[["mean", "risk"]].round(6).drop_duplicates().to_numpy().tolist()
    assert corners == [list(pair) for pair in zip([3, 4, 5], risks, strict=True)]
    assert table.value.tolist() == pytest.approx((0.5 * table["mean"] + table.weight * table.risk).tolist())


def test_the_variance_of_a_reward_is_traded_with_a_negative_weight():
    table = rm.frontier(posed(maximize=PROFIT.utility(points=[(0, 0), (1, -1)]) - PROFIT.variance()), values=[0, -1])
    assert table.to_frame()[["weight", "risk"]].to_numpy() == pytest.approx(np.array([[-1, 0], [0, 49]]))


def test_the_tail_inside_a_sum_can_vary():
    problem = posed(minimize=COST.mean() + COST.cvar(tail=0.25))
    assert rm.frontier(problem, vary="tail", values=[0.25, 1]).to_frame().value.tolist() == pytest.approx([10, 6])


def test_a_sweep_varies_the_new_parameters_and_weights():
    def values(problem, grid):
        return rm.sweep(problem, grid).value.tolist()

    chance = posed(minimize=COST.chance(worse_than=5))
    assert values(chance, {"worse_than": [-5, 2, 5]}) == pytest.approx([1, 0.5, 0])
    curves = [[(0, 0), (1, 1)], [(0, 0), (5, 5), (6, 15)]]
    assert values(posed(minimize=COST.utility(points=curves[0])), {"points": curves}) == pytest.approx([3, 5])
    blend = posed(minimize=COST.mean() + COST.variance())
    assert values(blend, {"objective.1.weight": [0.01, 0.1, 1]}) == pytest.approx([3.49, 4.4, 5])


def test_the_report_compares_a_blend_with_the_mean_alone(tmp_path):
    problem = posed(minimize=COST.mean() + 2 * COST.cvar(tail=0.25), subject_to=COST.chance(worse_than=5) <= 0.1)
    rm.write_report(rm.solve(problem), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Caution costs 2 (67%) in mean cost." in page
    assert "ends above 5." in page
    assert "Left out" not in page
