"""``||A x - b||^2`` as ``||matrix x - data||^2 + outside``, with as few rows as A has rank."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._kernels.formula import Form, Formula
from ..._structure.decompositions import decompose
from ..._typing import Array
from ..penalised.dense_pair import gather, operator_matrix, scatter
from ..penalised.pencil import Pencil

_ROUNDING = 1e-14  # of the largest singular value
# Of it too. An operator is of low rank if at most half of its singular values are larger.
_SIGNIFICANT = 1e-6
_MOST_RANK, _MOST_ENTRIES = 2000, 2**26
_MOST_RANK_WITH_A_PENALTY = 128  # whose active set takes hundreds of steps, so ADMM soon wins
_LONGEST_FACTOR = 2**22  # entries
_BLOCK = 32  # random vectors at a time


@dataclass(frozen=True)
class Compressed:
    """The rows tend to fall in norm."""

    matrix: Array
    data: Array
    outside: float

    @classmethod
    def by_qr(cls, pencil: Pencil, b: Array) -> Compressed:
        """With the longest rows first, Householder's method keeps the digits of the short ones."""
        rows = np.column_stack([operator_matrix(pencil), gather(pencil.op.range, b)])
        rows = rows[np.argsort(-np.linalg.norm(rows[:, :-1], axis=1))]
        if len(rows) < rows.shape[1]:
            return cls(np.asfortranarray(rows[:, :-1]), rows[:, -1], 0.0)
        triangle = np.asarray(np.linalg.qr(rows, "r"))
        return cls(np.asfortranarray(triangle[:-1, :-1]), triangle[:-1, -1], triangle[-1, -1] ** 2)

    @classmethod
    def of_low_rank(
        cls, pencil: Pencil, b: Array, known: tuple[complex, Formula] | None
    ) -> Compressed | None:
        """None if the rank is not low. A is a multiple of a formula, if that is `known`."""
        if pencil.op.range.is_complex:
            return None
        most_rank = _MOST_RANK if pencil.penalty.is_identity else _MOST_RANK_WITH_A_PENALTY
        if known is not None and known[1].form is Form.PRODUCT and len(known[1].present) > 1:
            multiple, formula = known
            is_small = all(math.prod(each.shape) <= _LONGEST_FACTOR for each in formula.present)
            if is_small and None not in formula.factors:
                if math.prod(formula.dims) > _MOST_ENTRIES // _MOST_RANK * 4:
                    return None
                data = gather(pencil.op.range, b)
                return cls._by_factors(multiple.real / pencil.op_scale, formula, data, most_rank)
        return cls._by_sketch(pencil, b, most_rank)

    @classmethod
    def _by_factors(
        cls, multiple: float, formula: Formula, b: Array, most_rank: int
    ) -> Compressed | None:
        """The singular vectors of a Kronecker product are products of those of its factors."""
        size = math.prod(formula.dims)
        parts = [decompose(factor, same_basis=False) for factor in formula.present]
        values = multiple * functools.reduce(np.multiply.outer, [part.values for part in parts])
        sizes = abs(values).ravel() / abs(values).max()
        kept = np.argsort(-sizes)[: np.count_nonzero(sizes > _ROUNDING)]
        is_low = np.count_nonzero(sizes > _SIGNIFICANT) <= size / 2
        if not is_low or kept.size > min(most_rank, _MOST_ENTRIES / size):
            return None
        transposed = values.ravel()[None, kept]
        data = b.reshape(formula.dimsd)
        for part, index in zip(parts, np.unravel_index(kept, values.shape), strict=True):
            right = np.eye(part.values.size) if part.right is None else part.right
            transposed = (transposed[:, None] * right[:, index]).reshape(-1, kept.size)
            data = _turned(data, part.left)
        inside = np.zeros(values.size)
        inside[kept] = data.ravel()[kept]
        fitted = inside.reshape(values.shape)
        for part in parts:
            fitted = _turned(fitted, None if part.left is None else part.left.T)
        return cls(transposed.T, inside[kept], float(np.sum((b - fitted.ravel()) ** 2)))

    @classmethod
    def _by_sketch(cls, pencil: Pencil, b: Array, most_rank: int) -> Compressed | None:
        """The images of random vectors span the range (Halko, Martinsson and Tropp)."""
        op = pencil.op
        most = min(op.domain.size // 2, most_rank, _MOST_ENTRIES // max(op.shape))
        if most < 4 * _BLOCK or op.eps > _ROUNDING:
            return None
        basis = np.zeros((0, op.range.size))
        rng = np.random.default_rng(0)
        largest = 0.0
        while len(basis) < op.range.size:
            probes = (scatter(op.domain, x) for x in rng.standard_normal((_BLOCK, op.domain.size)))
            images = np.array([gather(op.range, pencil.forward(x)) for x in probes])
            images -= images @ basis.T @ basis
            new, triangle, _ = scipy.linalg.qr(images.T, mode="economic", pivoting=True)
            largest = largest or abs(triangle[0, 0])
            count = np.count_nonzero(abs(triangle.diagonal()) > _ROUNDING * largest)
            new = new.T[: min(count, op.range.size - len(basis))]
            basis = np.vstack([basis, np.linalg.qr((new - new @ basis.T @ basis).T).Q.T])
            if count < _BLOCK:
                break
            # Singular values that fall more slowly than this will not reach rounding level in time.
            expected = _SIGNIFICANT ** (len(basis) / most)
            is_slow = op.range.size > most and abs(triangle[-1, -1]) > expected * largest
            if is_slow or len(basis) > 2 * most:
                return None
        rows = [gather(op.domain, pencil.adjoint(scatter(op.range, row))) for row in basis]
        matrix = np.reshape(rows, (-1, op.domain.size))
        b = gather(op.range, b)
        data = basis @ b
        return cls(np.asfortranarray(matrix), data, float(np.sum((b - data @ basis) ** 2)))


def _turned(tensor: Array, basis: Array | None) -> Array:
    """The coordinates of the first axis in this basis, moved to the last axis."""
    return np.moveaxis(tensor, 0, -1) if basis is None else np.tensordot(tensor, basis, (0, 0))
