"""The data term ``||A x - b||^2``, whose residual is carried along from step to step."""

from __future__ import annotations

from ..._kernels import vectors
from ..._typing import Array
from ..penalised.pencil import Pencil

_ROUNDING = 30  # times the precision: what many updates leave in a residual


def least_misfit(pencil: Pencil, b: Array) -> float:
    """The squared residual that an iteration cannot go below."""
    return (_ROUNDING * pencil.op.eps) ** 2 * pencil.op.range.sum_of_squares(b)


class SquaredLoss:
    """`descent` is ``A' r``: half of the negative gradient."""

    def __init__(self, pencil: Pencil, b: Array, x: Array) -> None:
        self._pencil, self._space, self.b = pencil, pencil.op.range, b
        self.rounding = least_misfit(pencil, b)
        self.refresh(x)

    def at(self, x: Array, b: Array | None = None) -> SquaredLoss:
        """The same term at another x, and perhaps for other data."""
        return SquaredLoss(self._pencil, self.b if b is None else b, x)

    def refresh(self, x: Array) -> None:
        """Without the rounding errors of the updates."""
        self.r = self.b - self._pencil.forward(x)
        self.descent = self._pencil.adjoint(self.r)
        self.residual = self._space.norm(self.r)

    def value(self) -> float:
        return self._space.sum_of_squares(self.r)

    def add_hessian_times(self, direction: Array, out: Array) -> float:
        """Add ``A'A direction``, and return the curvature along it."""
        image = self._pencil.forward(direction)
        self._along = image, self._pencil.adjoint(image)
        out += self._along[1]
        return self._space.sum_of_squares(image)

    def advance(self, length: float) -> None:
        """For a step of x along that direction."""
        image, product = self._along
        del self._along
        vectors.add_multiple(-length, product, self.descent)
        self.residual = self._space.norm(self.r, vectors.combine(-length, image, 1, self.r, self.r))
