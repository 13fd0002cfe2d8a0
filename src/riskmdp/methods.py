"""The methods that have settings, as typed objects: ``solve(problem, method=rm.methods.MarkovSearch(kicks=50))``.

Any method can be asked for by its name.
"""

from riskmdp.solvers.finite.frontier_recursion import FrontierRecursion
from riskmdp.solvers.finite.markov_search import MarkovSearch
from riskmdp.solvers.method import Method
from riskmdp.solvers.several.running_weights import RunningWeights
from riskmdp.solvers.tail.budget import Budget

__all__ = ["Budget", "FrontierRecursion", "MarkovSearch", "Method", "RunningWeights"]
