"""Totals over a horizon without end."""

from riskmdp.solvers import programs
from riskmdp.solvers.infinite.additive import InfiniteColumnGeneration
from riskmdp.solvers.infinite.truncated import Truncated
from riskmdp.solvers.infinite.value_iteration import InfiniteValueIteration
from riskmdp.solvers.method import Method

METHODS: tuple[Method, ...] = (
    InfiniteValueIteration(),
    InfiniteColumnGeneration(),
    *map(Truncated, programs.TRUNCATING),
)
