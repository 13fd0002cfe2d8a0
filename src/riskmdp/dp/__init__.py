"""Dynamic programming: the backup, and the iterations that repeat it."""
