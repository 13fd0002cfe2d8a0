"""What a policy earns, computed on its chain. Nothing here trusts a solver."""

from riskmdp.evaluation.distribution import Distribution
from riskmdp.evaluation.scoring import ConstraintValue, Evaluation, evaluate

__all__ = ["ConstraintValue", "Distribution", "Evaluation", "evaluate"]
