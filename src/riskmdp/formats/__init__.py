"""Bytes to tables and documents, and back. Nothing here knows what a model or a policy means."""
