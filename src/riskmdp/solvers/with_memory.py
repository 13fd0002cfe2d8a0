"""The methods that give the optimum over all policies, in order of preference."""

from riskmdp.criteria.program import Program
from riskmdp.solvers.oracles.frontier.method import FrontierRecursion
from riskmdp.solvers.oracles.weights.price_ladder import PriceLadder
from riskmdp.solvers.oracles.weights.running_weights import RunningWeights
from riskmdp.solvers.program_method import ProgramMethod

METHODS: tuple[ProgramMethod, ...] = (FrontierRecursion(), PriceLadder(), RunningWeights())


def method_with_memory(program: Program) -> ProgramMethod | None:
    return next((each for each in METHODS if each.automatic and each.uncovered(program, "history") is None), None)
