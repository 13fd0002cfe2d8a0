"""How an answer is judged, and how the clock is kept, with methods that misbehave on purpose."""

import signal
from dataclasses import dataclass, replace

import pytest
import tiny

import riskmdp as rm
from riskmdp import clock
from riskmdp.solvers import bracket
from riskmdp.solvers.catalog import choose
from riskmdp.solvers.method import Answer, Method

COST, WEAR = rm.Cost("cost"), rm.Cost("wear")
SHOP = tiny.table("""
    state, action, next_state, probability, cost, wear
    s, dear, s, 1, 10, 1
    s, cheap, s, 1, 2, 2""")
LIMITED = rm.Problem(SHOP, minimize=COST.mean(), subject_to=[WEAR.mean() <= 1.5], horizon=1, initial="s")


@dataclass(frozen=True)
class Meddling(Method):
    """What "auto" finds, after `change(answer, problem, bracket)`."""

    change: object
    name = "meddling"

    def refusal(self, problem, policy):
        return None

    def run(self, problem, bracket):
        return self.change(choose(problem, bracket.policy, "auto").run(problem, bracket), problem, bracket)


@pytest.mark.parametrize("error", [1e-8, 1e-6, 1e-3, 0.05, 3])
def test_a_bound_that_the_policy_beats_is_withdrawn(error):
    solution = rm.solve(LIMITED, method=Meddling(lambda answer, *_: replace(answer, bound=6 * (1 + error))))
    assert (solution.status, solution.value, solution.bound, solution.gap) == ("feasible", 6, None, None)
    assert "withdrawn" in solution.message
    assert "does better" not in solution.message


def test_a_policy_that_uses_its_allowance_is_judged_against_a_bound_for_that():
    """Passing the limit by 5e-10 is worth 4e-4 here, which no rounding explains."""
    steep = tiny.table("""
        state, action, next_state, probability, cost, wear
        s, dear, s, 1, 10, 1
        s, cheap, s, 1, 2, 1.00001""")
    problem = replace(LIMITED, model=steep, subject_to=[WEAR.mean() <= 1.000005])
    greedy = rm.solve(replace(problem, subject_to=[WEAR.mean() <= 1.000005 + 5e-10])).policy
    solution = rm.solve(problem, method=Meddling(lambda answer, *_: replace(answer, policy=greedy)))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(6 - 4e-4, rel=1e-8))
    assert solution.bound <= solution.value


def test_ctrl_c_is_a_field_and_not_a_word():
    def press(answer, problem, bracket):
        signal.raise_signal(signal.SIGINT)
        assert bracket.should_stop()
        return answer

    pressed = rm.solve(LIMITED, method=Meddling(press))
    assert (pressed.interrupted, pressed.value) == (True, 6)
    assert pressed.message.startswith("Interrupted.")
    assert not rm.solve(
        LIMITED, method=Meddling(lambda answer, *_: replace(answer, message="Interrupted."))
    ).interrupted


@pytest.fixture
def seconds(monkeypatch):
    """A clock that stands still, but for what a test adds to this list."""
    passed = []
    monkeypatch.setattr(clock, "now", lambda: sum(passed))
    monkeypatch.setattr(bracket, "GRACE", 0.75)
    return passed


@pytest.mark.parametrize("guarantees", [None, [6.5, 1.5], [6.5, 1.6]])
def test_an_evaluation_without_time_gives_the_guarantee_or_no_policy(seconds, guarantees):
    def dawdle(answer, *_):
        seconds.append(100)
        return replace(answer, scores=None, guarantees=guarantees)

    solution = rm.solve(LIMITED, method=Meddling(dawdle), time_limit=10)
    expected = ("feasible", 6.5, False) if guarantees == [6.5, 1.5] else ("unknown", None, True)
    assert (solution.status, solution.value, solution.exact) == expected
    assert solution.bound == pytest.approx(6)
    assert solution.message.startswith("Stopped at the time limit of 10 s.")
    assert "no time to evaluate" in solution.message


def test_a_method_that_is_broken_off_leaves_its_incumbent_and_its_bound(seconds):
    def never_end(answer, problem, bracket):
        bracket.offer(6, Answer(answer.policy, guarantees=[6, 1.5]))
        bracket.prove(5.0)
        while True:
            seconds.append(0.1)
            clock.check()

    solution = rm.solve(LIMITED, method=Meddling(never_end), time_limit=10)
    assert (solution.status, solution.value) == ("feasible", 6)
    assert 5 <= solution.bound <= 6


def test_a_method_with_long_steps_is_stopped_while_there_is_time_to_finish(seconds):
    def plod(answer, problem, bracket):
        while not bracket.should_stop():
            seconds.append(3)
        seconds.append(2)
        return answer

    solution = rm.solve(LIMITED, method=Meddling(plod), time_limit=10)
    assert (solution.value, solution.exact, solution.seconds) == (6, True, 8)


def test_a_method_can_reserve_time_for_its_last_steps(seconds):
    run = bracket.Bracket("markov", 1e-6, time_limit=10, reserved=5)
    seconds.append(6.7)
    assert not run.should_stop()
    seconds.append(0.1)
    assert run.should_stop()
