"""Exact covariances by a Cholesky factor: in the space of the unknowns, or in that of the data.

Both raise LinAlgError where the squared condition would cost too many digits.
"""

import math

import numpy as np
import scipy.linalg
import scipy.sparse

from .._krylov.maps import LinearMap
from .._methods.penalised.dense_pair import (
    gather,
    matrix_of,
    sampling_matrix,
    scatter,
)
from .._methods.penalised.pencil import Pencil
from .._methods.penalised.precision import white_noise
from .._structure.eigenbases import along_axes
from .._typing import Array
from .covariance import Covariance
from .dense import SPARSE, Dense

_LEAST_RECIPROCAL_CONDITION = 1e-10


class Factored(Dense):
    """Several times faster than the QR factorisation."""

    def _factorise(self, pencil: Pencil) -> None:
        precision, rough = _gram(self._a), pencil.penalty.gram
        if (
            rough is None
            or self._domain.is_complex
            or not all(f.is_explicit for f in rough.factors)
        ):
            precision += _gram(self._ell)
        else:
            precision += self._mu / pencil.penalty_scale**2 * rough.sparse().toarray()
        triangle = _cholesky(precision)
        self._values = triangle.diagonal().copy()
        self._null = np.zeros((len(triangle), 0))
        self._root = scipy.linalg.lapack.dtrtri(triangle, overwrite_c=True)[0]


class InDataSpace(Covariance):
    """For few data, and a multiple of the identity as ``mu L'L``: Woodbury's formula.

    With ``G = A A' + mu I``, the covariance is ``(I - A' G^-1 A) / mu``. A is the operator `on_x`
    after the prior's `roots`, so G needs only their squares, the covariances of the prior.
    """

    method = "dense algebra in the space of the data"

    def __init__(
        self, pencil: Pencil, mu: float, on_x: LinearMap, roots: list[Array] | None
    ) -> None:
        self._pencil = pencil
        self._mu = mu / pencil.penalty_scale**2
        self._is_complex = on_x.domain.is_complex
        if (rows := sampling_matrix(on_x, on_x.domain)) is None:
            rows = matrix_of(on_x.H, on_x.range).T
        rows = rows / pencil.op_scale
        columns = rows.toarray() if scipy.sparse.issparse(rows) else np.ascontiguousarray(rows)
        # The prior's covariance between the data and x.
        self._shared = _times_prior(roots, columns.view(complex) if self._is_complex else columns)
        gram = np.asarray(rows @ self._shared.view(float).T)
        gram[np.diag_indices_from(gram)] += self._mu
        self._triangle = _cholesky(gram)
        if self._mu < _LEAST_RECIPROCAL_CONDITION * self._triangle.diagonal().max() ** 2:
            raise np.linalg.LinAlgError  # the difference would cancel

    def solve(self, right: Array) -> Array:
        return (right - self._fitted(self._pencil.forward(right))) / self._mu

    def draw(self, rng: np.random.Generator) -> Array:
        """One from the prior, less what the noisy data that it would give says of it."""
        x = white_noise(self._pencil.op.domain, rng) / math.sqrt(self._mu)
        return x - self._fitted(self._pencil.forward(x) + white_noise(self._pencil.op.range, rng))

    def variances(self, roots: list[Array] | None) -> Array:
        shared, parts = self._shared.view(float), 1 + self._is_complex
        whitened = scipy.linalg.blas.dtrsm(1.0, self._triangle, shared.T, side=1)
        explained = np.einsum("ij,ij->i", whitened, whitened).reshape(-1, parts).sum(axis=1)
        squares = roots and [abs(root) ** 2 for root in roots]
        prior = along_axes(squares, np.ones(self._pencil.op.domain.size))
        return (parts * prior - explained).clip(0) / self._mu

    def freedom(self) -> float:
        inverse = scipy.linalg.lapack.dtrtri(self._triangle)[0]
        return len(inverse) - self._mu * float(np.einsum("ij,ij->", inverse, inverse))

    def volume(self) -> tuple[float, int]:
        return 2 * float(np.log(self._triangle.diagonal() / math.sqrt(self._mu)).sum()), 0

    def _fitted(self, data: Array) -> Array:
        space = self._pencil.op.range
        shares = scipy.linalg.cho_solve(
            (self._triangle, False), gather(space, data), check_finite=False
        )
        return self._pencil.adjoint(scatter(space, shares))


def _times_prior(roots: list[Array] | None, rows: Array) -> Array:
    """Each row is a flat tensor."""
    x, after = rows, rows.shape[1]
    for root in roots or ():
        covariance = root @ root.conj().T
        after = after // len(root)
        x = (
            covariance @ x.reshape(-1, len(root), after)
            if after > 1
            else x.reshape(-1, len(root)) @ covariance.T
        )
    return x.reshape(rows.shape)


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
