"""Test matrices, noise, the classical integral equations, and the four examples of the paper.

The integral equations are those of P. C. Hansen's Regularization Tools, whose references they
repeat. Here all are discretised by the midpoint rule, so that `solution` and `b` hold the
functions' values; Hansen's Galerkin forms of `baart`, `deriv2`, `phillips` and `wing` scale them by
the root of a cell's width. The paper is Beik, Jbilou, Najafi-Kalyani and Reichel, arXiv:1907.08811.
"""

from ._classical import baart, deriv2, foxgood, gravity, heat, phillips, shaw, wing
from ._example import Example, add_noise
from ._matrices import collocation_matrix, gaussian_toeplitz, uniform_toeplitz
from ._paper import (
    collocation_example,
    color_stein_example,
    cube_stein_example,
    cube_sylvester_example,
)

__all__ = [
    "Example",
    "add_noise",
    "baart",
    "collocation_example",
    "collocation_matrix",
    "color_stein_example",
    "cube_stein_example",
    "cube_sylvester_example",
    "deriv2",
    "foxgood",
    "gaussian_toeplitz",
    "gravity",
    "heat",
    "phillips",
    "shaw",
    "uniform_toeplitz",
    "wing",
]
