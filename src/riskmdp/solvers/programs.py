"""The methods for a program's head, in order of preference."""

from riskmdp.criteria.program import Program
from riskmdp.solvers.finite import with_memory
from riskmdp.solvers.finite.column_generation import ColumnGeneration
from riskmdp.solvers.finite.markov_search import MarkovSearch
from riskmdp.solvers.finite.program_method import ProgramMethod
from riskmdp.solvers.method import PolicyKind

METHODS: tuple[ProgramMethod, ...] = (ColumnGeneration(), *with_memory.METHODS, MarkovSearch())


def method_for(program: Program, policy: PolicyKind) -> ProgramMethod | None:
    """The method that "auto" picks for a program with a constraint, or with several channels."""
    return next((each for each in METHODS if each.automatic and each.uncovered(program, policy) is None), None)
