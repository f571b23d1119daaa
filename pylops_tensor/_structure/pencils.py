"""Making the one or two factors on an axis triangular together, by Schur and QZ forms.

Eigenvectors would not do: those of a 100-point convection-diffusion factor have condition 4e8.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from .._kernels.factor import Factor, Structure
from .._typing import Array
from .decompositions import decompose, double_matrix
from .lu import reciprocal

# Dividing by a factor this well-conditioned loses no more than one step of refinement wins back,
# and a Schur form is several times faster than a QZ form.
_HARMLESS_CONDITION = 1e4


@dataclass(frozen=True)
class TriangularPencil:
    """``left F right`` and ``left G right`` are the two `triangles`.

    A triangle is upper triangular but for the 2x2 blocks of a real Schur form; or just a diagonal,
    as a vector; or None for the identity. So are `left` and `right` where they are None.
    """

    left: Array | None
    triangles: tuple[Array, Array | None]
    right: Array | None
    is_unitary_diagonal: bool = False

    @property
    def is_diagonal(self) -> bool:
        return self.triangles[0].ndim == 1

    @property
    def has_blocks(self) -> bool:
        return not self.is_diagonal and bool(self.triangles[0].diagonal(-1).any())

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """The scalings of the rows and of the columns that are a part of `left` and `right`."""
        if self.left is None or self.right is None:
            return (np.ones(len(self.triangles[0])),) * 2
        return np.hypot.reduce(abs(self.left), axis=0), np.hypot.reduce(abs(self.right), axis=1)

    def diagonal(self, which: int) -> Array:
        """That of one of the triangles, with the eigenvalues of each 2x2 block."""
        triangle = self.triangles[which]
        if triangle is None:
            return np.ones(len(self.triangles[0]))
        if not self.has_blocks:
            return triangle if self.is_diagonal else triangle.diagonal()
        parts = np.sqrt(abs(triangle.diagonal(1))) * np.sqrt(abs(triangle.diagonal(-1)))
        return triangle.diagonal() + 1j * (np.r_[parts, 0] - np.r_[0, parts])

    @cached_property
    def without_blocks(self) -> TriangularPencil:
        if not self.has_blocks or self.left is None or self.right is None:
            return self
        triangle, turn = scipy.linalg.rsf2csf(self.triangles[0], np.eye(len(self.left)))
        return TriangularPencil(
            turn.conj().T @ self.left, (np.triu(triangle), None), self.right @ turn
        )

    @cached_property
    def adjoint(self) -> TriangularPencil:
        """Reversing the order of rows and columns makes a transposed triangle upper again."""
        step = 1 if self.is_diagonal else -1

        def turned(triangle: Array) -> Array:
            return triangle.conj() if self.is_diagonal else triangle.conj().T[::-1, ::-1].copy()

        left = None if self.right is None else self.right.conj().T[::step].copy()
        right = None if self.left is None else self.left.conj().T[:, ::step].copy()
        first, second = self.triangles
        return TriangularPencil(
            left, (turned(first), None if second is None else turned(second)), right
        )


_KEPT: weakref.WeakKeyDictionary[Factor, weakref.WeakKeyDictionary[Factor, TriangularPencil]]
_KEPT = weakref.WeakKeyDictionary()


def triangularise(first: Factor, second: Factor | None) -> TriangularPencil:
    """None is the identity. The result is kept for as long as both factors live."""
    kept, key = _KEPT.setdefault(first, weakref.WeakKeyDictionary()), second or first
    if key not in kept:
        kept[key] = _alone(first) if second is None else _together(first, second)
    return kept[key]


def _alone(factor: Factor) -> TriangularPencil:
    if factor.structure is not Structure.DIAGONAL and not _is_hermitian(
        matrix := double_matrix(factor)
    ):
        return _schur(matrix)
    parts = decompose(factor, same_basis=True)
    left = None if parts.left is None else parts.left.conj().T
    return TriangularPencil(left, (parts.values, None), parts.right, is_unitary_diagonal=True)


def _schur(matrix: Array) -> TriangularPencil:
    """Of the balanced matrix, so that badly scaled unknowns lose no digits."""
    balanced, (scaling, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    triangle, basis = scipy.linalg.schur(balanced, check_finite=False)
    return TriangularPencil(basis.conj().T / scaling, (triangle, None), scaling[:, None] * basis)


def _together(first: Factor, second: Factor) -> TriangularPencil:
    f, g = double_matrix(first, 16), double_matrix(second)
    size = abs(f) / (abs(f).max() or 1) + abs(g) / (abs(g).max() or 1)
    if _is_hermitian(f) and _is_hermitian(g):  # symmetric scaling keeps them so
        rows = columns = np.sqrt(reciprocal(size.max(axis=1)))
    else:
        rows = reciprocal(size.max(axis=1))
        columns = reciprocal((rows[:, None] * size).max(axis=0))
    is_hermitian = rows is columns
    f, g = (rows[:, None] * each * columns for each in (f, g))
    if np.linalg.cond(g, 1) > _HARMLESS_CONDITION:
        top, bottom, left, right = scipy.linalg.qz(
            f, g, "complex" if np.iscomplexobj(f + g) else "real"
        )
        if top.diagonal(-1).any():
            top, bottom, left, right = scipy.linalg.qz(f, g, "complex")
        return TriangularPencil(left.conj().T * rows, (top, bottom), columns[:, None] * right)
    if is_hermitian and np.linalg.eigvalsh(g)[0] > 0:
        values, basis = scipy.linalg.eigh(f, g)
        return TriangularPencil(basis.conj().T * rows, (values, None), columns[:, None] * basis)
    inverse = np.linalg.inv(g)
    plain = _schur(inverse @ f)
    assert plain.left is not None and plain.right is not None
    return TriangularPencil(
        plain.left @ inverse * rows, plain.triangles, columns[:, None] * plain.right
    )


def _is_hermitian(matrix: Array) -> bool:
    return np.array_equal(matrix, matrix.conj().T)
