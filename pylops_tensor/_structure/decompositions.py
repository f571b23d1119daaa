"""Decompositions of one factor."""

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import scipy.linalg

from .. import _memory
from .._checks import EPS
from .._kernels.factor import Factor, Structure
from .._kernels.vectors import norm
from .._typing import Array

Result = TypeVar("Result")


class NotNormalError(ValueError):
    """A factor has no orthonormal basis of eigenvectors."""


@dataclass(frozen=True)
class Decomposition:
    """``A = left diag(values) right^H`` with orthonormal columns. None is the identity."""

    left: Array | None
    values: Array
    right: Array | None


_KEPT: weakref.WeakKeyDictionary[Factor, dict[bool, Decomposition]] = weakref.WeakKeyDictionary()


def double_matrix(factor: Factor, copies: int = 8) -> Array:
    """The factor as a dense matrix in double precision, if `copies` of it fit in memory."""
    dtype = np.result_type(factor.dtype, np.float64)
    _memory.require(
        copies * math.prod(factor.shape) * dtype.itemsize,
        f"Decomposing a factor of shape {factor.shape}",
        "gkb_tikhonov solves the equation without a decomposition.",
    )
    return np.asarray(factor.dense(), dtype)


def rounding_level(factor: Factor) -> float:
    """The relative size of the errors in storing the factor and in decomposing it."""
    if factor.origin is not None:
        return rounding_level(factor.origin[0])
    return max(4 * float(np.finfo(factor.dtype).eps), max(factor.shape) * EPS)


def decompose(factor: Factor, same_basis: bool) -> Decomposition:
    """An SVD or, where `same_basis` demands it or it is cheaper, a unitary diagonalisation.

    It is kept for as long as the factor lives.
    """
    if factor.origin is not None and (same_basis or not factor.origin[2]):
        base, multiple, shift = factor.origin
        known = decompose(base, same_basis)
        return replace(known, values=multiple * known.values + shift)
    kept = _KEPT.setdefault(factor, {})
    if same_basis not in kept:
        kept[same_basis] = _decompose(factor, same_basis)
    return kept[same_basis]


def _decompose(factor: Factor, same_basis: bool) -> Decomposition:
    if factor.structure in (Structure.IDENTITY, Structure.DIAGONAL):
        diagonal = factor.matrix.diagonal()
        return Decomposition(None, diagonal.astype(np.result_type(diagonal, np.float64)), None)
    matrix = double_matrix(factor)
    negligible = 8 * rounding_level(factor) * norm(matrix.ravel())
    if matrix.shape[0] == matrix.shape[1]:
        asymmetry = norm((matrix - matrix.conj().T).ravel())
        if asymmetry <= (negligible if same_basis else 0):
            values, basis = np.linalg.eigh(matrix / 2 + matrix.conj().T / 2)
            return Decomposition(basis, values, basis)
    if not same_basis:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return Decomposition(left, values, right.conj().T)
    triangle, basis = scipy.linalg.schur(matrix, output="complex")
    if norm(np.triu(triangle, 1).ravel()) > negligible:
        raise NotNormalError
    return Decomposition(basis, triangle.diagonal().copy(), basis)


def once_each(function: Callable[[int], Result], factors: Sequence[Factor | None]) -> list[Result]:
    """``function(axis)`` for every axis, evaluated once for equal factors."""
    results: list[Result] = []
    for axis, factor in enumerate(factors):
        twins = (i for i in range(axis) if factor is not None and factor.equals(factors[i]))
        twin = next(twins, None)
        results.append(function(axis) if twin is None else results[twin])
    return results


def eigh_in_place(matrix: Array) -> tuple[Array, Array]:
    """By divide and conquer, which SciPy 1.13 cannot do for a single entry."""
    driver = "evd" if len(matrix) > 1 else "ev"
    return scipy.linalg.eigh(matrix, overwrite_a=True, check_finite=False, driver=driver)
