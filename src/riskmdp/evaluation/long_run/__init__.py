"""Rates per unit of time, in the long run."""

from riskmdp.evaluation.long_run.scoring import score

__all__ = ["score"]
