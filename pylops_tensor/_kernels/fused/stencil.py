"""A small convolution as a direct loop over its non-zero weights."""

import math
from collections.abc import Iterator

import numpy as np

from ..._typing import Array, Shape
from .. import threads
from ..vectors import chunks
from .layout import VECTOR_BYTES, Update

_RUN_ENTRIES = 2**12
_TASK_ENTRIES = 2**16


class StencilPlan:
    """The input is copied into a frame of zeros, so that a weight is one shift of the flat array.

    The output is cut into runs that are contiguous in both.
    """

    def __init__(self, weights: Array, origin: Shape, dims: Shape, dimsd: Shape) -> None:
        from .loops import apply_stencil

        self._dims = dims
        sizes = zip(dims, origin, dimsd, weights.shape, strict=True)
        self._frame = tuple(max(n + o, m + width - 1) for n, o, m, width in sizes)
        self._inside = tuple(slice(o, o + n) for o, n in zip(origin, dims, strict=True))
        shifts = np.ravel_multi_index(weights.nonzero(), self._frame)
        last = max((n for n in range(len(dims)) if self._frame[n] != dimsd[n]), default=0)
        row = math.prod(dimsd[last:])
        starts = np.zeros(1, np.intp)
        for axis in range(last):
            step = math.prod(self._frame[axis + 1 :])
            starts = np.add.outer(starts, step * np.arange(dimsd[axis])).ravel()
        cuts = np.arange(0, row, _RUN_ENTRIES)
        columns = starts[:, None] + cuts, row * np.arange(starts.size)[:, None] + cuts
        lengths = np.minimum(row - cuts, _RUN_ENTRIES)
        self._runs = np.stack(np.broadcast_arrays(*columns, lengths), axis=-1).reshape(-1, 3)
        self._tasks = list(chunks(len(self._runs), max(1, _TASK_ENTRIES // int(lengths[0]))))
        self._loop = apply_stencil.on(weights[weights != 0], shifts, self._runs)
        self._spare: list[Array] = []

    def __call__(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        size, overrun = math.prod(self._frame), 4 * VECTOR_BYTES // x.itemsize
        try:
            framed = self._spare.pop()
        except IndexError:
            framed = np.zeros(size + overrun, x.dtype)
        inside, tensor = framed[:size].reshape(self._frame)[self._inside], x.reshape(self._dims)
        squares = np.empty(len(self._runs))
        loop = self._loop.on(framed, Update.of(out, a, y, c), squares)

        def copy(parts: Iterator[slice]) -> None:
            for part in parts:
                inside[part] = tensor[part]

        def work(tasks: Iterator[slice]) -> None:
            run = loop.on(np.empty(_RUN_ENTRIES + overrun, x.dtype))
            for task in tasks:
                run(task)

        threads.share(copy, list(chunks(len(tensor), -(-len(tensor) // 8))), len(self._tasks) // 2)
        threads.share(work, self._tasks, len(self._tasks))
        self._spare.append(framed)
        return float(squares.sum())
