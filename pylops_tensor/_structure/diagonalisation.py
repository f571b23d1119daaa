"""The bases and values that the decompositions of its factors give a whole formula."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .. import _memory
from .._checks import EPS, real_type
from .._kernels.factor import Factor, Structure
from .._kernels.formula import Form, Formula
from .._kernels.kernel import Kernel
from .._kernels.vectors import CHUNK, chunks, norm
from .._typing import Array
from .decompositions import Decomposition, NotNormalError, decompose, once_each, rounding_level


def can_diagonalise(formula: Formula) -> bool:
    """Whether `Diagonalisation.of` would succeed within a minute or so. It takes a few products."""

    def can_decompose(factor: Factor) -> bool:
        if factor.structure in (Structure.IDENTITY, Structure.DIAGONAL):
            return True
        if max(factor.shape) > 2**12 or 64 * math.prod(factor.shape) > _memory.available_bytes():
            return False
        if formula.form is Form.PRODUCT:
            return True
        x = np.random.default_rng(0).standard_normal((factor.shape[1], 1))
        a, adjoint = factor.matrix, factor.adjoint().matrix
        size = norm((a @ x).ravel()) or 1.0
        one, other = (a @ (adjoint @ x / size)).ravel(), (adjoint @ (a @ x / size)).ravel()
        return norm(one - other) <= 8 * rounding_level(factor) * norm(one)

    return all(map(can_decompose, formula.present))


def combined_values(form: Form, values: Sequence[Array]) -> Iterator[tuple[slice, Array]]:
    """The formula's values for all choices of one value per axis: in C order, piece by piece."""
    pair: Any = np.add if form is Form.SUM else np.multiply
    sizes = [len(axis) for axis in values]
    cut = min(range(len(sizes)), key=lambda i: max(math.prod(sizes[:i]), math.prod(sizes[i:])))
    head, tail = (
        np.ravel(functools.reduce(pair.outer, half, pair.identity))
        for half in (values[:cut], values[cut:])
    )
    for rows in chunks(head.size, max(1, CHUNK // tail.size)):
        piece = pair.outer(head[rows], tail).ravel()
        where = slice(rows.start * tail.size, rows.stop * tail.size)
        yield where, 1 - piece if form is Form.STEIN else piece


def norm_bound(form: Form, norms: Sequence[float]) -> float:
    """The triangle inequality's bound on the formula's norm, from those of its factors."""
    return sum(norms) if form is Form.SUM else math.prod(norms) + (form is Form.STEIN)


class Diagonalisation:
    """A `multiple` of a formula as ``left diag(values) right^H``, where the bases act axis by axis.

    `rounding` is the relative error in the values of each part.
    """

    def __init__(
        self, form: Form, parts: Sequence[Decomposition], rounding: float, multiple: complex = 1
    ) -> None:
        self.form = form
        self.parts = parts
        self.rounding = rounding
        bound = norm_bound(form, [float(np.abs(part.values).max()) for part in parts]) or 1.0
        self.scale = bound * abs(multiple)
        self._divisor = bound * (abs(multiple) / multiple)
        self.dims = tuple(part.values.size for part in parts)
        arrays = [a for part in parts for a in (part.left, part.values) if a is not None]
        self.is_complex = any(map(np.iscomplexobj, arrays)) or bool(multiple.imag)
        self.synthesise_data = self._basis([part.left for part in parts])
        self.synthesise_solution = self._basis([part.right for part in parts])
        self.analyse_data = Kernel(self.synthesise_data.formula.adjoint(), "numpy")

    @classmethod
    def of(cls, multiple: complex, formula: Formula) -> Diagonalisation:
        def part(axis: int) -> Decomposition:
            factor = formula.factors[axis]
            if factor is None:
                return Decomposition(
                    None, np.full(formula.dims[axis], float(formula.form is not Form.SUM)), None
                )
            try:
                return decompose(factor, same_basis=formula.form is not Form.PRODUCT)
            except NotNormalError:
                raise NotNormalError(
                    f"Factor {axis} is not normal (A A^H differs from A^H A), so no orthogonal "
                    "change of basis diagonalises the operator. Use gkb_tikhonov."
                ) from None

        parts = once_each(part, formula.factors)
        return cls(
            formula.form, parts, max(map(rounding_level, formula.present), default=0.0), multiple
        )

    def values(self, precision: DTypeLike | None) -> Iterator[tuple[slice, Array]]:
        """The values over `scale`, piece by piece. Those lost to rounding errors are 0.

        With a `precision`, the errors of storing the data and the factors count too.
        """
        axes = [part.values for part in self.parts]
        floor = 4 * float(np.finfo(real_type(precision or float)).eps)
        rounding = max(4, *self.dims) * EPS
        if precision is not None:
            rounding = self.rounding
        if self.form is Form.PRODUCT:  # no cancellation: a product is as accurate as its terms
            axes = [np.where(abs(v) > rounding * abs(v).max(), v, 0) for v in axes]
        else:
            floor = max(floor, rounding)
        for where, piece in combined_values(self.form, axes):
            piece = piece / self._divisor
            piece[np.abs(piece) <= floor] = 0
            yield where, piece

    def _basis(self, matrices: list[Array | None]) -> Kernel:
        factors = tuple(None if matrix is None else Factor(matrix) for matrix in matrices)
        return Kernel(Formula(Form.PRODUCT, self.dims, factors), "numpy")
