"""Rates per unit of time, in the long run."""

from riskmdp.solvers.method import Method

METHODS: tuple[Method, ...] = ()
