"""Problems that differ in one number, and solving them under one clock."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from riskmdp import clock, doubts
from riskmdp.problem import Problem
from riskmdp.solution import Solution
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.catalog import choose
from riskmdp.solvers.method import Method
from riskmdp.solving import solve_with
from riskmdp.studies.sweep_points import SweepGrid


@dataclass(frozen=True)
class Family:
    """`address` names the number, as a sweep would. `bracket` has the settings, and says when to stop."""

    problem: Problem
    address: str
    method: str | Method
    bracket: Bracket
    show: Callable[[str], None] = lambda line: None
    solved: dict[float, Solution] = field(default_factory=dict)

    def posed(self, value: float) -> Problem:
        with doubts.withheld():  # on a curve, a large tail is no slip for a confidence level
            return SweepGrid(self.problem, {self.address: [value]}).problem({self.address: value})

    def solve(self, problem: Problem, method: str | Method, bracket: Bracket) -> Solution:
        chosen = choose(problem, bracket.policy, method)
        return solve_with(problem, chosen, bracket.child(floor=problem.reduction.floor(problem.objective)))

    def solutions(self, values: Sequence[float]) -> Iterator[tuple[float, Solution]]:
        """Until told to stop. The ends come first and then ever finer midpoints, so that any start spans the range."""
        order = sorted(range(len(values)), key=lambda x: -(x & -x) if 0 < x < len(values) - 1 else -len(values))
        for done, value in enumerate(values[x] for x in order):
            if self.bracket.should_stop():
                return
            self.solved[value] = solution = self.solve(self.posed(value), self.method, self.bracket)
            known = (f"{name} {x:.7g}" for name in ("value", "bound") if (x := getattr(solution, name)) is not None)
            self.show("  ".join([f"point {done + 1} of {len(values)}, at {value:.4g}:", *known]))
            yield value, solution

    def solution(self, value: float) -> Solution:
        """One of the `solutions`, or else a new one."""
        if value not in self.solved:
            self.solved[value] = self.solve(self.posed(value), self.method, self.later())
        return self.solved[value]

    @contextmanager
    def in_time(self) -> Iterator[None]:
        """The block is broken off at the deadline, as a solve is."""
        try:
            with clock.deadline(self.bracket.deadline):
                yield
        except clock.OverdueError:
            self.bracket.cut_short = True

    def later(self) -> Bracket:
        """For what is asked of the finished curve, which the end of this run must not cut short."""
        return replace(self.bracket.child(), parent=None)


def row(solution: Solution) -> dict[str, Any]:
    return {name: getattr(solution, name) for name in ("status", "value", "bound", "gap")}
