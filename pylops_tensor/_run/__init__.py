"""A solve in progress, the diagnosis of its result, and its record."""
