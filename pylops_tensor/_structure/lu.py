"""Inverting one factor: by LU, dense or sparse, and by the SVD where that will not do."""

import math
import weakref
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from .._checks import EPS
from .._kernels.factor import Factor, Structure
from .._typing import Array
from .decompositions import double_matrix
from .inverses import RANK_GAP, Inverse, deflated, may_be_singular, svd_inverse

# Rows times columns times the lesser of them, at which an SVD takes half a minute.
_SVD_WORK = 3000**3
# Most matrices need a few. A triangular one would drift for ever.
_EQUILIBRATION_SWEEPS = 20
# A sparse LU has about this many entries for each row, and for each entry of a dense block as wide
# as the band. That is nested dissection's count on grids, with rough constants for SuperLU.
_FILL_PER_ROW, _FILL_PER_BLOCK = 100, 60
_DOMINANCE = 8.0  # a column over its diagonal entry, with room for the scaling by powers of two
_MANY_BLOCKS = 8
_NARROW_BAND = 400  # within which SuperLU's dense panels cost more than they save

_NO_INVERSE = Inverse(lambda b, _: np.zeros_like(b), math.inf, math.inf, True, is_reliable=False)
_KEPT: weakref.WeakKeyDictionary[Factor, dict[Any, Inverse]] = weakref.WeakKeyDictionary()


def inverse_of(factor: Factor, eps: float | None) -> Inverse:
    """For entries that err by `eps`; with None, no pseudo-inverse is sought.

    It is kept for as long as the factor lives.
    """
    kept = _KEPT.setdefault(factor, {})
    if eps not in kept:
        kept[eps] = _invert(factor, eps)
    return kept[eps]


def inverse_of_blocks(weights: list[Array], matrices: list[Any]) -> Inverse:
    """That of ``sum(kron(diag(weights), matrices))``, whose blocks share a fill-reducing order."""
    count, size = len(weights[0]), matrices[0].shape[0]
    is_ordered = count >= _MANY_BLOCKS and size >= _MANY_BLOCKS
    order = _minimum_degree(sum(map(abs, matrices))) if is_ordered else np.arange(size)
    parts = [
        scipy.sparse.kron(scipy.sparse.diags_array(each), matrix[order][:, order], format="csr")
        for each, matrix in zip(weights, matrices, strict=True)
    ]
    inverse = _invert(Factor(scipy.sparse.csr_array(sum(parts[1:], parts[0]))), None, is_ordered)
    places = np.argsort(order)

    def apply(b: Array, adjoint: bool) -> Array:
        x = inverse.apply(b.reshape(count, size, -1)[:, order].reshape(b.shape), adjoint)
        return x.reshape(count, size, -1)[:, places].reshape(b.shape)

    return replace(inverse, apply=apply)


def _minimum_degree(sizes: Any) -> Array:
    """SuperLU tells its order only with an LU, here of a heavy diagonal in the same pattern."""
    heavy = sizes + scipy.sparse.diags_array(1 + 2 * sizes.sum(axis=0))
    return np.argsort(sparse_lu(heavy).perm_c)


def can_take_svd(factor: Factor) -> bool:
    return math.prod(factor.shape) * min(factor.shape) <= _SVD_WORK


def estimated_fill(factor: Factor) -> float:
    """The entries of its LU, from the envelope in the reverse Cuthill-McKee order."""
    size = factor.shape[0]
    if not _is_sparse(factor):
        return size**2
    pattern = factor.csr.astype(bool)
    pattern = scipy.sparse.csr_array(pattern + pattern.T + scipy.sparse.eye_array(size, dtype=bool))
    place = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first = np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    width = float(np.mean(place - first))
    return min((2 * width + 1) * size, _FILL_PER_ROW * size + _FILL_PER_BLOCK * width**2)


def equilibrate(matrix: Any) -> tuple[Array, Array]:
    """Powers of two for the rows and columns that even out their sums, by Sinkhorn's iteration."""
    sizes = abs(matrix)
    rows = reciprocal(sizes.max(axis=1))
    for _ in range(_EQUILIBRATION_SWEEPS):
        columns = reciprocal(rows @ sizes)
        columns /= columns.min()
        previous, rows = rows, reciprocal(sizes @ columns)
        change = rows / previous
        if change.max() <= 2 * change.min():
            break
    return np.exp2(np.rint(np.log2(rows))), np.exp2(np.rint(np.log2(columns)))


def reciprocal(sizes: Any) -> Array:
    """A size of zero counts as the largest."""
    sizes = np.ravel(sizes.toarray() if scipy.sparse.issparse(sizes) else sizes)
    return 1 / np.where(sizes > 0, sizes, sizes.max() or 1)


def by_parts(solve: Callable[[Array], Array], columns: Array) -> Array:
    """A real solver on columns that may be complex."""
    if columns.dtype.kind != "c":
        return solve(columns)
    parts = np.ascontiguousarray(columns, complex).view(float)
    return np.ascontiguousarray(solve(parts)).view(complex)


def _is_sparse(factor: Factor) -> bool:
    return factor.is_explicit and factor.structure is not Structure.DENSE


def _invert(factor: Factor, eps: float | None, is_ordered: bool = False) -> Inverse:
    if factor.structure is Structure.DIAGONAL:
        return _diagonal_inverse(factor.matrix.diagonal())
    is_square = factor.shape[0] == factor.shape[1]
    if is_square and _is_sparse(factor):
        matrix = factor.csr.astype(np.result_type(factor.dtype, float))
    else:
        matrix = double_matrix(factor, 3 if is_square else 8)
    rows, columns = equilibrate(matrix)
    scaled = matrix * rows[:, None] * columns
    if not is_square:
        return svd_inverse(scaled, rows, columns, eps or EPS)
    inverse = _lu(scaled, rows, columns, is_ordered)
    if eps is None:
        return inverse or _NO_INVERSE
    if inverse and not may_be_singular(inverse.condition, eps):
        return inverse
    if inverse and not math.isfinite(inverse.condition):  # no rounding error is so small
        return replace(inverse, is_reliable=False)
    if inverse and _is_only_badly_scaled(matrix, inverse, eps):
        return inverse
    if not (inverse and inverse.condition * EPS < 1):
        # A few rounding errors on the diagonal keep the pivots from zero.
        noise = np.random.default_rng(0).uniform(4 * EPS, 8 * EPS, len(rows))
        inverse = _lu(scaled + scipy.sparse.diags_array(noise), rows, columns)
    if inverse:
        inverse = deflated(inverse, rows, columns, _norm(scaled), eps)
    if not (inverse and inverse.is_reliable) and can_take_svd(factor):
        by_svd = svd_inverse(double_matrix(factor) * rows[:, None] * columns, rows, columns, eps)
        return by_svd if by_svd.is_reliable or not inverse else inverse
    return inverse or _NO_INVERSE


def _diagonal_inverse(diagonal: Array) -> Inverse:
    divisors = np.where(diagonal, diagonal, np.inf).astype(np.result_type(diagonal, float))[:, None]

    def apply(b: Array, adjoint: bool) -> Array:
        return b / (divisors.conj() if adjoint else divisors)

    return Inverse(apply, 1 / abs(divisors).min(), 1.0, is_rank_deficient=not diagonal.all())


def _lu(scaled: Any, rows: Array, columns: Array, is_ordered: bool = False) -> Inverse | None:
    """The inverse of A, where `scaled` is ``rows * A * columns``. None at a pivot of zero."""
    dtype, sparse = scaled.dtype, None
    if scipy.sparse.issparse(scaled):
        scaled = scipy.sparse.csc_array(scaled)
        # SuperLU calls BLAS with illegal arguments if the pattern alone makes a matrix singular.
        if not scaled.diagonal().all() and _structural_rank(scaled) < len(rows):
            return None
        try:
            sparse = sparse_lu(scaled, is_ordered)
        except RuntimeError:
            return None
    else:
        *dense, zero_pivot = scipy.linalg.get_lapack_funcs("getrf", [scaled])(scaled)
        if zero_pivot:
            return None

    def solve(b: Array, adjoint: bool) -> Array:
        if sparse is not None:
            return sparse.solve(np.asarray(b, dtype), "H" if adjoint else "N")
        # SciPy shifts the pivots in place while it solves, which would mislead another thread.
        return scipy.linalg.lu_solve(
            (dense[0], dense[1].copy()), b, 2 * adjoint, check_finite=False
        )

    def apply(b: Array, adjoint: bool) -> Array:
        before, after = (columns, rows) if adjoint else (rows, columns)
        b = before[:, None] * b
        x = solve(b, adjoint) if dtype.kind == "c" else by_parts(lambda v: solve(v, adjoint), b)
        return after[:, None] * x

    # One round of the power method.
    image = solve(np.random.default_rng(0).standard_normal((len(rows), 1)), False)
    back = solve(image / np.linalg.norm(image), True)
    norm = float(np.linalg.norm(back)) or math.inf
    return Inverse(apply, norm * rows.max() * columns.max(), norm * _norm(scaled))


def sparse_lu(matrix: Any, is_ordered: bool = False) -> Any:
    matrix = scipy.sparse.csc_array(matrix)
    options: dict[str, Any] = {}
    if (abs(matrix).sum(axis=0) <= _DOMINANCE * abs(matrix.diagonal())).all():
        # A heavy diagonal needs no pivoting, and a symmetric ordering then halves the fill.
        ordering = "NATURAL" if is_ordered else "MMD_AT_PLUS_A"
        options = {"permc_spec": ordering, "diag_pivot_thresh": _DOMINANCE**-2}
        options["options"] = {"SymmetricMode": True}
    width = abs(matrix.indices - matrix.tocoo().col).max(initial=0)
    if width <= (_NARROW_BAND**2 if is_ordered else _NARROW_BAND):  # an order spreads a grid's band
        options |= {"relax": 1, "panel_size": 1}
    return scipy.sparse.linalg.splu(matrix, **options)


def _structural_rank(matrix: Any) -> int:
    """Older versions of SciPy take only short indices for this."""
    indices, starts = (each.astype(np.int32) for each in (matrix.indices, matrix.indptr))
    pattern = scipy.sparse.csr_array((np.ones(matrix.nnz), indices, starts), matrix.shape)
    return scipy.sparse.csgraph.structural_rank(pattern)


def _norm(matrix: Any) -> float:
    """An upper bound on the 2-norm."""
    sizes = abs(matrix)
    return math.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max()) or 1.0


def _is_only_badly_scaled(matrix: Any, inverse: Inverse, eps: float) -> bool:
    """By the spectral radius of ``|inverse| |matrix|``, which is the same in every scaling.

    It is the least condition number that a scaling can reach (Bauer). Random weights stand in for
    the signs of the inverse, which costs up to the root of the order.
    """
    rng = np.random.default_rng(0)
    sizes = abs(matrix)
    x, growth = np.ones((matrix.shape[0], 1)), []
    for _ in range(4):
        x = abs(inverse.apply(sizes @ x * rng.standard_normal(x.shape), False))
        growth.append(x.max())
        x /= x.max()
    return bool(np.max(growth[2:]) * math.sqrt(x.size) * RANK_GAP * eps < 1)
