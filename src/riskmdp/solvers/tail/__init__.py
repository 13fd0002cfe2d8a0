"""EVaR, CVaR and VaR."""

from riskmdp.solvers.method import Method

METHODS: tuple[Method, ...] = ()
