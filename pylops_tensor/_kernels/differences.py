"""Forward differences along some axes, fused with the shrinkage that total variation needs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._typing import Array, Shape
from . import threads
from .fused import EngineError, numba_works
from .kernel import NUMBA_SIZE


class Differences:
    """D maps a flat tensor to a field with one flat row for each of the `axes`.

    No difference crosses a border; the field is zero there. A `share` has one entry for each of the
    tensor's, and is the same along the other axes.
    """

    def __init__(self, dims: Shape, axes: tuple[int, ...]) -> None:
        self.dims, self.axes = dims, axes
        self._channels = tuple(axis for axis in range(len(dims)) if axis not in axes)
        self._views = [
            (math.prod(dims[:axis]), math.prod(dims[axis:]), math.prod(dims[axis + 1 :]))
            for axis in axes
        ]
        self._is_large = math.prod(dims) >= NUMBA_SIZE // 8

    def field(self, x: Array) -> Array:
        field = np.zeros((len(self.axes), math.prod(self.dims)), x.dtype)
        self._relaxed(field, np.zeros_like(field[0]), x, 1.0)
        return field

    def lengths(self, field: Array) -> Array:
        """The 2-norm of each entry's differences, with the other axes taken into it."""
        return self._rooted(np.einsum("ij,ij->j", field, field))

    def total(self, lengths: Array) -> float:
        return float(lengths.sum(dtype=float))

    def relax(self, field: Array, share: Array, x: Array, rate: float) -> Array:
        """``field += rate (D x - (1 - share) field)``. Returns its `lengths`."""
        return self._rooted(self._relaxed(field, share, x, rate))

    def _relaxed(self, field: Array, share: Array, x: Array, rate: float) -> Array:
        squares = np.zeros_like(x)
        for row, (blocks, length, step) in zip(field, self._views, strict=True):
            t, s, v, total = (each.reshape(blocks, length) for each in (row, share, x, squares))
            if not self._run_compiled("relax_field", t, s, v, total, step, float(rate)):
                t = t[:, :-step]
                t += rate * (v[:, step:] - v[:, :-step] - t + s[:, :-step] * t)
                total[:, :-step] += t * t
        return squares

    def add_adjoint(
        self, field: Array, share: Array, x: Array, weights: tuple[float, ...], out: Array
    ) -> None:
        """``out += D' ((a + b share) field + c D x)`` for the `weights` a, b and c."""
        a, b, c = map(float, weights)
        for row, (blocks, length, step) in zip(field, self._views, strict=True):
            t, s, v, total = (each.reshape(blocks, length) for each in (row, share, x, out))
            if not self._run_compiled("add_divergence", t, s, v, total, step, a, b, c):
                flux = (a + b * s[:, :-step]) * t[:, :-step] + c * (v[:, step:] - v[:, :-step])
                total[:, :-step] -= flux
                total[:, step:] += flux

    def spread(self, per_length: Array) -> Array:
        """From one value for each of the `lengths` to one for each entry."""
        return (
            np.broadcast_to(per_length, self.dims).flatten()
            if self._channels
            else per_length.reshape(-1)
        )

    def _rooted(self, squares: Array) -> Array:
        squares = self._over_channels(squares.reshape(self.dims))
        return np.sqrt(squares, out=squares)

    def _over_channels(self, squares: Array) -> Array:
        return squares.sum(self._channels, keepdims=True) if self._channels else squares

    def _run_compiled(self, name: str, t: Array, *others: Any) -> bool:
        """False if the work is left to NumPy."""
        if not (self._is_large and numba_works()):
            return False
        from .fused import loops

        run = getattr(loops, name).on(t, *others)

        def work(parts: Iterator[slice]) -> None:
            for part in parts:
                run(part)

        count = max(1, min(len(t), t.size // 2**19))
        parts = [slice(len(t) * i // count, len(t) * (i + 1) // count) for i in range(count)]
        try:
            threads.share(work, parts, count)
        except EngineError:
            return False
        return True
