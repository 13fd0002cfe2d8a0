"""The recursions on the total so far, which price any blend of measures."""
