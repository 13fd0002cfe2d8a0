"""The methods that have settings, as typed objects: ``solve(problem, method=rm.methods.MarkovSearch(kicks=50))``.

Any method can be asked for by its name.
"""

from riskmdp.solvers.blends.method import Budget
from riskmdp.solvers.markov.method import MarkovSearch
from riskmdp.solvers.method import Method
from riskmdp.solvers.oracles.frontier.method import FrontierRecursion
from riskmdp.solvers.oracles.weights.price_ladder import PriceLadder
from riskmdp.solvers.oracles.weights.running_weights import RunningWeights
from riskmdp.solvers.papers.bilinear import Bilinear
from riskmdp.solvers.papers.grc import GRC
from riskmdp.solvers.papers.inspection import factors, is_fixed_point
from riskmdp.solvers.papers.lp_methods import AugmentedLP, DualLP, PrimalLP

__all__ = [
    "GRC",
    "AugmentedLP",
    "Bilinear",
    "Budget",
    "DualLP",
    "FrontierRecursion",
    "MarkovSearch",
    "Method",
    "PriceLadder",
    "PrimalLP",
    "RunningWeights",
    "factors",
    "is_fixed_point",
]
