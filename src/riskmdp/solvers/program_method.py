"""Methods that work on a program up to a truncation, so that infinite horizons and tail measures can reuse them."""

from abc import abstractmethod
from dataclasses import dataclass

from riskmdp.criteria.program import Program
from riskmdp.problem import Problem
from riskmdp.reductions.truncation import Truncation, finite_truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.method import Answer, Method, outside_expectations


@dataclass(frozen=True)
class ProgramMethod(Method):
    @abstractmethod
    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        """As `refusal`, whatever the horizon."""

    @abstractmethod
    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Answer:
        """The policy includes its tail. The future comes from `truncation`, never from the program's horizon."""

    def refusal(self, problem: Problem, policy: PolicyKind) -> str | None:
        return outside_expectations(problem) or self.uncovered(problem.program, policy)

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        program = problem.program
        return self.optimise(program, finite_truncation(program, bracket.tolerance), bracket)
