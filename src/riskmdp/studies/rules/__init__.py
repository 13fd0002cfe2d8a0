"""Short rules: decision trees that are optimised on the problem itself."""

from riskmdp.studies.rules.simplifying import simplify

__all__ = ["simplify"]
