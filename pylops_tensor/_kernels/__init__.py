"""Fast products of factors with the axes of a tensor. Nothing here knows of PyLops."""
