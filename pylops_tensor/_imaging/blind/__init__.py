"""Estimating a blur from the picture alone."""
