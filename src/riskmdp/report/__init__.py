"""Showing answers to people: plots, and one page to hand a colleague."""

from riskmdp.report import plots
from riskmdp.report.page import write_report

__all__ = ["plots", "write_report"]
