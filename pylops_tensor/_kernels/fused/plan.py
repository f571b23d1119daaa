"""The numba engine: all axes, the update and the norm in one pass over memory."""

from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from .. import threads
from ..vectors import chunks
from .layout import Layout, Update, aligned_zeros

_BYTES_PER_THREAD = 2**19
_TASKS_PER_THREAD = 8  # on the shapes of benchmarks/speed.py, 2 to 32 are equally fast
# Fresh pages would cost a small tensor a tenth of its product.
_KEPT_SCRATCH_BYTES = 2**22


class FusedPlan:
    """A formula prepared for one real number type."""

    def __init__(self, layout: Layout, dtype: np.dtype) -> None:
        from .loops import apply_blocks

        self._loop = apply_blocks.on(layout)
        self._layout = layout
        self._spare: list[Array] = []
        self._blocks = len(layout.strips) * len(layout.tiles)
        size = layout.output_planes * layout.rows * layout.output_row
        # Scratch rows can be long; together they stay below half a tensor or a few megabytes.
        affordable = max(size // 2, 2**22) // layout.scratch_size
        wanted = size * dtype.itemsize // _BYTES_PER_THREAD
        self._threads = max(1, min(threads.core_count(), wanted, affordable))
        tasks = 1 if self._threads == 1 else _TASKS_PER_THREAD * self._threads
        self._tasks = list(chunks(self._blocks, -(-self._blocks // tasks)))

    def __call__(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        # One sum per block makes the norm independent of how the threads share the work.
        squares = np.empty(self._blocks)
        loop = self._loop.on(x, Update.of(out, a, y, c), squares)

        def work(tasks: Iterator[slice]) -> None:
            try:
                scratch = self._spare.pop()
                scratch.fill(0)  # an earlier input may have left a NaN
            except IndexError:
                scratch = aligned_zeros(self._layout.scratch_size, x.dtype)
            run = loop.on(scratch)
            for task in tasks:
                run(task)
            if scratch.nbytes <= _KEPT_SCRATCH_BYTES:
                self._spare.append(scratch)

        threads.share(work, self._tasks, self._threads)
        return float(squares.sum())
