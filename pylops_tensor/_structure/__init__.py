"""Sums of Kronecker terms as data, and their decompositions."""
