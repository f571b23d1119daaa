"""Solving with one square factor."""

import weakref
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .._kernels.factor import Factor, Structure
from .._typing import Array
from .decompositions import double_matrix


class Lu:
    """Of the factor with its rows and columns scaled to one size; so is its `condition`."""

    def __init__(self, factor: Factor) -> None:
        is_sparse = factor.is_explicit and factor.structure is not Structure.DENSE
        matrix: Any = (
            factor.csr.astype(np.result_type(factor.dtype, float))
            if is_sparse
            else double_matrix(factor, 3)
        )
        self._rows = reciprocal(abs(matrix).max(axis=1))[:, None]
        matrix = matrix * self._rows
        self._columns = reciprocal(abs(matrix).max(axis=0))[:, None]
        matrix = matrix * self._columns.T
        self.dtype, self._sparse, self._dense = matrix.dtype, None, None
        n, self.condition = factor.shape[0], np.inf
        if is_sparse:
            try:
                self._sparse = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix))
            except RuntimeError:  # exactly singular
                return
        else:
            lu, pivots, zero = scipy.linalg.get_lapack_funcs("getrf", [matrix])(matrix)
            if zero:
                return
            self._dense = lu, pivots
        with np.errstate(all="ignore"):  # one round of the power method on the inverse
            image = self._solve(np.random.default_rng(0).standard_normal((n, 1)), False)
            back = self._solve(image / np.linalg.norm(image), True)
            self.condition = float(
                np.nan_to_num(np.linalg.norm(back) * abs(matrix).sum(axis=0).max(), nan=np.inf)
            )

    def solve(self, columns: Array, adjoint: bool) -> Array:
        before, after = (self._columns, self._rows) if adjoint else (self._rows, self._columns)
        if self.dtype.kind != "c" and columns.dtype.kind == "c":
            return after * self._solve(
                np.ascontiguousarray(before * columns).view(float), adjoint
            ).copy("C").view(complex)
        return after * self._solve(before * columns, adjoint)

    def _solve(self, columns: Array, adjoint: bool) -> Array:
        if self._sparse is not None:
            return self._sparse.solve(np.asarray(columns, self.dtype), "H" if adjoint else "N")
        if self._dense is None:
            return np.zeros(columns.shape, self.dtype)
        return scipy.linalg.lu_solve(self._dense, columns, 2 * adjoint, check_finite=False)


_KEPT: weakref.WeakKeyDictionary[Factor, Lu] = weakref.WeakKeyDictionary()


def lu_of(factor: Factor) -> Lu:
    """It is kept for as long as the factor lives."""
    if factor not in _KEPT:
        _KEPT[factor] = Lu(factor)
    return _KEPT[factor]


def reciprocal(sizes: Any) -> Array:
    sizes = np.ravel(sizes.toarray() if scipy.sparse.issparse(sizes) else sizes)
    return 1 / np.where(sizes > 0, sizes, 1)
