"""Checks and converts what the user gives, once: operator, data and options."""
