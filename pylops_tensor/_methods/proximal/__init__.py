"""The methods for norms and bounds: ADMM, FISTA, and exact ones for small problems."""
