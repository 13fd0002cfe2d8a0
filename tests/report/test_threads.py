"""Reports and frontiers in several threads leave the process's settings as they were."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest

import riskmdp as rm
from riskmdp import doubts
from riskmdp.report import page


def test_drawings_that_would_overlap_restore_the_style_and_the_filters():
    """Given the chance, the second thread enters after the first and leaves after it."""
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))

    def first():
        page._svg(lambda ax: (first_is_in.set(), second_is_in.wait(0.5)))
        first_is_out.set()

    def second():
        first_is_in.wait()
        page._svg(lambda ax: (second_is_in.set(), first_is_out.wait()))

    page._svg(lambda ax: None)  # what it imports may add filters
    style, filters = matplotlib.rcParams.copy(), list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        for future in [pool.submit(first), pool.submit(second)]:
            future.result()
    assert matplotlib.rcParams.copy() == style
    assert warnings.filters == filters


def test_a_frontier_of_tails_is_quiet_without_a_filter(monkeypatch):
    rows = {"state": [0, 0], "action": [0, 0], "next_state": [0, 0], "probability": [0.5, 0.5], "cost": [0, 1]}
    problem = rm.Problem(rm.Model.from_table(rows), minimize=rm.Cost("cost").evar(tail=0.4), horizon=2, initial=0)
    with warnings.catch_warnings(record=True) as caught, monkeypatch.context() as patch:
        warnings.simplefilter("always", UserWarning)
        for name in ("filterwarnings", "simplefilter"):
            patch.setattr(warnings, name, lambda *_, **__: None)
        assert len(rm.frontier(problem, values=[0.4, 0.9]).to_frame()) == 2
    assert [each for each in caught if "tail" in str(each.message)] == []


def test_one_threads_silence_does_not_hide_anothers_warning():
    with doubts.withheld(), ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="confidence level"):
        pool.submit(rm.Cost("cost").cvar, tail=0.95).result()
