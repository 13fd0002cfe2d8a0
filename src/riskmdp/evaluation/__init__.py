"""What a policy earns, computed on its chain. Nothing here trusts a solver."""

from riskmdp.evaluation.scoring import ConstraintValue, Evaluation, evaluate
from riskmdp.measures.distribution import Distribution

__all__ = ["ConstraintValue", "Distribution", "Evaluation", "evaluate"]
