"""A prior covariance that is given axis by axis."""

from typing import Any

import numpy as np
import scipy.linalg

from .._checks import EPS, ROUNDING, finite_array
from .._typing import Array, Shape
from .system import HOW_TO_GIVE_DIMS

_SHORT = 500  # the order up to which eigenvectors take no time


def check_prior(prior: Any, dims: Shape) -> list[Array]:
    """For each covariance K, an R with ``R R' = K``, and as few columns as K has rank."""
    is_single = getattr(prior, "ndim", None) == 2
    matrices = [finite_array(each, "prior") for each in ([prior] if is_single else prior)]
    if [each.shape for each in matrices] != [(n, n) for n in dims]:
        raise ValueError(
            f"prior must have a square matrix for each axis of x, whose shape is {dims}. "
            f"{HOW_TO_GIVE_DIMS}"
        )
    return list(map(_root, matrices))


def _root(matrix: Array) -> Array:
    double = matrix.astype(np.result_type(matrix, float))
    if len(matrix) > _SHORT and (root := _by_cholesky(double)) is not None:
        return root
    values, basis = np.linalg.eigh(double)
    rounding = ROUNDING * len(matrix) * np.finfo(matrix.dtype).eps * values[-1]
    if values[-1] <= 0 or max(-values[0], abs(matrix - matrix.conj().T).max()) > rounding:
        raise ValueError("Each matrix of prior must be symmetric and positive semi-definite.")
    is_kept = values > np.spacing(values[-1])
    return basis[:, is_kept] * np.sqrt(values[is_kept])


def _by_cholesky(matrix: Array) -> Array | None:
    """With pivoting, which stops at the rank. None unless that reproduces the `matrix`."""
    triangle, pivots, rank, _ = scipy.linalg.get_lapack_funcs("pstrf", [matrix])(matrix)
    root = np.triu(triangle[:rank])[:, np.argsort(pivots)].conj().T
    x = np.random.default_rng(0).standard_normal(len(matrix))
    error = np.linalg.norm(matrix @ x - root @ (x @ root.conj()))
    rounding = ROUNDING * len(matrix) * EPS * np.linalg.norm(matrix)
    return root if error < rounding else None
