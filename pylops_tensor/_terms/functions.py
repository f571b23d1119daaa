"""Functions of the image of x under a prior's operator, which has a row for each of its parts.

As in pyproximal, ``f(z)`` is the value, and ``f.prox(z, tau)`` minimises
``tau f(y) + ||y - z||^2 / 2`` over y.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.optimize

from .._krylov.spaces import Space
from .._typing import Array, Shape

_LEAST_THRESHOLD = 1e-30  # single precision can still divide by it
_RESOLVED = 1e-6  # of the largest singular value, by a Gram matrix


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

    def lengths(self, z: Array) -> Array:
        """For each column, that of its group."""
        squares = _column_squares(z)
        return np.sqrt(squares if self.pool is None else self.pool(squares), out=squares)

    def prox(self, z: Array, tau: Array | float) -> Array:
        """An array `tau` has one number for each column, the same throughout a group."""
        thresholds = tau * self.weights + _LEAST_THRESHOLD
        if len(z) == 1 and self.pool is None and z.dtype.kind != "c":
            return z - np.clip(z, -thresholds, thresholds)
        lengths = self.lengths(z)
        np.maximum(lengths, thresholds, out=lengths)
        np.divide(thresholds, lengths, out=lengths)
        return z * np.subtract(1, lengths, out=lengths)


def _column_squares(z: Array) -> Array:
    if z.dtype.kind == "c":
        return _column_squares(z.real) + _column_squares(z.imag)
    return np.einsum("ij,ij->j", z, z)


@dataclass(frozen=True)
class NuclearNorms:
    """The sum of the singular values of each row, unfolded along its one of the `axes`."""

    dims: Shape
    axes: Shape
    weight: float = 1.0

    def __call__(self, z: Array) -> float:
        squares = (np.linalg.eigvalsh(_gram(matrix)) for matrix in self._unfoldings(z))
        return self.weight * sum(float(np.sqrt(each.clip(0)).sum()) for each in squares)

    def prox(self, z: Array, tau: float) -> Array:
        result = np.empty_like(z)
        for row, axis, matrix in zip(result, self.axes, self._unfoldings(z), strict=True):
            target = np.moveaxis(row.reshape(self.dims), axis, 0)
            target[...] = _shrunk(matrix, tau * self.weight).reshape(target.shape)
        return result

    def _unfoldings(self, z: Array) -> Iterator[Array]:
        for row, axis in zip(z, self.axes, strict=True):
            yield np.moveaxis(row.reshape(self.dims), axis, 0).reshape(self.dims[axis], -1)


def _gram(matrix: Array) -> Array:
    """On its shorter side, in double precision."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    wide = np.asarray(wide, np.result_type(wide, float))
    return wide @ wide.conj().T


def _shrunk(matrix: Array, threshold: float) -> Array:
    """The eigenvectors of the Gram matrix cost a fraction of an SVD, but have half its digits."""
    if len(matrix) > matrix.shape[1]:
        return _shrunk(matrix.T, threshold).T
    squares, basis = np.linalg.eigh(_gram(matrix))
    values = np.sqrt(squares.clip(0))
    if threshold < _RESOLVED * values[-1]:
        basis, values, _ = np.linalg.svd(matrix, full_matrices=False)
    is_kept = values > threshold
    basis, shares = basis[:, is_kept].astype(matrix.dtype), 1 - threshold / values[is_kept]
    return (basis * shares.astype(matrix.real.dtype)) @ (basis.conj().T @ matrix)


@dataclass(frozen=True)
class Rising:
    """The constraint that entries, times `sign`, never fall along an axis.

    The `spare` ones at its end are free.
    """

    dims: Shape
    axis: int
    sign: int = 1
    spare: int = 0

    def __call__(self, z: Array) -> float:
        return 0.0

    def prox(self, z: Array, tau: float) -> Array:
        result = z.copy()
        lines = np.moveaxis(result.reshape(self.dims), self.axis, -1)
        lines = lines[..., : lines.shape[-1] - self.spare]
        lines[...] = self.sign * _isotonic(self.sign * lines.astype(float))
        return result


def _isotonic(lines: Array) -> Array:
    """All in one pass of pooling adjacent violators: each line is lifted above those before it."""
    lines = lines - (lows := lines.min(axis=-1, keepdims=True))
    heights = lines.max(axis=-1, keepdims=True) + np.finfo(float).tiny
    floors = 2.0 * np.arange(heights.size).reshape(heights.shape)
    fitted = scipy.optimize.isotonic_regression((lines / heights + floors).ravel()).x
    return (fitted.reshape(lines.shape) - floors) * heights + lows


@dataclass(frozen=True)
class Rescaled:
    """``function(size z) / (size strength)``"""

    function: Function
    size: float
    strength: float

    def __call__(self, z: Array) -> float:
        return self.function(self.size * z) / self.size / self.strength

    def prox(self, z: Array, tau: float) -> Array:
        return self.function.prox(self.size * z, tau * self.size / self.strength) / self.size
