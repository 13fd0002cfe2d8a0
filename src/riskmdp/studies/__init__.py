"""Many solves of related problems."""
