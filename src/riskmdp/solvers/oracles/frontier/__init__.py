"""The recursion on convex frontiers, for one criterion under one limit."""
