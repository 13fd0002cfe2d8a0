"""Totals over a horizon without end."""

from riskmdp.solvers import programs
from riskmdp.solvers.infinite.additive import InfiniteColumnGeneration
from riskmdp.solvers.infinite.heads import OnHead
from riskmdp.solvers.infinite.value_iteration import InfiniteValueIteration
from riskmdp.solvers.method import Method

METHODS: tuple[Method, ...] = (
    InfiniteValueIteration(),
    InfiniteColumnGeneration(),
    *(OnHead(method) for method in programs.METHODS if method.name != InfiniteColumnGeneration.name),
)
