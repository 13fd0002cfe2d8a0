"""The explicit model files of the probabilistic model checkers."""
