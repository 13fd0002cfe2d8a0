"""The methods for a program up to a truncation, in order of preference."""

from riskmdp.criteria.program import Program
from riskmdp.solvers import with_memory
from riskmdp.solvers.bracket import PolicyKind
from riskmdp.solvers.markov.method import MarkovSearch
from riskmdp.solvers.oracles.means import ColumnGeneration
from riskmdp.solvers.oracles.weights.price_ladder import LadderFirst
from riskmdp.solvers.program_method import ProgramMethod

METHODS: tuple[ProgramMethod, ...] = (ColumnGeneration(), LadderFirst(), *with_memory.METHODS, MarkovSearch())


def method_for(program: Program, policy: PolicyKind) -> ProgramMethod | None:
    """The method that "auto" picks for a program with a constraint, or with several channels."""
    return next((each for each in METHODS if each.automatic and each.uncovered(program, policy) is None), None)
