"""Sums, products and stacks of parts that do not make one Kronecker sum."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._kernels import vectors
from .._typing import Array
from .kronecker_sum import KroneckerSum

_MOST_TERMS = 16


class Expression(Protocol):
    """A linear map on flat vectors, all of one type, which is complex if the map is."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def is_complex(self) -> bool: ...

    def adjoint(self) -> Expression: ...

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        """Set ``out = a op(x) + c y`` and return its sum of squares. `out` may be `y`."""


@dataclass(frozen=True)
class Elementwise:
    weights: Array  # flat

    @property
    def shape(self) -> tuple[int, int]:
        return self.weights.size, self.weights.size

    @property
    def is_complex(self) -> bool:
        return self.weights.dtype.kind == "c"

    def adjoint(self) -> Expression:
        return Elementwise(self.weights.conj()) if self.is_complex else self

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        return vectors.combine(a, x, c, y, out, self.weights)


@dataclass(frozen=True)
class Selection:
    """Picks entries out of `size`; its adjoint puts them back among zeros."""

    indices: Array
    size: int
    is_adjoint: bool = False
    is_complex = False

    @property
    def shape(self) -> tuple[int, int]:
        return (self.size, self.indices.size) if self.is_adjoint else (self.indices.size, self.size)

    def adjoint(self) -> Expression:
        return Selection(self.indices, self.size, not self.is_adjoint)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        if not self.is_adjoint:
            return vectors.combine(a, x.take(self.indices), c, y, out)
        if y is None:
            out.fill(0)
        elif y is not out or c != 1:
            vectors.scaled_copy(c, y, out)
        np.add.at(out, self.indices, a * x)
        return vectors.sum_of_squares(out)


@dataclass(frozen=True)
class _Composite:
    parts: tuple[Expression, ...]

    @property
    def is_complex(self) -> bool:
        return any(part.is_complex for part in self.parts)

    @property
    def _adjoints(self) -> tuple[Expression, ...]:
        return tuple(part.adjoint() for part in self.parts)


class Sum(_Composite):
    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape

    def adjoint(self) -> Expression:
        return Sum(self._adjoints)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        self.parts[0].update(x, out, a, y, c)
        return [part.update(x, out, a, out, 1.0) for part in self.parts[1:]][-1]


@dataclass(frozen=True)
class Product(_Composite):
    multiple: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], self.parts[-1].shape[1]

    def adjoint(self) -> Expression:
        return Product(self._adjoints[::-1], self.multiple)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        for part in self.parts[:0:-1]:
            x, source = np.empty(part.shape[0], x.dtype), x
            part.update(source, x, 1.0, None, 0.0)
        return self.parts[0].update(x, out, a * self.multiple, y, c)


@dataclass(frozen=True)
class Stack(_Composite):
    """Its parts one above the other, or side by side."""

    is_vertical: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        (rows, columns), length = self.parts[0].shape, self._pieces()[-1].stop
        return (length, columns) if self.is_vertical else (rows, length)

    def adjoint(self) -> Expression:
        return Stack(self._adjoints, not self.is_vertical)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        squares = 0.0
        for part, piece in zip(self.parts, self._pieces(), strict=True):
            if self.is_vertical:
                squares += part.update(x, out[piece], a, None if y is None else y[piece], c)
            else:
                squares = part.update(x[piece], out, a, y, c)
                y = out
                c = 1.0
        return squares

    def _pieces(self) -> list[slice]:
        ends = itertools.accumulate((p.shape[not self.is_vertical] for p in self.parts), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]


def leaves(expression: Expression) -> Iterator[Expression]:
    if isinstance(expression, _Composite):
        for part in expression.parts:
            yield from leaves(part)
    else:
        yield expression


def scaled(expression: Expression, multiple: complex) -> Expression:
    if isinstance(expression, KroneckerSum):
        return expression.scaled(multiple)
    if not multiple.imag:
        return Product((expression,), multiple.real)
    return Product((KroneckerSum.product(expression.shape[:1], {}).scaled(multiple), expression))


def added(one: Expression, other: Expression) -> Expression:
    if isinstance(one, KroneckerSum) and isinstance(other, KroneckerSum):
        return one.plus(other) or Sum((one, other))
    return Sum((one, other))


def multiplied(one: Expression, other: Expression, expand: bool) -> Expression:
    """Multiplied out where that saves a pass over memory or, to `expand`, wherever it can be."""
    if expand and isinstance(one, Stack) and isinstance(other, Stack):
        rows, columns = ([p.shape[i] for p in each.parts] for i, each in enumerate((other, one)))
        if other.is_vertical and not one.is_vertical and rows == columns:
            total, *rest = (
                multiplied(*p, expand) for p in zip(one.parts, other.parts, strict=True)
            )
            for term in rest:
                total = added(total, term)
            return total
    if isinstance(one, KroneckerSum) and isinstance(other, KroneckerSum):
        is_cheap = all(factor.is_narrow for factor in one.factors + other.factors)
        is_short = len(one.terms) * len(other.terms) <= _MOST_TERMS
        if is_short and (expand or is_cheap):
            product = one.times(other)
            if product and (expand or len(product.formulas) < len(one.formulas + other.formulas)):
                return product
    for scalar, operand in ((one, other), (other, one)):
        if isinstance(scalar, KroneckerSum) and not scalar.factors:
            return scaled(operand, sum(term.coefficient for term in scalar.terms))
    return Product((one, other))
