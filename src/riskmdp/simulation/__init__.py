"""Sampling runs, and learning from samples."""
