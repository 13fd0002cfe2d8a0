"""The recursion on running weights, for programs of more channels than one frontier holds."""
