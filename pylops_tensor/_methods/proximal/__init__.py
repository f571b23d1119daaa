"""Total variation and bounds. Start at `methods`."""
