"""The methods that give the optimum over all policies, in order of preference."""

from riskmdp.criteria.program import Program
from riskmdp.solvers import several
from riskmdp.solvers.finite.frontier_recursion import FrontierRecursion
from riskmdp.solvers.finite.program_method import ProgramMethod

METHODS: tuple[ProgramMethod, ...] = (FrontierRecursion(), *several.METHODS)


def method_with_memory(program: Program) -> ProgramMethod | None:
    return next((each for each in METHODS if each.automatic and each.uncovered(program, "history") is None), None)
