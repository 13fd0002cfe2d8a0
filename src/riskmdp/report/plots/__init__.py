"""One function for each plot. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from riskmdp.report.plots.curves import progress, sweep
from riskmdp.report.plots.decisions import policy
from riskmdp.report.plots.simplicity import simplicity
from riskmdp.report.plots.totals import distribution
from riskmdp.report.plots.trade_offs import frontier

__all__ = ["distribution", "frontier", "policy", "progress", "simplicity", "sweep"]
