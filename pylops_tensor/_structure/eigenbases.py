"""The inverse of a Kronecker sum whose terms share their eigenvectors on all axes, or all but one.

In those bases it is diagonal, or block diagonal: one shifted matrix of the remaining axis for each
combination of eigenvalues. A sparse factor there stays sparse.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from .._kernels import vectors
from .._kernels.factor import Factor, Structure, identity
from .._typing import Array
from .decompositions import double_matrix
from .inverses import ROUNDING_LEVEL, Inverse
from .kronecker_sum import KroneckerSum
from .lu import inverse_of_blocks

_OFF_DIAGONAL = 1e-11  # of the largest entry: what a shared basis may leave
_WORST_SKEW = 1e10  # the condition of all bases together
_WORST_RESIDUAL = 1e-5  # of a solve, so that each step of refinement gains five digits
_JOINED = 16  # the length up to which short axes are transformed as one


@dataclass(frozen=True)
class Eigenbasis:
    """``left F right`` has a row of `values` on its diagonal. None is the identity."""

    left: Array | None
    values: Array
    right: Array | None
    skew: float = 1.0  # the condition number of `right`

    @classmethod
    def of(
        cls, factors: Sequence[Factor | None], size: int, is_normal: bool = False
    ) -> Eigenbasis | None:
        """The eigenvectors of a generic combination of the `factors`, if they serve for all.

        If it `is_normal`, they must be those of its Hermitian part.
        """
        if all(
            f is None or f.structure in (Structure.DIAGONAL, Structure.IDENTITY) for f in factors
        ):
            diagonals = [np.ones(size) if f is None else f.matrix.diagonal() for f in factors]
            return cls(None, np.array(diagonals) + np.zeros(1), None)
        matrices = {id(f): double_matrix(f) if f else np.eye(size) for f in factors}
        divisor = None
        if not (is_normal or may_commute(factors)):  # any two do, once divided by a combination
            divisor = np.linalg.pinv(_mixture(matrices.values(), seed=1))
            matrices = {key: divisor @ matrix for key, matrix in matrices.items()}
        mixture = _mixture(matrices.values(), seed=0)
        if is_normal or abs(mixture - mixture.conj().T).max() <= ROUNDING_LEVEL:
            right = np.linalg.eigh(mixture + mixture.conj().T).eigenvectors
            left, skew = right.conj().T, 1.0
        else:
            right = np.linalg.eig(mixture).eigenvectors
            if not (skew := float(np.linalg.cond(right))) < _WORST_SKEW:
                return None
            left = np.linalg.inv(right)
        values = {}
        for key, matrix in matrices.items():
            turned = left @ matrix @ right
            diagonal = turned.diagonal()
            largest = abs(turned).max()
            if abs(turned - np.diag(diagonal)).max() > _OFF_DIAGONAL * skew * largest:
                return None
            values[key] = diagonal * (is_normal | (abs(diagonal) > ROUNDING_LEVEL * largest))
        left = left if divisor is None else left @ divisor
        return cls(left, np.array([values[id(f)] for f in factors]), right, skew)


def _mixture(matrices: Collection[Array], seed: int) -> Array:
    pairs = zip(np.random.default_rng(seed).uniform(1, 2, len(matrices)), matrices, strict=True)
    return np.sum([share / (abs(matrix).max() or 1) * matrix for share, matrix in pairs], axis=0)


def may_commute(factors: Sequence[Factor | None]) -> bool:
    """As they must to share eigenvectors. A few products tell, before any decomposition."""
    matrices = [f.matrix for f in factors if f]
    if any(m.shape[0] != m.shape[1] for m in matrices):
        return False
    for one, other in itertools.combinations(matrices, 2):
        x = np.random.default_rng(0).standard_normal((one.shape[1], 1))
        first, second = one @ (other @ x), other @ (one @ x)
        if abs(first - second).max() > _OFF_DIAGONAL**0.5 * abs(first).max():
            return False
    return True


def good_bases(op: KroneckerSum, axes: list[int]) -> list[Eigenbasis] | None:
    """For these `axes`, if all terms share them, and together they are well conditioned."""
    bases: list[Eigenbasis] = []
    for axis in axes:
        basis = Eigenbasis.of([term.factors[axis] for term in op.terms], op.dims[axis])
        if basis is None or basis.skew * math.prod(each.skew for each in bases) > _WORST_SKEW:
            return None
        bases.append(basis)
    return bases


def in_eigenbases(op: KroneckerSum, kept: int | None) -> Inverse | None:
    """With LU along the `kept` axis. None if there are no good bases, or `op` may be singular."""
    axes = [axis for axis in range(len(op.dims)) if axis != kept]
    if (bases := good_bases(op, axes)) is None:
        return None
    blocks = _blocks(op, kept, bases)
    if blocks is None or not blocks.is_reliable or blocks.is_rank_deficient:
        return None
    lengths, order = [op.dims[axis] for axis in axes], [*axes, *([] if kept is None else [kept])]
    lefts = _joined([each.left for each in bases], lengths)
    rights = _joined([each.right for each in bases], lengths)

    def apply(columns: Array, adjoint: bool) -> Array:
        x = columns.reshape(*op.dims, -1).transpose(*order, -1)
        shape = x.shape
        x = _transformed(rights if adjoint else lefts, x, adjoint)
        x = blocks.apply(x.reshape(columns.shape), adjoint)
        x = _transformed(lefts if adjoint else rights, x, adjoint)
        x = x.reshape(shape).transpose(*np.argsort(order), -1).reshape(columns.shape)
        return x if op.is_complex or columns.dtype.kind == "c" else x.real

    return _tested(op, apply, blocks)


def _blocks(op: KroneckerSum, kept: int | None, bases: list[Eigenbasis]) -> Inverse | None:
    """The inverse in the `bases`, with the `kept` axis last."""
    coefficients = [c if op.is_complex else c.real for c, _ in op.terms]
    if kept is None:
        pivots = sum_of_products(np.array(coefficients), [each.values for each in bases])
        sizes = abs(pivots)
        if not (least := sizes.min()):
            return None
        gains = (1 / pivots)[:, None]
        return Inverse(
            lambda b, adjoint: b * (gains.conj() if adjoint else gains),
            1 / least,
            sizes.max() / least,
        )
    unit = identity(op.dims[kept], np.dtype(float))
    weights = [
        functools.reduce(np.kron, (each.values[index] for each in bases), np.array([c]))
        for index, c in enumerate(coefficients)
    ]
    return inverse_of_blocks(weights, [(term.factors[kept] or unit).csr for term in op.terms])


def sum_of_products(coefficients: Array, values: list[Array]) -> Array:
    """Over the terms, as one product of two matrices: for the first axes, and for the others."""
    halves = []
    for half in values[: len(values) // 2], values[len(values) // 2 :]:
        rows = np.ones((len(coefficients), 1))
        for each in half:
            rows = (rows[:, :, None] * each[:, None]).reshape(len(rows), -1)
        halves.append(rows)
    return (halves[0].T * coefficients @ halves[1]).ravel()


def _tested(
    op: KroneckerSum, apply: Callable[[Array, bool], Array], blocks: Inverse
) -> Inverse | None:
    """Skew bases lose digits, and hide a part of the norm. A random solve shows both."""
    b = np.random.default_rng(0).standard_normal(op.shape[0])
    b = b.astype(complex if op.is_complex else float, copy=False)
    x = np.ascontiguousarray(apply(b[:, None], False)[:, 0])
    op.update(x, residual := np.empty_like(b), -1.0, b, 1.0)
    if not vectors.norm(residual) <= _WORST_RESIDUAL * vectors.norm(b):
        return None
    norm = max(blocks.norm, vectors.norm(x) / b.size**0.25)
    condition = blocks.condition * norm / blocks.norm
    return Inverse(apply, norm, condition)


def _joined(matrices: list[Array | None], lengths: list[int]) -> list[Array | int]:
    """An axis that is left as it is has only its length."""
    groups: list[Array | int] = []
    for matrix, n in zip(matrices, lengths, strict=True):
        last = groups[-1] if groups else 0
        if matrix is not None and not isinstance(last, int) and len(last) * n <= _JOINED:
            groups[-1] = np.kron(last, matrix)
        else:
            groups.append(n if matrix is None else matrix)
    return groups


def _transformed(groups: list[Array | int], x: Array, adjoint: bool) -> Array:
    """Along the first axes of x. Each goes to the end in turn, so that it takes one product."""
    if all(isinstance(group, int) for group in groups):
        return x
    size = 1
    for group in groups:
        size *= (n := group if isinstance(group, int) else len(group))
        x = x.reshape(n, -1).T
        if not isinstance(group, int):
            x = x @ (group.conj() if adjoint else group.T)
    return x.reshape(-1, size).T


def along_axes(matrices: list[Array] | None, x: Array) -> Array:
    """Their Kronecker product with the flat tensors in the columns of x. None is the identity."""
    if matrices is None:
        return x
    tensor = x.reshape(*(matrix.shape[1] for matrix in matrices), -1)
    tensor = functools.reduce(lambda t, m: np.tensordot(t, m, (0, 1)), matrices, tensor)
    return np.ascontiguousarray(tensor.reshape(len(tensor), -1).T).reshape(-1, *x.shape[1:])
