"""Linear systems, linear programs and tolerances. Nothing here knows what a decision process is."""
