"""Rates per unit of time, in the long run."""

from riskmdp.solvers.long_run.methods import LongRunPolicyIteration, RelativeValueIteration
from riskmdp.solvers.method import Method

METHODS: tuple[Method, ...] = (LongRunPolicyIteration(), RelativeValueIteration())
