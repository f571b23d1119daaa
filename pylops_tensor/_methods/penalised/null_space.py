"""The vectors that a penalty is apt to leave free, and those that it shares with the operator."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from ..._checks import ROUNDING
from ..._kernels import vectors
from ..._typing import Array

if TYPE_CHECKING:
    from .pencil import Pencil

_MOST_AXES = 4
_NULL_POWER = 0.8  # of the precision: a gain that counts as zero
_UNRESOLVED = 1e-12  # of the largest eigenvalue


class Ramps:
    """The functions that are linear along each axis of the grid, in an orthonormal basis."""

    def __init__(self, pencil: Pencil) -> None:
        self._domain, self._dims = pencil.op.domain, pencil.penalty.dims
        self._factors = [_lines(n, 1 + (axis < _MOST_AXES)) for axis, n in enumerate(self._dims)]
        self._shape = [factor.shape[1] for factor in self._factors]
        held, row = self._domain.held, math.prod(self._dims[1:])
        first, last = held.start // row, -(-held.stop // row)  # of the rows that it has a part in
        self._factors[0], self._dims = self._factors[0][first:last], (last - first, *self._dims[1:])
        self._padding = held.start - first * row, last * row - held.stop
        columns, roughness = [], []
        for unit in np.eye(np.prod(self._shape)):
            ramp = self.combination(unit)
            rough = self._domain.zeros()
            roughness.append(pencil.add_penalty(ramp, rough, 1.0))
            columns.append([self.coordinates(v) for v in (pencil.gram(ramp), rough)])
        self.data, self.penalty = np.transpose(columns, (1, 2, 0))  # A'A and L'L in this basis
        self._eps = pencil.op.eps
        self.is_free = np.array(roughness) <= ROUNDING * self._eps
        is_charged = np.array(roughness) > 4 * self._eps * self._domain.size**-0.5
        self.penalty *= np.outer(is_charged, is_charged)

    def combination(self, weights: Array) -> Array:
        rows = functools.reduce(
            lambda t, f: np.tensordot(t, f, (0, 1)), self._factors, weights.reshape(self._shape)
        )
        before, after = self._padding
        return np.asarray(rows.ravel()[before : rows.size - after], self._domain.dtype)

    def coordinates(self, x: Array) -> Array:
        rows = np.pad(x, self._padding) if any(self._padding) else x
        own = functools.reduce(
            lambda t, f: np.tensordot(t, f, (0, 0)), self._factors, rows.reshape(self._dims)
        )
        return self._domain.sum(own.ravel())

    def free_fit(self, gradient: Array) -> Array:
        """Least squares among those that the penalty leaves free, and that A clearly sees."""
        values, basis = np.linalg.eigh(self.data * np.outer(self.is_free, self.is_free))
        gains = 1 / np.where(values > self._eps**0.5 * max(values[-1], 1), values, np.inf)
        return self.combination(basis @ (gains * (self.coordinates(gradient) @ basis.conj())))

    def solve(self, gradient: Array, mu: float) -> Array:
        """The normal equations, projected on these functions."""
        matrix = self.data + mu * self.penalty
        scaling = np.maximum(matrix.diagonal().real, 1) ** -0.5  # or a large mu hides the data
        inverse = np.linalg.pinv(scaling[:, None] * matrix * scaling, _UNRESOLVED, hermitian=True)
        return self.combination(scaling * (inverse @ (scaling * self.coordinates(gradient))))


def _lines(n: int, count: int) -> Array:
    """A constant and a slope, as orthonormal columns."""
    lines = np.vander(np.arange(n) - (n - 1) / 2, min(n, count), increasing=True)
    return lines / np.linalg.norm(lines, axis=0)


def shared_ramps(pencil: Pencil) -> list[Array]:
    """An orthonormal basis of the ramps that A and L both annihilate."""
    ramps, shared = pencil.ramps, []
    rounding = pencil.eps**_NULL_POWER * pencil.least_share**0.5
    for weights in np.linalg.eigh(ramps.data + ramps.penalty).eigenvectors.T:  # the weakest first
        ramp = ramps.combination(weights)
        gains = pencil.op.range.norm(pencil.forward(ramp)), pencil.roughness(ramp)
        if max(gains) > max(rounding, ROUNDING * pencil.op.eps):
            break
        shared.append(ramp)
    return shared


def remove_shared_null_vectors(pencil: Pencil, x: Array) -> bool:
    """Whether A and L both annihilate a ramp or a single unknown.

    The named penalties allow nothing else. To find any other would take a second solve.
    """
    domain, shared = pencil.op.domain, shared_ramps(pencil)
    for ramp in shared:
        vectors.add_multiple(-domain.dot(ramp, x), ramp, x)
    noise = domain.noise()
    product = pencil.gram(noise)
    pencil.add_penalty(noise, product, 1.0)
    x[product == 0] = 0
    return bool(shared) or not all(domain.comm.allgather(bool(product.all())))
