"""The least total of one channel over a horizon without end, and the total of a fixed chain."""
