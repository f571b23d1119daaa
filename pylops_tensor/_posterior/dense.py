"""An exact covariance for a small problem, from the QR factorisation of A above ``sqrt(mu) L``."""

import functools
import math

import numpy as np
import scipy.linalg
import scipy.sparse

from .._methods.penalised.dense_pair import gather, operator_matrix, penalty_matrix, scatter
from .._methods.penalised.pencil import Pencil
from .._structure.eigenbases import along_axes
from .._typing import Array
from .covariance import Covariance

SPARSE = 0.02  # of the entries of a matrix
_NULL = 1e-13  # of the largest singular value
_SAFE_PIVOT = 1e-7  # of its column's length
_TOUCHED = 1e-12  # an unknown's share in the null space


class Dense(Covariance):
    """It is ``root @ root.T``, over the real numbers."""

    method = "dense algebra"

    def __init__(self, pencil: Pencil, mu: float) -> None:
        self._pencil, self._mu, self._domain = pencil, mu, pencil.op.domain
        self._a = operator_matrix(pencil)
        self._factorise(pencil)

    @functools.cached_property
    def _ell(self) -> Array:
        return math.sqrt(self._mu) * penalty_matrix(self._pencil)

    def _factorise(self, pencil: Pencil) -> None:
        stack, size = np.vstack([self._a, self._ell]), self._a.shape[1]
        lengths = np.linalg.norm(stack, axis=0)
        triangle = np.asarray(np.linalg.qr(stack[np.argsort(-abs(stack).max(axis=1))], "r"))
        self._values = abs(triangle.diagonal())
        self._null = np.zeros((size, 0))
        if len(triangle) == size and (self._values > _SAFE_PIVOT * lengths).all():
            self._root = scipy.linalg.solve_triangular(triangle, np.eye(size))
        else:
            _, values, right = np.linalg.svd(triangle)
            self._values = values[values > max(_NULL, pencil.eps) * values[0]]
            seen, self._null = np.split(right.T, [self._values.size], axis=1)
            self._root, self.has_null_space = seen / self._values, bool(self._null.size)

    def solve(self, right: Array) -> Array:
        return scatter(self._domain, self._root @ (gather(self._domain, right) @ self._root))

    def draw(self, rng: np.random.Generator) -> Array:
        return scatter(self._domain, self._root @ rng.standard_normal(self._values.size))

    def variances(self, roots: list[Array] | None) -> Array:
        def row_squares(matrix: Array) -> Array:
            if self._domain.is_complex:
                matrix = matrix[::2] + 1j * matrix[1::2]
            return np.sum(abs(along_axes(roots, matrix)) ** 2, axis=1)

        variances = row_squares(self._root)
        if self._null.size:
            variances[row_squares(self._null) > _TOUCHED] = np.inf
        return variances

    def freedom(self) -> float:
        is_sparse = np.count_nonzero(self._a) < SPARSE * self._a.size
        return float(
            np.sum(((scipy.sparse.csr_array(self._a) if is_sparse else self._a) @ self._root) ** 2)
        )

    def volume(self) -> tuple[float, int]:
        held = scipy.linalg.svdvals(self._ell) if self._ell.any() else np.ones(0)
        held = held[held > _NULL * held.max(initial=0)]
        total = 2 * (np.log(self._values).sum() - np.log(held).sum())
        return float(total), self._values.size - held.size
