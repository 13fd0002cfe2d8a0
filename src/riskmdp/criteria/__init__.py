"""What is measured: costs and rewards, their risk measures, sums of them, and limits on them."""

from riskmdp.criteria.criterion import Constraint, Criterion
from riskmdp.criteria.signals import Cost, Product, Reward, Visit
from riskmdp.criteria.term import Term

__all__ = ["Constraint", "Cost", "Criterion", "Product", "Reward", "Term", "Visit"]
