"""Exact covariances by a Cholesky factor: in the space of the unknowns, or in that of the data.

Both raise LinAlgError where the squared condition would cost too many digits.
"""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

from .._methods.penalised.dense_pair import (
    gather,
    matrix_of,
    scatter,
)
from .._methods.penalised.pencil import Pencil
from .._structure.eigenbases import along_axes
from .._typing import Array
from .covariance import Covariance
from .dense import SPARSE, Dense

_LEAST_RECIPROCAL_CONDITION = 1e-10


class Factored(Dense):
    """Several times faster than the QR factorisation."""

    def _factorise(self, pencil: Pencil) -> None:
        triangle = _cholesky(_gram(self._a) + _gram(self._ell))
        self._values, self._null = triangle.diagonal().copy(), np.zeros((len(triangle), 0))
        self._root = scipy.linalg.lapack.dtrtri(triangle, overwrite_c=True)[0]


class InDataSpace(Covariance):
    """For few data, and a multiple of the identity as ``mu L'L``: Woodbury's formula.

    With ``T'T = A A' + mu I`` and ``V = T'^-1 A``, the covariance is ``(I - V'V) / mu``.
    """

    method = "dense algebra in the space of the data"

    def __init__(self, pencil: Pencil, mu: float) -> None:
        self._domain, self._mu = pencil.op.domain, mu / pencil.penalty_scale**2
        a = matrix_of(pencil.op.H, pencil.op.range).T
        a /= pencil.op_scale
        gram = _gram(a.T)
        gram[np.diag_indices_from(gram)] += self._mu
        self._triangle = _cholesky(gram)
        if self._mu < _LEAST_RECIPROCAL_CONDITION * self._triangle.diagonal().max() ** 2:
            raise np.linalg.LinAlgError  # the difference would cancel
        self._v = scipy.linalg.blas.dtrsm(1.0, self._triangle, a.T, side=1, overwrite_b=True).T

    def solve(self, right: Array) -> Array:
        x = gather(self._domain, right)
        return scatter(self._domain, (x - (self._v @ x) @ self._v) / self._mu)

    def draw(self, rng: np.random.Generator) -> Array:
        """One from the prior, less what the data that it would give says of it."""
        x, noise = (rng.standard_normal(n) for n in self._v.shape[::-1])
        noise = scipy.linalg.solve_triangular(self._triangle, noise, "T", check_finite=False)
        return scatter(self._domain, (x - self._v @ x @ self._v) / self._mu**0.5 + noise @ self._v)

    def variances(self, roots: list[Array] | None) -> Array:
        columns, parts = self._v.T, 1 + self._domain.is_complex
        if self._domain.is_complex:
            columns = columns[::2] + 1j * columns[1::2]
        turned = along_axes(roots, columns)
        explained = np.einsum("ij,ij->i", turned.conj() if parts > 1 else turned, turned).real
        prior = along_axes(roots and [abs(root) ** 2 for root in roots], np.ones(len(columns)))
        return (parts * prior - explained).clip(0) / self._mu

    def freedom(self) -> float:
        return float(np.einsum("ij,ij->", self._v, self._v))

    def volume(self) -> tuple[float, int]:
        return 2 * float(np.log(self._triangle.diagonal() / math.sqrt(self._mu)).sum()), 0


def _gram(matrix: Array) -> Array:
    if np.count_nonzero(matrix) > SPARSE * matrix.size:
        return matrix.T @ matrix
    sparse = scipy.sparse.csr_array(matrix)
    return (sparse.T @ sparse).toarray()


def _cholesky(matrix: Array) -> Array:
    """The upper triangle, in place of the symmetric `matrix`. Its scaling costs no digits."""
    scales = np.sqrt(matrix.diagonal())
    if not scales.all():
        raise np.linalg.LinAlgError
    matrix = matrix if matrix.flags.f_contiguous else matrix.T
    matrix /= scales
    matrix /= scales[:, None]
    size = scipy.linalg.norm(matrix, 1, check_finite=False)
    triangle = scipy.linalg.cholesky(matrix, overwrite_a=True, check_finite=False)
    if not scipy.linalg.lapack.dpocon(triangle, size)[0] > _LEAST_RECIPROCAL_CONDITION:
        raise np.linalg.LinAlgError
    triangle *= scales
    return triangle
