"""Tensors of low rank, and equations whose solutions are too large to store in any other way."""
