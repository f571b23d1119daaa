"""Approximate inverses of ``A'A + weight L'L + shift I``, the matrix of ADMM's smooth step."""

import math

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from . import dense_pair
from .deflation import preconditioner_for
from .normal_equations import Inverse, Preconditioner
from .pencil import Pencil
from .preconditioners import Cosine

_STALE = 2.0  # a factor in the weights, up to which a dear inverse is not built again


class Cholesky(Preconditioner):
    is_exact = True

    def __init__(self, pencil: Pencil) -> None:
        a, ell = dense_pair.operator_matrix(pencil), dense_pair.penalty_matrix(pencil)
        self.data, self._penalty = a.T @ a, ell.T @ ell

    def inverse(self, mu: float, shift: float | None = None) -> Inverse:
        matrix, failure = self.data + mu * self._penalty, 1
        diagonal, jitter = matrix.diagonal() + (shift or 0), 1e-15
        diagonal[diagonal == 0] = 1
        while failure:  # rounding, or a shared null vector, may have made it indefinite
            np.fill_diagonal(matrix, diagonal * (1 + jitter))
            (factor, failure), jitter = dpotrf(matrix.T), 10 * jitter
        return lambda x: dpotrs(factor, x)[0].astype(x.dtype)


class ShiftedInverse:
    """`peak` is about the largest eigenvalue of A'A, or of its typical rows if they are uneven."""

    def __init__(self, pencil: Pencil) -> None:
        self._is_dear = pencil.is_uneven and not dense_pair.is_small(pencil)
        self.method: Preconditioner
        if dense_pair.is_small(pencil) or (pencil.is_uneven and dense_pair.fits(pencil)):
            self.method = dense = Cholesky(pencil)
            peak = abs(dense.data).sum(axis=0).max()
        elif pencil.is_uneven:
            self.method, peak = preconditioner_for(pencil), 1.0
        else:
            self.method = cosine = Cosine(pencil)
            peak = cosine.data.max()
        self.peak = float(peak) * pencil.typical_share or 1.0
        self._key = math.nan, math.nan
        self._inverse: Inverse = np.copy

    def of(self, weight: float, shift: float) -> Inverse:
        tolerance = _STALE if self._is_dear else 1.0
        pairs = zip((weight, shift), self._key, strict=True)
        if not all(old / tolerance <= new <= old * tolerance for new, old in pairs):
            self._key, self._inverse = (weight, shift), self.method.inverse(weight, shift)
        return self._inverse

    def cautious(self) -> Inverse:
        """The last inverse, made large enough to estimate an error from a gradient."""
        return self.method.cautious_inverse(*self._key) or self._inverse
