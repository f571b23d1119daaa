"""`solve` and `inverse`. Start at `methods`."""
