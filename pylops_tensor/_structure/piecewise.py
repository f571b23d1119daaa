"""A sum of operators, each of which reads one box of a tensor and adds to one box of the result."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .._kernels import vectors
from .._typing import Array, Shape
from .expressions import Expression

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Piece:
    """``result[target] += operator(weights * x[source])``. The real `weights` broadcast."""

    source: Box
    weights: Array
    operator: Expression
    target: Box


@dataclass(frozen=True)
class Piecewise:
    """The `pieces` go from `dims` to `dimsd`, and back if it `is_adjoint`."""

    pieces: tuple[Piece, ...]
    dims: Shape
    dimsd: Shape
    is_adjoint: bool = False
    is_complex = False

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = math.prod(self.dimsd), math.prod(self.dims)
        return (columns, rows) if self.is_adjoint else (rows, columns)

    def adjoint(self) -> Piecewise:
        turned = tuple(replace(each, operator=each.operator.adjoint()) for each in self.pieces)
        return replace(self, pieces=turned, is_adjoint=not self.is_adjoint)

    def update(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        total = self._backward(x) if self.is_adjoint else self._forward(x)
        return vectors.combine(a, total.reshape(-1), c, y, out)

    def _forward(self, x: Array) -> Array:
        x, total = x.reshape(self.dims), np.zeros(self.dimsd, x.dtype)
        for piece in self.pieces:
            part = total[piece.target]
            weighted = np.multiply(piece.weights, x[piece.source], dtype=x.dtype)
            part += applied(piece.operator, weighted).reshape(part.shape)
        return total

    def _backward(self, y: Array) -> Array:
        y, total = y.reshape(self.dimsd), np.zeros(self.dims, y.dtype)
        for piece in self.pieces:
            part = total[piece.source]
            image = applied(piece.operator, y[piece.target]).reshape(part.shape)
            part += np.multiply(piece.weights, image, out=image, dtype=y.dtype)
        return total


def applied(operator: Expression, x: Array) -> Array:
    """The flat product with a tensor."""
    out = np.empty(operator.shape[0], x.dtype)
    operator.update(np.ascontiguousarray(x).reshape(-1), out, 1.0, None, 0.0)
    return out
