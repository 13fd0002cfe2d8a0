"""Expectations and entropic criteria over a finite horizon."""
