"""Any number of channels and constraints, over policies with memory."""

import math
from dataclasses import dataclass

from riskmdp.criteria.program import Program
from riskmdp.errors import ProblemError
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind
from riskmdp.solvers.oracles.weights.augmented import TooLargeError, augment
from riskmdp.solvers.oracles.weights.exact import ExactPricer
from riskmdp.solvers.oracles.weights.refinement import Budget, refine, settle
from riskmdp.solvers.oracles.weights.regrets import Regrets
from riskmdp.solvers.oracles.weights.search import Search
from riskmdp.solvers.program_method import Found, ProgramMethod
from riskmdp.text import count, quote


@dataclass(frozen=True)
class RunningWeights(ProgramMethod):
    """Column generation over controllers that remember each criterion's running product.

    If the model with those products in its state has at most `edges` transitions, the answer is exact.
    Otherwise they are tracked on a grid, with a proved bound. The grid is refined until the tolerance is
    met, or the passes have made `work` visits of an outcome from a node.
    """

    name = "running-weights"

    edges: float = 3e6
    work: float = 5e7

    def __post_init__(self) -> None:
        for name, value in (("edges", self.edges), ("work", self.work)):
            if not (isinstance(value, int | float) and 0 <= value < math.inf):
                raise ProblemError(f"{name} must be a finite number from 0, not {quote(value)}.")

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        return None if policy == "history" else "its policies have memory, so it needs policy='history'"

    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Found:
        if (regrets := Regrets.of(program, truncation, bracket)) is None:
            return Found(None, message="The criteria had not yet been solved one by one.")
        search = Search(regrets, bracket)
        if search.gap <= min(bracket.tolerance, 1e-12):
            return search.found("The objective is at the least that it could be without any limit.")
        try:
            augmented = augment(program, truncation, self.edges, bracket.should_stop)
        except TooLargeError:
            return search.found(self._on_grids(search))
        if augmented is None:
            return search.found("The running products had not yet been listed.")
        settle(search, ExactPricer.of(augmented, regrets, search.heads))
        message = f"Column generation ran on the exact model of running products, of {count(augmented.nodes, 'node')}."
        if search.gap > bracket.tolerance and not (search.infeasible or bracket.cut_short):
            message += " What is left open comes from rounding, or from cutting the horizon."
        return search.found(message)

    def _on_grids(self, search: Search) -> str:
        budget = Budget(search.heads, self.work)
        finished, passes = refine(search, budget), f"{budget.passes} pass{'es' * (budget.passes != 1)}"
        if finished:
            return f"The running products were tracked on a grid, in {passes}."
        return (
            f"The grid of running products reached its work limit after {passes}. To narrow the gap, use "
            f"method=riskmdp.methods.RunningWeights(work={10 * max(self.work, RunningWeights.work):.0e})."
        )
