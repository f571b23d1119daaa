"""PyLops operators, thin over the kernels."""
