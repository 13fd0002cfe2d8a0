"""The plots, the page, the notebook form and the terminal."""

import html
import io
import re
import shutil
import sys
from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.image import imread

import riskmdp as rm
from riskmdp.labels import Labels
from riskmdp.policies import Rule
from riskmdp.progress import status_line
from riskmdp.report.plots.style import COLOURS
from riskmdp.studies.neutral import neutral_problem

BET, KEEP, STATE = "<img src=x onerror=f()>", "_$5 & $x^{", "</svg>$\\a$"
COLUMN = "<b>$pay$</b>"
PAY, USE = rm.Reward(COLUMN), rm.Cost("use")
MODEL = rm.Model.from_table(
    {
        "state": [STATE] * 3,
        "action": [BET, BET, KEEP],
        "next_state": [STATE] * 3,
        "probability": [0.5, 0.5, 1],
        COLUMN: [10, 0, 4],
        "use": [0, 0, 1],
    }
)
CAUTIOUS = rm.Problem(MODEL, maximize=PAY.entropic(aversion=1), horizon=2, initial=STATE)
LIMITED = replace(CAUTIOUS, subject_to=USE.mean() <= 0.5)


def new_axes():
    return Figure().subplots()


def text_of(solution, tmp_path):
    rm.write_report(solution, tmp_path / "report.html")
    page = re.sub(r"<(svg|style).*?</\1>", "", (tmp_path / "report.html").read_text("utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def test_the_page_says_what_caution_costs(tmp_path):
    text = text_of(rm.solve(CAUTIOUS), tmp_path)
    assert "The best policy was found. This policy gives 8." in text
    assert f"Caution costs 2 (20%) in mean {COLUMN}. It gains 6.61 in" in text  # 8 + 2 log((1 + exp(−10)) / 2)
    assert f"always take '{KEEP}'" in text


def test_the_page_gives_each_price_and_the_limit_that_neutrality_breaks(tmp_path):
    text = text_of(rm.solve(replace(LIMITED, maximize=PAY.mean(), subject_to=USE.mean() >= 0.5)), tmp_path)
    assert "It is met, at 0.5. Its price is −1. Lowering the limit by 0.01 would, at this rate, raise" in text
    assert "The risk-neutral policy breaks the limit on mean use." in text


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"subject_to": USE.mean() <= -1}, "It is not met: the nearest level reached is 0."),
        ({"horizon": "average"}, "Caution costs 1 (20%)"),
        ({"horizon": "infinite", "discount": 0.5}, "for ever, at discount 0.5"),
        ({"horizon": "infinite", "maximize": PAY.mean()}, "The best value is infinite"),
        ({"maximize": PAY.cvar(tail=0.1)}, "Caution costs 2 (20%)"),
        ({"maximize": PAY.mean() - 9 * PAY.downside(target=1)}, f"downside {COLUMN} (target 1) 0 1 "),
        ({"maximize": PAY.entropic(aversion=-1)}, "There is no trade-off here"),
    ],
)
def test_every_kind_of_answer_has_a_page(changes, words, tmp_path):
    text = text_of(rm.solve(replace(CAUTIOUS, **changes)), tmp_path)
    assert words in text
    assert "Left out" not in text


def test_an_interrupted_solve_gets_its_page_with_no_further_work(tmp_path):
    text = text_of(replace(rm.solve(CAUTIOUS), interrupted=True), tmp_path)
    assert "The work was interrupted" in text
    assert "risk-neutral" not in text


def test_the_neutral_question():
    limited = replace(CAUTIOUS, subject_to=[USE.cvar(tail=0.1) <= 1, PAY.downside(target=1) <= 1])
    assert (neutral_problem(limited).maximize, neutral_problem(limited).constraints) == (PAY.mean(), (USE.mean() <= 1,))
    assert neutral_problem(replace(CAUTIOUS, maximize=-PAY.exponential(coefficient=-1))).maximize == PAY.mean()
    assert neutral_problem(replace(CAUTIOUS, maximize=PAY.mean())) is None


def test_the_command_writes_the_page(command, tmp_path):
    file = rm.examples.write("two-stage", tmp_path)
    assert command("solve", file, "--report", tmp_path / "page.html")[0] == 0
    assert "<h1>two-stage</h1>" in (tmp_path / "page.html").read_text("utf-8")
    assert command("solve", file, "--report", file)[0] == 2


def test_a_browser_draws_the_plots_asks_for_nothing_and_shows_labels_as_typed(tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("The report was not opened in a browser: there is no chromium on the PATH.")
    from playwright.sync_api import sync_playwright

    path, requests, errors = tmp_path / "report.html", [], []
    rm.write_report(rm.solve(LIMITED), path, title=BET)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])
        # The page's own security policy is set aside, so that it cannot hide a request or a script.
        page = browser.new_page(viewport={"width": 360, "height": 700}, bypass_csp=True, offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", errors.append)
        page.goto(path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert not errors
        assert page.locator("img, b, script").count() == 0
        assert page.inner_text("h1") == BET
        assert {BET, KEEP, STATE} <= set(page.locator("#policy svg text").all_text_contents())
        assert f"total {COLUMN}" in page.locator("#caution svg text").all_text_contents()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        for section in ("policy", "caution", "frontier"):
            pixels = imread(io.BytesIO(page.locator(f"#{section} figure > svg").screenshot()))[..., :3]
            assert (np.abs(pixels - to_rgba(COLOURS[0])[:3]).max(axis=2) < 0.15).sum() > 100


def test_a_notebook_shows_labels_as_text():
    shown = rm.solve(CAUTIOUS)._repr_html_()
    assert "<b>" not in shown
    assert COLUMN in html.unescape(re.sub(r"<[^>]*>", "", shown))


def test_a_cell_is_split_by_its_chances():
    solution = rm.solve(replace(LIMITED, maximize=PAY.mean(), subject_to=USE.mean() >= 0.25, horizon=1))
    ax = rm.plots.policy(solution, ax=new_axes())
    keeping = to_rgba(COLOURS[solution.policy.actions.find(KEEP)])
    assert np.isclose(ax.images[0].get_array(), keeping).all(axis=2).mean() == pytest.approx(0.25)
    assert len(ax.lines[-1].get_xdata()) == 1


def test_one_random_choice_shows_among_thousands_of_states_and_stages():
    rules = []
    for stage in range(1000):
        action, chance = np.full((3000, 2), -1, np.int32), np.tile([1.0, 0.0], (3000, 1))
        action[:, 0] = np.arange(3000) > 3 * stage
        if stage == 400:
            action[700], chance[700] = (0, 1), (0.999, 0.001)
        rules.append(Rule(action, chance))
    ax = rm.plots.policy(rm.MarkovPolicy(Labels(range(3000)), Labels(["a", "b"]), rules), ax=new_axes())
    ((stage, row),) = ax.lines[-1].get_xydata()
    assert (stage, 3000 * row / ax.get_ylim()[1]) == pytest.approx((400, 700), abs=30)
    assert max(len(ax.get_xticks()), len(ax.get_yticks())) <= 13


def test_the_distribution_is_the_chance_of_doing_worse():
    own, _, neutral, _ = rm.plots.distribution(rm.solve(CAUTIOUS), ax=new_axes()).lines
    assert own.get_xydata()[1:].tolist() == [[8, 1]]
    assert neutral.get_xydata()[1:].tolist() == [[0, 0.25], [10, 0.75], [20, 1]]


def test_progress_ends_at_the_answer_and_a_learning_curve_is_drawn():
    solution = rm.solve(LIMITED)
    value, _, bound, _ = rm.plots.progress(solution, ax=new_axes()).lines
    assert (value.get_ydata()[-1], bound.get_ydata()[-1]) == pytest.approx((solution.value, solution.bound))
    curve = pd.DataFrame({"step": [1, 2], "estimate": [5.0, 7.0]})
    assert rm.plots.progress(curve, ax=new_axes()).lines[0].get_xydata().tolist() == [[1, 5], [2, 7]]


def test_a_sweep_has_a_line_for_each_other_setting():
    table = rm.sweep(CAUTIOUS, {"horizon": [3, 1], "aversion": [0, 1]})
    lines = rm.plots.sweep(table, ax=new_axes()).lines[::2]
    assert [line.get_xydata().tolist() for line in lines] == [[[1, 5], [3, 15]], [[1, 4], [3, 12]]]
    with pytest.raises(rm.ProblemError, match="Did you mean 'horizon'"):
        rm.plots.sweep(table, "horizn")


def test_a_terminal_is_told_of_compiling_until_it_ends(monkeypatch):
    shown = []
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("rich.status.Status.update", lambda _, text: shown.append(str(text)))
    with status_line(True) as show:
        show("value 3")
        numba.njit(lambda: 1)()
    assert shown[0] == shown[-1] == "value 3"
    assert shown[1].startswith("value 3 (compiling for the first time")
