"""What a kernel computes, as data."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from .._typing import Shape
from .factor import Factor


class Form(enum.Enum):
    PRODUCT = enum.auto()  # X x0 A0 x1 A1 ...
    STEIN = enum.auto()  # X - X x0 A0 x1 A1 ...
    SUM = enum.auto()  # X x0 A0 + X x1 A1 + ...


@dataclass(frozen=True)
class Formula:
    """A form, the shape of its input, and for each axis a factor or None to leave it alone.

    A formula may yield only some rows of a larger result. Its first factor is then a block of
    the whole one, and output row ``i`` lies beside input row ``i + row_offset``.
    """

    form: Form
    dims: Shape
    factors: tuple[Factor | None, ...]
    row_offset: int = 0

    @property
    def dimsd(self) -> Shape:
        pairs = zip(self.dims, self.factors, strict=True)
        return tuple(n if factor is None else factor.shape[0] for n, factor in pairs)

    @property
    def present(self) -> list[Factor]:
        return [factor for factor in self.factors if factor is not None]

    @property
    def is_light(self) -> bool:
        return all(factor.is_light for factor in self.present)

    def adjoint(self) -> Formula:
        factors = tuple(factor and factor.adjoint() for factor in self.factors)
        return Formula(self.form, self.dimsd, factors)

    def merged(self, axis: int) -> Formula:
        """The same formula with `axis` and the next as one. Their factors must be explicit."""
        pair = slice(axis, axis + 2)
        one, two = (
            scipy.sparse.eye_array(n) * (self.form is not Form.SUM)
            if factor is None
            else factor.csr.astype(np.result_type(factor.dtype, float))  # products lose no digits
            for n, factor in zip(self.dims[pair], self.factors[pair], strict=True)
        )
        is_sum = self.form is Form.SUM
        matrix = (
            scipy.sparse.kronsum(two, one, "csr") if is_sum else scipy.sparse.kron(one, two, "csr")
        )
        matrix.eliminate_zeros()
        dims, factors = list(self.dims), list(self.factors)
        dims[pair], factors[pair] = [matrix.shape[1]], [Factor(scipy.sparse.csr_array(matrix))]
        return replace(self, dims=tuple(dims), factors=tuple(factors))

    def batched(self, count: int) -> Formula:
        """The same formula on `count` tensors that are stacked along a last axis."""
        if count == 1:
            return self
        return replace(self, dims=(*self.dims, count), factors=(*self.factors, None))
