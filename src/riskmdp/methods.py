"""The methods, as typed objects that carry their settings: ``solve(problem, method=rm.methods.X(...))``."""

from riskmdp.solvers.finite.backward_induction import BackwardInduction
from riskmdp.solvers.method import Method

__all__ = ["BackwardInduction", "Method"]
