"""Totals over a horizon without end."""

from riskmdp.evaluation.infinite.chains import Interval, channel_value, score

__all__ = ["Interval", "channel_value", "score"]
