"""What is left of a run whose time passes at a chosen step. The clock otherwise stands still."""

import math
from dataclasses import replace

import pytest
import tiny

import riskmdp as rm
from riskmdp import clock
from riskmdp.model import sharing
from riskmdp.numerics import linear_programs
from riskmdp.solvers import bracket, columns
from riskmdp.solvers.infinite import mixing, truncated
from riskmdp.solvers.long_run import constrained
from riskmdp.solvers.oracles import means
from riskmdp.solvers.papers import grc, scip

COST, WEAR = rm.Cost("cost"), rm.Cost("wear")
SHOP = tiny.table("""
    state, action, next_state, probability, cost, wear
    s, dear, s, 1, 10, 1
    s, cheap, s, 1, 2, 2""")
QUEUE = rm.examples.queue(horizon=4, limit=1.0)


@pytest.fixture
def delay(monkeypatch):
    """``delay(owner, name, seconds)`` makes each call of that function take so long, but for the first `free` ones."""
    passed = []
    monkeypatch.setattr(clock, "now", lambda: sum(passed))
    monkeypatch.setattr(bracket, "GRACE", 0.75)

    def delayed(owner, name, seconds, free=0):
        function, calls = getattr(owner, name), []

        def slow(*arguments, **settings):
            calls.append(name)
            passed.append(seconds * (len(calls) > free))
            return function(*arguments, **settings)

        monkeypatch.setattr(owner, name, slow)
        return calls

    return delayed


@pytest.mark.parametrize(
    ("settings", "steps", "joining"),
    [
        ({"horizon": 2}, 2, (means, "mixed_rules")),
        ({"horizon": "infinite", "discount": 0.75}, 4, (mixing, "mixed_rules")),
        ({"horizon": "average"}, 1, (constrained, "Occupation")),
    ],
)
def test_a_column_stands_in_for_a_mixture_that_there_is_no_time_to_join(delay, settings, steps, joining):
    delay(columns.Master, "cheapest", 10.5, free=1)  # the limit passes as the last column comes in
    delay(*joining, 100)
    problem = rm.Problem(SHOP, minimize=COST.mean(), subject_to=[WEAR.mean() <= 1.5 * steps], initial="s", **settings)
    solution = rm.solve(problem, time_limit=10)
    assert (solution.status, solution.value, solution.exact) == ("feasible", pytest.approx(10 * steps), False)
    assert solution.policy.action("s", 0) == "dear"
    assert solution.bound == pytest.approx(2 * steps)


def test_column_generation_keeps_back_time_once_it_has_a_mixture(delay):
    run = bracket.Bracket("markov", 1e-6, time_limit=10)
    delay(run, "note", 2)
    with clock.deadline(run.deadline):
        report = columns.noting(run)
        report(5.0, 1.0)
        assert not run.should_stop()
        report(4.0, 2.0)  # four more rounds like that would end at 12 s
        assert (run.should_stop(), run.seconds, run.bound) == (True, 4, 2)


@pytest.mark.parametrize(("method", "owner", "name"), [("grc", grc, "best_rules"), ("bilinear", scip, "_variables")])
def test_a_search_from_a_paper_leaves_its_incumbent_and_the_bound(delay, method, owner, name):
    best = rm.solve(QUEUE, policy="history")
    delay(owner, name, 100)
    solution = rm.solve(QUEUE, method=method, time_limit=10)
    assert (solution.status, solution.exact) == ("feasible", False)
    assert solution.bound == pytest.approx(best.bound, rel=1e-3)
    assert rm.evaluate(QUEUE, solution.policy).value == pytest.approx(solution.value)


def test_a_longer_cut_is_given_up_for_the_policy_of_the_last(delay):
    model = tiny.table("""
        state, action, next_state, probability, cost, wear
        A, wait, A, 1, 0, 0
        A, go, T, 1, -1, 1""")
    limit = WEAR.entropic(aversion=1) <= 0.5
    problem = rm.Problem(model, minimize=COST.mean(), subject_to=limit, horizon="infinite", initial="A", absorbing="T")
    cuts, made = delay(truncated, "infinite_truncation", 10.5, free=1), delay(truncated, "_each_last", 0)
    solution = rm.solve(problem, policy="history", time_limit=10)
    assert (len(cuts), len(made), solution.status, solution.exact) == (2, 1, "feasible", True)
    assert solution.value == pytest.approx(-math.expm1(0.5) / math.expm1(1))


def test_shared_laws_are_not_spelled_out_without_time_for_that(delay, monkeypatch):
    small = rm.examples.warehouse(room=10, sales=2, horizon=3)
    problem = replace(small, subject_to=[rm.Cost("lost").mean() <= 1])
    copies = delay(sharing, "_copied", 0)
    monkeypatch.setattr(clock, "AN_OUTCOME", 1.0)
    solution = rm.solve(problem, method="grc", time_limit=10)
    assert (solution.status, solution.method, copies) == ("unknown", "grc", [])
    assert solution.message.startswith("Stopped at the time limit")


def test_highs_is_not_given_a_program_that_it_has_no_time_to_set_up(delay, monkeypatch):
    problem = replace(QUEUE, subject_to=[])
    monkeypatch.setattr(linear_programs, "_SETTING_UP", 1.0)
    solution = rm.solve(problem, method="primal-lp", time_limit=10)
    assert (solution.status, solution.bound) == ("unknown", pytest.approx(rm.solve(problem).value))


@pytest.mark.parametrize(
    ("passes", "kept"),
    [("nothing", (None, None)), ("policies", ("plan", None)), ("bounds", (None, 1)), ("both", ("plan", 1))],
)
def test_a_child_passes_up_only_what_it_is_told_to(passes, kept):
    run = bracket.Bracket("markov", 1e-6)
    child = run.child(passes)
    child.offer(2.0, "plan")
    child.prove(1.0)
    child.report(1.5, 1.25)
    assert (run.incumbent, run.proved) == kept
    assert [any(row[place] for row in run.trace) for place in (1, 2)] == [each is not None for each in kept]
