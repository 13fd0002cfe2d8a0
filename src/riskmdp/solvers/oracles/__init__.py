"""The recursions that answer at given prices and thresholds, with a policy, its levels and a bound."""
