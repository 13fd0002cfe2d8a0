"""Any number of channels and constraints, over policies with memory."""

import math
from dataclasses import dataclass

from riskmdp.criteria.program import Program
from riskmdp.errors import ProblemError
from riskmdp.numerics.tolerances import REGRET_ROUNDING
from riskmdp.reductions.truncation import Truncation
from riskmdp.solvers.bracket import Bracket, PolicyKind, StoppedError
from riskmdp.solvers.method import Answer
from riskmdp.solvers.oracles.weights.augmented import TooManyEdgesError, augment
from riskmdp.solvers.oracles.weights.exact import ExactOracle
from riskmdp.solvers.oracles.weights.graphs import PolicyGraphs
from riskmdp.solvers.oracles.weights.lagrangian import Lagrangian
from riskmdp.solvers.oracles.weights.memoryless import NOT_STARTED, starting
from riskmdp.solvers.oracles.weights.refinement import GridSchedule, refine, settle
from riskmdp.solvers.program_method import ProgramMethod
from riskmdp.text import count, option, quote


@dataclass(frozen=True)
class RunningWeights(ProgramMethod):
    """Column generation over controllers that remember each criterion's running product.

    If the model with those products in its state has at most `edges` transitions, the answer is exact.
    Otherwise they are tracked on a grid, with a proved bound. The grid is refined until the tolerance is
    met, or the passes have made `work` visits of an outcome from a node.

    >>> method = rm.methods.RunningWeights(work=2e8)
    """

    name = "running-weights"

    edges: float = 3e6
    work: float = 5e7

    def __post_init__(self) -> None:
        for name, value in (("edges", self.edges), ("work", self.work)):
            if not (isinstance(value, int | float) and 0 <= value < math.inf):
                raise ProblemError(f"{name} must be a finite number from 0, not {quote(value)}.")

    def uncovered(self, program: Program, policy: PolicyKind) -> str | None:
        return None if policy == "history" else f"its policies have memory, so it needs {option('policy', 'history')}"

    def optimise(self, program: Program, truncation: Truncation, bracket: Bracket) -> Answer:
        if (lagrangian := starting(program, truncation, bracket)) is None:
            return NOT_STARTED
        graphs = PolicyGraphs(lagrangian.regrets)
        try:
            message = self._narrow(lagrangian, graphs)
        except StoppedError:
            lagrangian.improve()
            message = "More time would narrow the gap."
        return lagrangian.answer(graphs.plan, message)

    def _narrow(self, lagrangian: Lagrangian, graphs: PolicyGraphs) -> str:
        bracket = lagrangian.bracket
        if bracket.incumbent and bracket.value <= bracket.bound + 100 * REGRET_ROUNDING * abs(bracket.bound):
            return "The objective is at the least that it could be without any limit."
        try:
            augmented = augment(graphs.program, graphs.truncation, self.edges, bracket.should_stop)
        except TooManyEdgesError:
            return self._on_grids(lagrangian, GridSchedule(graphs, self.work))
        if augmented is None:
            raise StoppedError
        settle(lagrangian, ExactOracle.of(augmented, graphs))
        message = f"Column generation ran on the exact model of running products, of {count(augmented.nodes, 'node')}."
        if not (bracket.closed or lagrangian.infeasible or bracket.cut_short):
            message += " What is left open comes from rounding, or from cutting the horizon."
        return message

    def _on_grids(self, lagrangian: Lagrangian, schedule: GridSchedule) -> str:
        finished, passes = refine(lagrangian, schedule), f"{schedule.passes} pass{'es' * (schedule.passes != 1)}"
        if finished:
            return f"The running products were tracked on a grid, in {passes}."
        return (
            f"The grid of running products reached its work limit after {passes}. To narrow the gap in Python, use "
            f"method=riskmdp.methods.RunningWeights(work={10 * max(self.work, RunningWeights.work):.0e})."
        )
