"""Functions of the image of x under a prior's operator, which has a row for each of its parts.

As in pyproximal, ``f(z)`` is the value, and ``f.prox(z, tau)`` minimises
``tau f(y) + ||y - z||^2 / 2`` over y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._krylov.spaces import Space
from .._typing import Array

_LEAST_THRESHOLD = 1e-30  # single precision can still divide by it


class Function(Protocol):
    def __call__(self, z: Array) -> float: ...

    def prox(self, z: Array, tau: float) -> Array: ...


@dataclass(frozen=True)
class Squares:
    """The squared 2-norm."""

    space: Space

    def __call__(self, z: Array) -> float:
        return self.space.sum_of_squares(z.ravel())

    def prox(self, z: Array, tau: float) -> Array:
        return z / (1 + 2 * tau)


@dataclass(frozen=True)
class Norms:
    """The sum of the 2-norms of groups, each times its weight.

    A column is one group, unless `pool` gives each the sum of a number over several columns.
    """

    space: Space
    weights: Array | float = 1.0
    pool: Callable[[Array], Array] | None = None

    def __call__(self, z: Array) -> float:
        squares = _column_squares(z)
        if self.pool is None:
            lengths = np.sqrt(squares)
        else:  # each column has its share of the group's length
            lengths = squares / np.maximum(np.sqrt(self.pool(squares)), _LEAST_THRESHOLD)
        return self.space.sum(float(np.sum(self.weights * lengths, dtype=float)))

    def prox(self, z: Array, tau: float) -> Array:
        squares = _column_squares(z)
        lengths = np.sqrt(squares if self.pool is None else self.pool(squares), out=squares)
        thresholds = tau * self.weights + _LEAST_THRESHOLD
        np.maximum(lengths, thresholds, out=lengths)
        np.divide(thresholds, lengths, out=lengths)
        return z * np.subtract(1, lengths, out=lengths)


def _column_squares(z: Array) -> Array:
    if z.dtype.kind == "c":
        return _column_squares(z.real) + _column_squares(z.imag)
    return np.einsum("ij,ij->j", z, z)
