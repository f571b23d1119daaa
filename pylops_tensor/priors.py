"""What is believed of the solution, for `regularize`.

Priors add: ``L1(analysis=wavelets) + TotalVariation()``. One of your own is any object with
``__call__(x)`` and ``prox(x, tau)`` on flat vectors, as each operator of pyproximal is.
"""

from ._terms.priors import L1, Convex, GroupL1, LowRank, Monotone, Quadratic, TotalVariation

__all__ = ["L1", "Convex", "GroupL1", "LowRank", "Monotone", "Quadratic", "TotalVariation"]
