"""Totals over a horizon without end."""

from riskmdp.solvers.infinite.value_iteration import InfiniteValueIteration
from riskmdp.solvers.method import Method

METHODS: tuple[Method, ...] = (InfiniteValueIteration(),)
