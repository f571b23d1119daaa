"""The inverse of a Kronecker sum that has at most two different factors on each axis.

That takes in Sylvester, Stein and Kronecker operators with their shifts, any two Kronecker
products, and finite elements with mass matrices. An axis with one factor is solved by LU. On each
other axis a change of basis makes both factors triangular, and back substitution does the rest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._kernels.factor import Factor, Structure
from .._typing import Array
from .kronecker_sum import KroneckerSum
from .lu import Lu, lu_of
from .pencils import triangularise
from .triangular_form import TriangularForm

_EPS = float(np.finfo(float).eps)
# Orders at which a dense Schur form takes minutes, and at which a sparse LU may fill the memory.
_LARGEST_DENSE = 6000
_LARGEST_SPARSE = 50_000


@dataclass(frozen=True)
class DirectInverse:
    """It works in double precision."""

    _divisors: dict[int, Lu]
    _form: TriangularForm
    is_complex: bool
    _is_adjoint: bool = False

    @classmethod
    def of(cls, op: KroneckerSum) -> DirectInverse | None:
        """None if the terms do not fit, or a factor is too large to decompose."""
        if op.dims != op.dimsd:
            return None
        coefficients = np.array([term.coefficient for term in op.terms])
        kinds, uses, seen = {}, {}, list[Factor]()
        for axis in range(len(op.dims)):
            given = [term.factors[axis] for term in op.terms]
            given = [f and next((g for g in seen if g.equals(f)), f) for f in given]
            seen += [f for f in given if f]
            kinds[axis], uses[axis], multiples = _distinct(given)
            coefficients = coefficients * multiples
            count = len(kinds[axis])
            if count > 2 or any(_is_too_large(f, count) for f in kinds[axis] if f):
                return None
        divisors, pencils = {}, {}
        for axis, (first, *others) in kinds.items():
            if first and others:
                pencils[axis] = triangularise(first, others[0])
            elif first:
                divisors[axis] = lu_of(first)
        coefficients = coefficients if op.is_complex else coefficients.real
        return cls(divisors, TriangularForm(op.dims, coefficients, pencils, uses), op.is_complex)

    @cached_property
    def adjoint(self) -> DirectInverse:
        return replace(self, _form=self._form.adjoint(), _is_adjoint=not self._is_adjoint)

    @cached_property
    def condition(self) -> float:
        """A rough estimate, for the operator with its factors balanced."""
        return self._form.condition() * math.prod(lu.condition for lu in self._divisors.values())

    def __call__(self, columns: Array) -> Array:
        """The solutions for the `columns`, which are flat tensors."""
        if columns.dtype.kind == "c" and not self.is_complex:
            return self(np.ascontiguousarray(columns, complex).view(float)).view(complex)
        x = np.asarray(columns, np.result_type(columns, float)).reshape(*self._form.dims, -1)
        for axis, lu in self._divisors.items():
            x = np.moveaxis(x, axis, 0)
            x = np.moveaxis(
                lu.solve(x.reshape(len(x), -1), self._is_adjoint).reshape(x.shape), 0, axis
            )
        x = self._form.suited_to(x.size).solve(x)
        return np.ascontiguousarray(x if self.is_complex else x.real).reshape(columns.shape)


def _distinct(factors: list[Factor | None]) -> tuple[list[Factor | None], list[int], list[complex]]:
    """The factors that are no multiples of each other; and which each is, times what.

    The identity comes last, or else the most frequent, which is the mass matrix.
    """
    kinds: list[Factor | None] = []
    found = []
    for factor in factors:
        ratios = (1.0 if factor is kind else _ratio(factor, kind) for kind in kinds)
        found.append(next((pair for pair in enumerate(ratios) if pair[1]), (len(kinds), 1.0)))
        if found[-1][0] == len(kinds):
            kinds.append(factor)
    uses = [index for index, _ in found]
    order = sorted(range(len(kinds)), key=lambda i: (kinds[i] is None, uses.count(i)))
    return [kinds[i] for i in order], [order.index(i) for i in uses], [ratio for _, ratio in found]


def _ratio(factor: Factor | None, other: Factor | None) -> complex:
    """The number by which `other` becomes `factor`, or 0."""
    if not (factor and other and factor.is_explicit and other.is_explicit):
        return 0
    one, two = factor.csr, other.csr
    patterns = (one.indptr, two.indptr), (one.indices, two.indices)
    if not (one.nnz and all(np.array_equal(*pair) for pair in patterns)):
        return 0
    with np.errstate(all="ignore"):
        ratios = np.divide(one.data, two.data, dtype=np.result_type(one.dtype, two.dtype, float))
        is_constant = abs(ratios - ratios[0]).max() <= 4 * _EPS * abs(ratios[0])
    return ratios[0].item() if is_constant else 0


def _is_too_large(factor: Factor, count: int) -> bool:
    if factor.shape[0] <= _LARGEST_DENSE or factor.structure is Structure.DIAGONAL:
        return False
    if count > 1 or not factor.is_explicit:
        return True
    return factor.structure is Structure.SPARSE and factor.shape[0] > _LARGEST_SPARSE
