"""Krylov processes, and the spaces, maps and bases that they work with."""
