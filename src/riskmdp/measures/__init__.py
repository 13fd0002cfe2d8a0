"""Everything that differs between measures of risk. A new measure is one file here, and one line below."""

from riskmdp.measures.chance import Chance
from riskmdp.measures.cvar import CVaR
from riskmdp.measures.downside import Downside
from riskmdp.measures.entropic import Entropic
from riskmdp.measures.evar import EVaR
from riskmdp.measures.exponential import Exponential
from riskmdp.measures.mean import Mean
from riskmdp.measures.measure import MEASURES, Measure, register
from riskmdp.measures.nested_cvar import NestedCVaR
from riskmdp.measures.semivariance import Semivariance
from riskmdp.measures.total import Bounds, Total
from riskmdp.measures.utility import Utility
from riskmdp.measures.var import VaR
from riskmdp.measures.variance import Variance

register(Mean)
register(Entropic)
register(Exponential)
register(Downside)
register(Semivariance)
register(CVaR)
register(VaR)
register(EVaR)
register(NestedCVaR)
register(Chance)
register(Variance)
register(Utility)

__all__ = [
    "MEASURES",
    "Bounds",
    "CVaR",
    "EVaR",
    "Entropic",
    "Mean",
    "Measure",
    "NestedCVaR",
    "Total",
    "VaR",
    "register",
]
