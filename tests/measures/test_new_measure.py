"""A new measure is one class, and one line that registers it. Nothing else in the package knows of these."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import tiny

import riskmdp as rm
from riskmdp.channels import Part
from riskmdp.measures import MEASURES, Bounds
from riskmdp.measures.losses import Polyline
from riskmdp.measures.measure import Expectation
from riskmdp.measures.statistic import Statistic

COST = rm.Cost("cost")
ROWS, START, HORIZON = tiny.random_rows(4, whole=True), {"s0": 1.0}, 3


@dataclass(frozen=True)
class Doubling(Expectation):
    """E[2^(C / every)]. It reduces to a channel, so the methods for expectations take it."""

    every: float

    name, key = "doubling", "every"
    has_channel = True

    def part(self, total):
        return Part(replace(total.scaled(math.log(2) / self.every), aversion=1.0), link="exponential")

    def value(self, total):
        ends = total.entropic(self.side * math.log(2) / self.every).scaled(self.side / self.every)
        return Bounds(2**ends.lower, 2**ends.upper)

    def estimate(self, totals):
        return Statistic.mean(2 ** (totals / self.every))

    def meaning(self, signal):
        return f"A harm that doubles with every {self.every:g} of {signal}."


@dataclass(frozen=True)
class Overrun(Expectation):
    """The mean amount by which the total is worse than a budget. It has a loss, so the method for blends takes it."""

    budget: float

    name, key = "overrun", "budget"
    needs_memory = is_penalty = True

    def loss(self, weight):
        totals, losses = self.side * self.budget + np.array([-1.0, 0, 1]), np.array([0, 0, weight])
        return Polyline(totals, losses, lambda total: self.value(total).scaled(weight).upper)

    def value(self, total):
        groups, level = total.distribution, self.side * self.budget
        seen = groups.probabilities @ np.maximum(groups.totals - level, 0)
        return Bounds(seen - groups.unseen, seen + groups.hidden_excess(level) + groups.unseen)

    def estimate(self, totals):
        return Statistic.mean(np.maximum(self.side * (totals - self.budget), 0))

    def meaning(self, signal):
        return f"By how much {signal} passes {self.budget:g}, on average."


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for measure in (Doubling, Overrun):
        monkeypatch.setitem(MEASURES, measure.name, measure)  # what `register` does, but undone afterwards


def posed(objective, limits=()):
    return rm.Problem(tiny.model_of(ROWS), minimize=objective, subject_to=limits, horizon=HORIZON, initial=START)


def of_total(function, column="cost"):
    return START, lambda taken, last: function(tiny.total(taken, last, column))


def test_it_is_solved_under_a_limit_and_simulated():
    wear = rm.Cost("wear").mean()
    ends = [rm.evaluate(posed(wear), rm.solve(posed(x)).policy).value for x in (wear, COST.measure("doubling", 3))]
    assert ends[0] < ends[1]
    problem = posed(COST.measure("doubling", 3), wear <= sum(ends) / 2)
    solution = rm.solve(problem, policy="history")
    payoffs = [of_total(lambda total: 2 ** (total / 3)), of_total(float, "wear")]
    best = tiny.tree_optimum(ROWS, HORIZON, payoffs, [sum(ends) / 2])
    assert (solution.status, solution.value) == ("optimal", pytest.approx(best, rel=1e-4))
    estimate = rm.simulate(problem, solution.policy, level=0.999).objective
    assert estimate.low < solution.value < estimate.high


def test_files_sweeps_and_the_report_know_it(tmp_path):
    rm.write_model(tiny.model_of(ROWS), tmp_path / "m.csv")
    text = 'model = "m.csv"\nhorizon = 3\ninitial = "s0"\n[minimize]\ncost = "cost"\nmeasure = "doubling"\nevery = 3'
    (tmp_path / "p.toml").write_text(text)
    problem = rm.read_problem(tmp_path / "p.toml")
    best = [tiny.tree_optimum(ROWS, HORIZON, [of_total(lambda total, k=k: 2 ** (total / k))]) for k in (3, 5)]
    assert rm.sweep(problem, {"every": [3, 5]}).value.tolist() == pytest.approx(best)
    rm.write_report(rm.solve(problem), tmp_path / "report.html")
    assert "A harm that doubles with every 3" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_an_unknown_measure_is_not_taken_for_a_mean():
    with pytest.raises(rm.ProblemError, match=r"'dubling' is not a measure\. Did you mean 'doubling'"):
        COST.measure("dubling", 3)


def test_one_with_a_loss_is_solved_in_a_sum():
    solution = rm.solve(posed(rm.Cost("wear").mean() + 3 * COST.measure("overrun", 5)))

    def payoff(taken, last):
        return tiny.total(taken, last, "wear") + 3 * max(tiny.total(taken, last, "cost") - 5, 0)

    best = tiny.tree_optimum(ROWS, HORIZON, [(START, payoff)])
    assert (solution.status, solution.value) == ("optimal", pytest.approx(best, rel=1e-4))
    assert solution.bound <= best + 1e-9
