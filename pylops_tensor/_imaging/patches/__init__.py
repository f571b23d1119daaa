"""`restore`. Start at `rounds`."""
