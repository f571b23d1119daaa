"""An operator as a short sum of Kronecker products, and the algebra of such sums."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._kernels import vectors
from .._kernels.factor import Factor, Structure, identity
from .._kernels.formula import Form, Formula
from .._kernels.kernel import Kernel
from .._typing import Array, Engine, Shape


class Term(NamedTuple):
    coefficient: complex
    factors: tuple[Factor | None, ...]  # None is the identity

    @property
    def axes(self) -> list[int]:
        return [axis for axis, factor in enumerate(self.factors) if factor is not None]


@dataclass(frozen=True)
class KroneckerSum:
    dims: Shape
    terms: tuple[Term, ...]
    engine: Engine = "auto"

    @classmethod
    def product(cls, dims: Iterable[int], factors: dict[int, Factor]) -> KroneckerSum:
        """One term, with `factors` on these axes."""
        dims = tuple(map(int, dims))
        kept = {axis: f for axis, f in factors.items() if f.structure is not Structure.IDENTITY}
        return cls(dims, (Term(1.0, tuple(map(kept.get, range(len(dims))))),))

    @classmethod
    def of(cls, formula: Formula, engine: Engine = "auto") -> KroneckerSum:
        factors = {axis: f for axis, f in enumerate(formula.factors) if f is not None}
        if formula.form is Form.SUM:
            terms = [cls.product(formula.dims, {axis: f}).terms[0] for axis, f in factors.items()]
        else:
            terms = list(cls.product(formula.dims, factors).terms)
        if formula.form is Form.STEIN:
            terms = [Term(-1.0, terms[0].factors), Term(1.0, (None,) * len(formula.dims))]
        return cls(formula.dims, collected(formula.dims, terms), engine)

    @property
    def dimsd(self) -> Shape:
        return Formula(Form.PRODUCT, self.dims, self.terms[0].factors).dimsd

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.dimsd), math.prod(self.dims)

    @property
    def factors(self) -> list[Factor]:
        return [factor for term in self.terms for factor in term.factors if factor is not None]

    @property
    def is_complex(self) -> bool:
        kinds = [factor.dtype.kind for factor in self.factors]
        return "c" in kinds or any(term.coefficient.imag for term in self.terms)

    def sparse(self) -> Any:
        """The whole matrix."""
        total = scipy.sparse.csr_array(self.shape)
        for c, factors in self.terms:
            parts = (
                f.csr if f else scipy.sparse.eye_array(n)
                for f, n in zip(factors, self.dims, strict=True)
            )
            total = total + (c if c.imag else c.real) * functools.reduce(scipy.sparse.kron, parts)
        return total

    def dense(self) -> Array:
        """The whole matrix."""
        total = np.zeros(self.shape, complex if self.is_complex else float)
        for c, factors in self.terms:
            parts = (f.dense() if f else np.eye(n) for f, n in zip(factors, self.dims, strict=True))
            total = total + (c if c.imag else c.real) * functools.reduce(np.kron, parts)
        return total

    def on_axes(self, dims: Shape) -> KroneckerSum | None:
        """The same sum, if it can be cut into these axes."""
        pair = _aligned(self, self.dims, KroneckerSum.product(dims, {}), dims)
        return pair[0] if pair and pair[0].dims == dims else None

    def adjoint(self) -> KroneckerSum:
        terms = (Term(c.conjugate(), tuple(f and f.adjoint() for f in fs)) for c, fs in self.terms)
        return KroneckerSum(self.dimsd, tuple(terms), self.engine)

    def scaled(self, multiple: complex) -> KroneckerSum:
        return replace(self, terms=tuple(Term(multiple * c, fs) for c, fs in self.terms))

    def plus(self, other: KroneckerSum) -> KroneckerSum | None:
        """The sum, if the two cut the tensor into axes alike."""
        if (pair := _aligned(self, self.dims, other, other.dims)) is None:
            return None
        one, two = pair
        if one.dimsd != two.dimsd:
            return None
        return KroneckerSum(one.dims, collected(one.dims, one.terms + two.terms), _engine(pair))

    def times(self, other: KroneckerSum) -> KroneckerSum | None:
        """The product, multiplied out, if the axes allow it."""
        if (pair := _aligned(self, self.dims, other, other.dimsd)) is None:
            return None
        terms = [
            Term(
                c * d, tuple(f.times(g) if f and g else f or g for f, g in zip(fs, gs, strict=True))
            )
            for (c, fs), (d, gs) in itertools.product(pair[0].terms, pair[1].terms)
        ]
        return KroneckerSum(pair[1].dims, collected(pair[1].dims, terms), _engine(pair))

    def kron(self, other: KroneckerSum) -> KroneckerSum:
        pairs = itertools.product(self.terms, other.terms)
        terms = tuple(Term(c * d, fs + gs) for (c, fs), (d, gs) in pairs)
        return KroneckerSum(
            self.dims + other.dims,
            collected(self.dims + other.dims, terms),
            _engine((self, other)),
        )

    @cached_property
    def formulas(self) -> list[tuple[complex, Formula]]:
        """The same sum as multiples of as few formulas as will hold it."""
        shift = sum(term.coefficient for term in self.terms if not term.axes)
        singles = [term for term in self.terms if len(term.axes) == 1 and self.dims == self.dimsd]
        products = [term for term in self.terms if term.axes and term not in singles]
        formulas: list[tuple[complex, Formula]] = []
        if singles:
            unit = abs(singles[0].coefficient) or 1.0
            factors: list[Factor | None] = [None] * len(self.dims)
            for term in singles:
                (axis,), (factor,) = term.axes, filter(None, term.factors)
                factors[axis], shift = factor.scaled(term.coefficient / unit, shift / unit), 0
            form = Form.SUM if len(singles) > 1 else Form.PRODUCT
            formulas.append((unit, Formula(form, self.dims, tuple(factors))))
        for term in products:
            if shift and 1e-30 < abs(term.coefficient / shift) < 1e30:
                formulas.append((shift, self._formula(Form.STEIN, term, -term.coefficient / shift)))
                shift = 0
            else:
                formulas.append((term.coefficient, self._formula(Form.PRODUCT, term, 1)))
        if shift or not formulas:
            formulas.append((shift, Formula(Form.PRODUCT, self.dims, (None,) * len(self.dims))))
        return formulas

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        squares = 0.0
        for multiple, kernel in self._kernels:
            if not kernel.formula.present:
                squares = vectors.combine(a * multiple, x, c, y, out)
            elif multiple.imag:  # the kernels scale by real numbers
                squares = vectors.combine(a * multiple, kernel(x), c, y, out)
            else:
                squares = kernel.update(x, out, a * multiple.real, y, c)
            y, c = out, 1.0
        return squares

    @cached_property
    def _kernels(self) -> list[tuple[complex, Kernel]]:
        return [(m if m.imag else m.real, Kernel(f, self.engine)) for m, f in self.formulas]

    def _formula(self, form: Form, term: Term, multiple: complex) -> Formula:
        """With `multiple` folded into the first factor."""
        first = term.axes[0]
        factors = (
            f.scaled(multiple) if f and n == first else f for n, f in enumerate(term.factors)
        )
        return Formula(form, self.dims, tuple(factors))


def _engine(sums: Iterable[KroneckerSum]) -> Engine:
    """A wish for one engine holds for all that its operator is a part of."""
    return next((each.engine for each in sums if each.engine != "auto"), "auto")


def collected(dims: Shape, terms: Iterable[Term]) -> tuple[Term, ...]:
    """Terms that differ in one factor at most become one. A shift stays apart."""
    kept: list[Term] = []
    for term in terms:
        for index, other in enumerate(kept):
            pairs = list(zip(other.factors, term.factors, strict=True))
            unlike = [n for n, (f, g) in enumerate(pairs) if f is not g and not (f and f.equals(g))]
            if not unlike:
                kept[index] = Term(other.coefficient + term.coefficient, other.factors)
                break
            if len(unlike) == 1 and term.axes and other.axes:
                axis, factors = unlike[0], list(other.factors)
                f, g = (each or identity(dims[axis], np.dtype(float)) for each in pairs[axis])
                unit = max(abs(other.coefficient), abs(term.coefficient)) or 1.0
                factors[axis] = f.scaled(other.coefficient / unit).plus(
                    g.scaled(term.coefficient / unit)
                )
                kept[index] = Term(unit, tuple(factors))
                break
        else:
            kept.append(term)
    return tuple(kept)


def _aligned(
    one: KroneckerSum, one_shape: Shape, two: KroneckerSum, two_shape: Shape
) -> tuple[KroneckerSum, KroneckerSum] | None:
    """Both sums on the same axes of the space that they share, which each sees in its own shape.

    An axis without a factor can be cut in two, and one of length 1 put in anywhere.
    """
    sums = one, two
    # Per sum, the axes still to be matched: their index, or None without a factor, and length.
    pending = [
        [
            (axis if any(t.factors[axis] for t in each.terms) else None, n)
            for axis, n in enumerate(shape)
        ]
        for each, shape in ((one, one_shape), (two, two_shape))
    ]
    matched: list[list[tuple[int | None, int]]] = [[], []]
    while any(pending):
        length = min(axes[0][1] for axes in pending if axes)
        for axes, done in zip(pending, matched, strict=True):
            if axes and axes[0][1] == length:
                done.append(axes.pop(0))
            elif length == 1 or (axes and axes[0][0] is None and axes[0][1] % length == 0):
                done.append((None, length))
                axes[:1] = [(axis, n // length) for axis, n in axes[:1]]
            else:
                return None

    def recut(old: KroneckerSum, axes: list[tuple[int | None, int]]) -> KroneckerSum:
        dims = tuple(n if axis is None else old.dims[axis] for axis, n in axes)
        terms = (
            Term(c, tuple(None if i is None else fs[i] for i, _ in axes)) for c, fs in old.terms
        )
        return KroneckerSum(dims, tuple(terms), old.engine)

    return recut(sums[0], matched[0]), recut(sums[1], matched[1])
