"""The methods that solve a `Problem`. Start at `solve`, and then `select`."""
