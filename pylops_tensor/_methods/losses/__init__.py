"""Outliers and counts, for every solver: each is a sequence of weighted least-squares fits."""
