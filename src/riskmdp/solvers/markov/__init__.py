"""The best look-up table, where memory would do better."""
