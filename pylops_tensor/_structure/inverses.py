"""The inverse of one block of an operator or, if the block is singular, its pseudo-inverse.

A matrix counts as rank-deficient only if, once it is equilibrated, some singular values are at the
level of rounding errors and a wide gap parts them from the rest. Without the gap it is merely
ill-conditioned, and no choice of rank is better than another.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from .._checks import EPS
from .._typing import Array

# What a decomposition leaves of a zero singular value, relative to the largest.
ROUNDING_LEVEL = 64 * EPS
# The singular values of Hilbert matrices and of blurs fall by less from one to the next.
RANK_GAP = 1e3
# Estimates of the condition number may be this much too small.
_CONDITION_SLACK = 30
# Limits on a basis of the null space: in vectors, and in entries.
_LARGEST_NULLITY = 256
_BASIS_ENTRIES = 2**24
# Tiny pivots multiply in a Jordan chain, and then drown the rest of the inverse.
_DEFECTIVE_LEVEL = 1e-6 * EPS


@dataclass(frozen=True)
class Inverse:
    """`apply(columns, adjoint)` works in double precision. The two numbers are rough estimates."""

    apply: Callable[[Array, bool], Array]
    norm: float
    condition: float  # after equilibration, and without the null space
    is_rank_deficient: bool = False
    is_reliable: bool = True  # false if it is singular, but its null space was not found


def null_level(eps: float) -> float:
    """The relative size below which a singular value may be zero, if the entries err by `eps`."""
    return max(ROUNDING_LEVEL, 2 * eps)


def may_be_singular(condition: float, eps: float) -> bool:
    return not _CONDITION_SLACK * condition * null_level(eps) < 1


def nullity(values: Array, eps: float) -> int:
    """How many of these relative singular values, which ascend, lie below a gap."""
    lower, upper = values[:-1], values[1:]
    is_gap = (lower <= null_level(eps)) & (upper >= RANK_GAP * np.maximum(lower, ROUNDING_LEVEL))
    return int(np.flatnonzero(is_gap)[-1]) + 1 if is_gap.any() else 0


def project_out(basis: Array | None, x: Array) -> Array:
    return x if basis is None else x - basis @ (basis.conj().T @ x)


def deflated(inverse: Inverse, rows: Array, columns: Array, norm: float, eps: float) -> Inverse:
    """The pseudo-inverse of A, from the `inverse` of a matrix within rounding errors of it.

    That inverse solves every consistent equation. So it only remains to take the null space of the
    adjoint out of b, and that of A out of x. `norm` is that of ``rows * A * columns``.
    """
    rows, columns, size = rows[:, None], columns[:, None], len(rows)
    most = max(4, min(_LARGEST_NULLITY, _BASIS_ENTRIES // size))
    width = min(2, size)
    while True:  # subspace iteration on the equilibrated inverse
        right = np.random.default_rng(0).standard_normal((size, width))
        for _ in range(2):
            left = np.linalg.qr(inverse.apply(right / columns, True) / rows)[0]
            right, triangle = np.linalg.qr(inverse.apply(left / rows, False) / columns)
        values = 1 / (norm * abs(triangle.diagonal()))
        is_too_wide = width >= min(most, size) and values.max() <= ROUNDING_LEVEL
        if is_too_wide or not values.min() > _DEFECTIVE_LEVEL:
            return replace(inverse, is_rank_deficient=True, is_reliable=False)
        if values.max() > null_level(eps) or width >= min(most, size):
            break
        width = min(2 * width, size)
    count = nullity(np.sort(values), eps)
    if count == 0 or values[:count].max() > values[count:].min():
        return replace(inverse, is_reliable=values.min() > ROUNDING_LEVEL)
    bases = _graded_qr(rows * left[:, :count])[0], _graded_qr(columns * right[:, :count])[0]

    def apply(b: Array, adjoint: bool) -> Array:
        x = inverse.apply(project_out(bases[adjoint], b), adjoint)
        return project_out(bases[not adjoint], x)

    condition = 1 / values[count:].min()
    return Inverse(apply, condition / norm * rows.max() * columns.max(), condition, True)


def svd_inverse(scaled: Array, rows: Array, columns: Array, eps: float) -> Inverse:
    """The pseudo-inverse of A, of any shape and rank, where `scaled` is ``rows * A * columns``."""
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    relative = values / (values[0] or 1)
    rank = len(values) - nullity(np.r_[relative[::-1], 1], eps)
    is_reliable = bool((relative[:rank] > ROUNDING_LEVEL).all())
    rank = min(rank, int(np.count_nonzero(relative > ROUNDING_LEVEL)))
    # The pseudo-inverse of a product of full-rank factors is the product of theirs.
    before = _left_inverse(left[:, :rank], rows)
    after = _left_inverse(right[:rank].conj().T, columns).conj().T / values[:rank]

    def apply(b: Array, adjoint: bool) -> Array:
        return before.conj().T @ (after.conj().T @ b) if adjoint else after @ (before @ b)

    smallest = values[:rank].min(initial=np.inf)
    norm = rows.max() * columns.max() / smallest
    return Inverse(apply, norm, values[0] / smallest, rank < max(scaled.shape), is_reliable)


def _left_inverse(basis: Array, scales: Array) -> Array:
    """The pseudo-inverse of an orthonormal `basis` whose rows are divided by `scales`."""
    if basis.shape[1] in (0, len(basis)):
        return basis.conj().T * scales
    q, triangle, order = _graded_qr(basis / scales[:, None])
    return scipy.linalg.solve_triangular(triangle, q.conj().T)[np.argsort(order)]


def _graded_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """QR with column pivoting. With the long rows first, it is accurate in the short ones too."""
    rows = np.argsort(-abs(matrix).max(axis=1))
    q, triangle, order = scipy.linalg.qr(matrix[rows], mode="economic", pivoting=True)
    return q[np.argsort(rows)], triangle, order
