import math

import pytest

import riskmdp as rm
from riskmdp.solvers.papers import scip

MODEL = rm.Model.from_arrays([[[1]], [[1]]], cost=[[1, 0]], use=[[0, 1]])
COST, USE = rm.Cost("cost").entropic(aversion=1), rm.Cost("use").mean()
PROBLEM = rm.Problem(MODEL, minimize=COST, subject_to=[USE <= 0.5], horizon=1, initial=0)
BEST = math.log((1 + math.e) / 2)


def test_a_start_that_is_already_the_best():
    assert rm.solve(PROBLEM, method="bilinear").value == pytest.approx(BEST, abs=1e-4)


def test_when_scip_gives_up_the_start_stands(monkeypatch):
    monkeypatch.setattr(scip, "_optimize", lambda *_: False)
    solution = rm.solve(PROBLEM, method="bilinear")
    assert "SCIP gave up" in solution.message
    assert solution.value == pytest.approx(BEST, abs=1e-4)


def test_an_exception_during_the_search_comes_out_as_itself(monkeypatch):
    monkeypatch.setattr(scip, "relative_gap", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        rm.solve(rm.examples.queue(horizon=4, limit=1.0), method="bilinear")


def test_a_bound_of_scip_that_the_policy_beats_is_withdrawn_and_not_lowered(monkeypatch):
    problem = rm.examples.queue(horizon=4, limit=1.0)
    start = rm.solve(problem, tolerance=5e-5)
    flattering = problem.sign * start.value + 1e-5 * abs(start.value)
    monkeypatch.setattr(scip, "search", lambda *_: scip.Outcome(None, flattering, 1, "optimal"))
    solution = rm.solve(problem, method="bilinear")
    assert "withdrawn" in solution.message
    assert solution.details.markov_bound == solution.bound
