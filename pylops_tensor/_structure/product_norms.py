"""What the factors of a Kronecker product tell of it cheaply: singular values and column norms."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from .._checks import EPS
from .._kernels.factor import Factor, Structure
from .._kernels.formula import Form, Formula
from .._typing import Array
from .decompositions import once_each

# Of order³ for a dense factor, or order² times the width for a Hermitian band, for each entry of
# the tensor. That takes about as long as fifty banded products.
_AFFORDABLE = 600
_HERMITIAN = 8 * EPS  # what rounding leaves of a symmetric PSF's symmetry


def singular_values(formula: Formula) -> list[Array] | None:
    """Those of each factor, if it is a product and they cost less than an iteration."""
    if not _is_explicit_product(formula):
        return None
    if sum(map(_cost, formula.present)) > _AFFORDABLE * math.prod(formula.dims):
        return None

    def of_axis(axis: int) -> Array:
        factor = formula.factors[axis]
        return np.ones(formula.dims[axis]) if factor is None else _singular_values(factor)

    return once_each(of_axis, formula.factors)


def columns_are_even(formula: Formula, share: float) -> bool:
    """Whether it is a product with no column shorter than this `share` of the longest."""
    if not _is_explicit_product(formula):
        return False
    scaled = (abs(factor.csr) / (abs(factor.csr).max() or 1) for factor in formula.present)
    norms = (scipy.sparse.linalg.norm(matrix, axis=0) for matrix in scaled)
    return math.prod(float(each.min() / (each.max() or 1)) for each in norms) >= share


def _is_explicit_product(formula: Formula) -> bool:
    return formula.form is Form.PRODUCT and all(factor.is_explicit for factor in formula.present)


def _half_width(factor: Factor) -> int | None:
    """How many diagonals lie above the main one, if it is a narrow Hermitian band."""
    if factor.structure is Structure.DENSE or not factor.is_narrow or len(set(factor.shape)) > 1:
        return None
    band = factor.csr.tocoo()
    is_hermitian = abs(band - band.conj().T).max() <= _HERMITIAN * abs(band).max()
    return int(abs(band.col - band.row).max(initial=0)) if is_hermitian else None


def _cost(factor: Factor) -> int:
    width = _half_width(factor)
    return math.prod(factor.shape) * (min(factor.shape) if width is None else 2 * width + 1)


def _singular_values(factor: Factor) -> Array:
    dtype = np.result_type(factor.dtype, float)
    if (width := _half_width(factor)) is None:
        return scipy.linalg.svdvals(factor.dense().astype(dtype))
    band = [np.pad(factor.csr.diagonal(-k), (0, k)) for k in range(width + 1)]
    return abs(scipy.linalg.eigvals_banded(np.array(band, dtype), lower=True))
