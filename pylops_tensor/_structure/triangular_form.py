"""A Kronecker sum in the bases that make all its factors triangular, and solving with it."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels import vectors
from .._typing import Array, Shape
from .inverses import ROUNDING_LEVEL, Inverse, deflated, may_be_singular, nullity
from .lu import by_parts
from .pencils import TriangularPencil
from .substitution import WIDE, TriangularSum, along


@dataclass(frozen=True)
class TriangularForm:
    """`uses[axis][term]` is which of the two triangles of that axis's pencil the term has."""

    dims: Shape
    coefficients: Array
    pencils: dict[int, TriangularPencil]
    uses: dict[int, list[int]]
    cutoff: float = 0.0

    @cached_property
    def triangular_axes(self) -> list[int]:
        axes = (n for n, pencil in self.pencils.items() if not pencil.is_diagonal)
        return sorted(axes, key=lambda n: -self.dims[n])

    @cached_property
    def diagonal_axes(self) -> list[int]:
        return [n for n, pencil in self.pencils.items() if pencil.is_diagonal]

    @cached_property
    def lengths(self) -> Shape:
        """Those of the triangular axes, and of all the diagonal axes as one."""
        diagonal = math.prod(self.dims[n] for n in self.diagonal_axes)
        return *(self.dims[n] for n in self.triangular_axes), diagonal

    @cached_property
    def dtype(self) -> np.dtype:
        parts = (part for p in self.pencils.values() for part in (p.left, *p.triangles, p.right))
        return np.result_type(float, self.coefficients, *(p for p in parts if p is not None))

    @cached_property
    def sum(self) -> TriangularSum:
        weights, terms = [], []
        for index, coefficient in enumerate(self.coefficients):
            weights.append(self._diagonal(index, coefficient, self.diagonal_axes).ravel())
            terms.append(
                [self.pencils[n].triangles[self.uses[n][index]] for n in self.triangular_axes]
            )
        return TriangularSum(np.array(weights), terms, self.cutoff)

    @cached_property
    def without_blocks(self) -> TriangularForm:
        if not any(pencil.has_blocks for pencil in self.pencils.values()):
            return self
        return replace(self, pencils={n: p.without_blocks for n, p in self.pencils.items()})

    def suited_to(self, size: int) -> TriangularForm:
        """Only LAPACK's Sylvester solver takes the 2x2 blocks that keep a real problem real."""
        is_narrow = size < WIDE * math.prod(self.lengths[:-1])
        is_for_lapack = is_narrow and len(self.triangular_axes) == 2 and self.sum.is_sylvester
        return self if is_for_lapack and self.dtype.kind != "c" else self.without_blocks

    @cached_property
    def adjoint(self) -> TriangularForm:
        pencils = {axis: pencil.adjoint for axis, pencil in self.pencils.items()}
        return replace(self, coefficients=self.coefficients.conj(), pencils=pencils)

    def inverse(self, eps: float | None) -> Inverse:
        """Or the pseudo-inverse, if it is singular for entries that err by `eps`, if given."""
        axes, norm = list(self.pencils), self.sum.norm
        pivots = sum(self._diagonal(index, c, axes) for index, c in enumerate(self.coefficients))
        pivots = np.ravel(np.abs(pivots) / norm)
        condition = max(1 / pivots.min(), self._growth())
        scales = [pencil.scales for pencil in self.pencils.values()]
        stretch = math.prod(rows.max() * columns.max() for rows, columns in scales)
        inverse = Inverse(self.apply, condition / norm * stretch, condition)
        if eps is None or not may_be_singular(condition, eps):
            return inverse
        if pivots.min() > math.sqrt(eps):  # far from normal, but with no eigenvalue of zero
            return replace(inverse, is_reliable=condition * ROUNDING_LEVEL < 1)
        if not all(pencil.is_unitary_diagonal for pencil in self.pencils.values()):
            rows, columns = (functools.reduce(np.kron, side) for side in zip(*scales, strict=True))
            return deflated(inverse, rows, columns, norm, eps)
        values = np.r_[np.sort(pivots), 1]  # the pivots are the singular values
        if (count := nullity(values, eps)) == 0:
            return replace(inverse, is_reliable=values[0] > ROUNDING_LEVEL)
        truncated = replace(self, cutoff=values[count] / 2)  # anywhere in the gap
        return Inverse(truncated.apply, 1 / (norm * values[count]), 1 / values[count], True)

    def apply(self, columns: Array, adjoint: bool) -> Array:
        """The solutions for the `columns`, which are flat tensors."""
        if self.dtype.kind != "c" and columns.dtype.kind == "c":
            return by_parts(lambda parts: self.apply(parts, adjoint), columns)
        form = (self.adjoint if adjoint else self).suited_to(columns.size)
        x = form.solve(columns.reshape(*self.dims, -1))
        return (x if self.dtype.kind == "c" else x.real).reshape(columns.shape)

    def _growth(self) -> float:
        """That of a random solve: a non-normal matrix is worse conditioned than its pivots show."""
        if not self.triangular_axes:
            return 0.0
        form = self.suited_to(math.prod(self.lengths))
        probe: Array = np.random.default_rng(0).standard_normal((*self.lengths, 1))
        probe = np.asarray(probe, form.dtype)
        form.sum.solve_at_unit_norm(probe)
        size = np.nan_to_num(vectors.norm(probe.reshape(-1)), nan=np.inf)
        return float(size) / probe.size**0.25

    def solve(self, x: Array) -> Array:
        """`x` has a last axis for several right-hand sides."""
        for axis, pencil in self.pencils.items():
            x = x if pencil.left is None else _change_basis(pencil.left, x, axis)
        order = [*self.triangular_axes, *self.diagonal_axes]
        order += [n for n in range(x.ndim) if n not in order]
        x = np.divide(
            x.transpose(order), self.sum.norm, dtype=np.result_type(x, self.dtype), order="C"
        )
        self.sum.solve_at_unit_norm(x.reshape(*self.lengths, -1))
        x = x.transpose(np.argsort(order))
        for axis, pencil in self.pencils.items():
            x = x if pencil.right is None else _change_basis(pencil.right, x, axis)
        return x

    def _diagonal(self, index: int, coefficient: complex, axes: list[int]) -> Array:
        diagonals = (self.pencils[n].diagonal(self.uses[n][index]) for n in axes)
        return functools.reduce(np.multiply.outer, diagonals, np.asarray(coefficient))


def _change_basis(matrix: Array, x: Array, axis: int) -> Array:
    """For the last axis, `along` would transpose the tensor."""
    if math.prod(x.shape[axis + 1 :]) == 1:
        return (x.reshape(-1, len(matrix)) @ matrix.T).reshape(x.shape)
    return along(matrix, x, axis)
