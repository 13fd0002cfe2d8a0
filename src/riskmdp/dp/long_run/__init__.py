"""The least rate per unit of time. A fixed chain is the case of one choice in each state."""
