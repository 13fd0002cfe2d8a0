"""What caution costs: the optimum as a limit, an aversion or a tail varies."""

from riskmdp.studies.frontiers.curve import Frontier
from riskmdp.studies.frontiers.tracing import frontier

__all__ = ["Frontier", "frontier"]
