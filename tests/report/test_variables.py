"""Variables' names, and short rules, in plots and on the page."""

import html

import numpy as np
import pytest
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

import riskmdp as rm
from riskmdp.report.plots.style import COLOURS
from riskmdp.report.plots.totals import _spread_out


def solved(best, **states):
    """A problem whose best action is `best` of the stage and the first two variables, x and y."""
    model = rm.Model.from_dynamics(
        states=states,
        actions={"move": range(2)},
        noise={"nothing": [0]},
        stages=2,
        probability=lambda nothing: 1 + nothing,
        step=lambda stage, x, y, move: {"cost": move != best(stage, x, y)},
    )
    return rm.solve(rm.Problem(model, minimize=rm.Cost("cost").mean(), horizon=2, initial=model.states[-1]))


def drawn(solution, **settings):
    ax = rm.plots.policy(solution, ax=Figure().subplots(), **settings)
    return ax, (ax.images[0].get_array() == to_rgba_array(COLOURS[1])).all(axis=2).astype(int).tolist()


def test_two_variables_make_a_heat_map_of_one_stage():
    solution = solved(lambda stage, x, y: x > y + stage, x=[2, 0, 1], y=range(2))
    ax, actions = drawn(solution)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_legend().get_title().get_text()) == ("x\nat stage 0", "y", "move")
    assert actions == [[0, 1, 1], [0, 0, 1]]
    assert drawn(solution, stage=1)[1] == [[0, 0, 1], [0, 0, 0]]
    with pytest.raises(rm.PolicyError, match="from 0 to 1, not '2'"):
        drawn(solution, stage=2)


def test_further_variables_pick_blocks_and_the_rest_are_held():
    ax, actions = drawn(solved(lambda stage, x, y: x > y, **dict.fromkeys("axbyc", range(2))))
    assert ax.get_xlabel() == "a (in each block, x from 0 to 1)\nat stage 0, c 1"
    assert actions == [[0, 1, 0, 1], [0, 0, 0, 0]] * 2


def test_the_page_of_a_rule_shows_it_with_its_price_and_keeps_names_as_text(tmp_path):
    name = "<b>$x</b>"
    problem = solved(lambda stage, x, y: x > y, x=range(3), y=range(3)).problem
    problem = rm.Problem(problem.model, minimize=problem.objective, horizon=2)
    solution = rm.simplify(problem, leaves=2, features={name: lambda x, y: 7.5 * (x > y)})
    rm.write_report(solution, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert name in str(solution.policy)
    assert name not in page
    assert str(solution.policy) in html.unescape(page)
    assert "The price of simplicity" in page
    assert "<th>(x, y)</th>" in page
    curve, bound = rm.plots.simplicity(solution, ax=Figure().subplots()).lines
    assert curve.get_xydata().tolist() == [[1, solution.details.simplicity["value"][0]], [2, 0]]
    assert bound.get_ydata()[0] == 0


def test_a_wide_group_of_runs_is_drawn_with_its_spread():
    uniform = rm.Distribution(*(np.array([x]) for x in (5.0, 1.0, 0.0, 10.0, 100 / 12)))
    totals, chances = _spread_out(uniform)
    assert chances[totals > 9].sum() == pytest.approx(0.1, abs=0.01)
