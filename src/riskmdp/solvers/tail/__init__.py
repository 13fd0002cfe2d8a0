"""CVaR and VaR."""
