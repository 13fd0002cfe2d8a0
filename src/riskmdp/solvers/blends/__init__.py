"""Any blend of measures: a search over thresholds, around column generation on the totals so far."""
