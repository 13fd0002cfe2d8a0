"""Section 3.2 of Gosavi and Parulekar, "Solving Markov Decision Processes with Downside Risk Adjustment"."""

from dataclasses import dataclass

from riskmdp.problem import Problem
from riskmdp.solvers.backward_induction import BackwardInduction
from riskmdp.solvers.bracket import Bracket
from riskmdp.solvers.method import Answer


@dataclass(frozen=True)
class FiniteValueIteration(BackwardInduction):
    """The paper sweeps the stages forward until no value moves. Swept backward, once is enough and exact."""

    name = "value-iteration"
    automatic = False

    def run(self, problem: Problem, bracket: Bracket) -> Answer:
        answer = super().run(problem, bracket)
        bracket.report(answer.bound, answer.bound)
        return answer
