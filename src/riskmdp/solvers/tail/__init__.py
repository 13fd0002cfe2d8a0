"""EVaR, CVaR, VaR and nested CVaR."""

from riskmdp.solvers.method import Method
from riskmdp.solvers.tail.aversion import AversionSearch
from riskmdp.solvers.tail.budget import Budget
from riskmdp.solvers.tail.nested import NestedRecursion

METHODS: tuple[Method, ...] = (AversionSearch(), Budget(), NestedRecursion())
