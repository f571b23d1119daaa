"""Deblurring and noise estimation, on top of the solvers."""
