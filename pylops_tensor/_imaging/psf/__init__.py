"""Checking a point-spread function."""
