"""The papers' own algorithms, which run only when asked for by name."""

from riskmdp.solvers.method import Method

METHODS: tuple[Method, ...] = ()
