"""The methods, as typed objects that carry their settings: ``solve(problem, method=rm.methods.X(...))``."""

from riskmdp.solvers.finite.backward_induction import BackwardInduction
from riskmdp.solvers.finite.column_generation import ColumnGeneration
from riskmdp.solvers.finite.frontier_recursion import FrontierRecursion
from riskmdp.solvers.finite.markov_search import MarkovSearch
from riskmdp.solvers.method import Method

__all__ = ["BackwardInduction", "ColumnGeneration", "FrontierRecursion", "MarkovSearch", "Method"]
