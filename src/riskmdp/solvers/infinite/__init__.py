"""Totals over a horizon without end."""

from riskmdp.solvers.method import Method

METHODS: tuple[Method, ...] = ()
