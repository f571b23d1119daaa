"""Dense factors of moderate order, whose products are too small for BLAS's threads.

Each axis is one pass of small matrix products, which add to the result as they go.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from .. import threads, vectors
from ..factor import Structure
from ..formula import Form, Formula
from .layout import PANEL_ROWS, VECTOR_BYTES, Update, aligned_zeros

# On Sylvester cubes and two Zen 3 cores, BLAS draws level at about this order.
_LARGEST_ORDER = 200
_FIBRES_PER_TASK = 192
_TASKS_PER_CALL = 4


def suits_dense_plan(formula: Formula, dtype: np.dtype) -> bool:
    lanes = VECTOR_BYTES // dtype.itemsize
    behind = [math.prod(formula.dims[n + 1 :]) for n, f in enumerate(formula.factors) if f]
    return (
        dtype.kind == "f"
        and formula.row_offset == 0
        and (formula.form is Form.PRODUCT or formula.dims == formula.dimsd)
        and any(factor.structure is Structure.DENSE for factor in formula.present)
        and all(f.is_explicit and max(f.shape) <= _LARGEST_ORDER for f in formula.present)
        and all(after == 1 or after >= lanes for after in behind)
    )


class DensePlan:
    """A formula prepared for one real number type."""

    def __init__(self, formula: Formula, dtype: np.dtype) -> None:
        self._form, self._passes = formula.form, []
        shape = list(formula.dims)
        for axis, factor in enumerate(formula.factors):
            if factor is not None:
                before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
                self._passes.append(_Pass(np.asarray(factor.dense(), dtype), before, after))
                shape[axis] = factor.shape[0]

    def __call__(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        *others, last = self._passes
        if self._form is Form.STEIN:
            vectors.combine(a, x, c, y, out)
            a, y, c = -a, out, 1.0
        for each in others:
            if self._form is Form.SUM:
                each(x, out, a, y, c)
                y, c = out, 1.0
            else:
                x, source = np.empty(each.size, x.dtype), x
                each(source, x, 1.0, None, 0.0)
        return last(x, out, a, y, c)


class _Pass:
    """One factor on one axis. A task is a row of `loops.multiply_panels`' table."""

    def __init__(self, matrix: Array, before: int, after: int) -> None:
        from .loops import multiply_panels

        rows, depth = matrix.shape
        self._is_last, self.size = after == 1, before * rows * after
        self._matrix = np.ravel(matrix.T if self._is_last else matrix)
        self._depth = depth
        if (
            self._is_last
        ):  # the fibres are rows, and the factor's transpose multiplies from the right
            first = np.arange(0, before, _FIBRES_PER_TASK)
            table = (
                first * depth,
                0,
                first * rows,
                np.minimum(before - first, _FIBRES_PER_TASK),
                rows,
            )
        else:
            outer, first = np.arange(before)[:, None] * after, np.arange(0, after, _FIBRES_PER_TASK)
            width = np.minimum(after - first, _FIBRES_PER_TASK)
            table = 0, outer * depth + first, outer * rows + first, rows, width  # type: ignore[assignment]
        self._tasks = np.stack(np.broadcast_arrays(*table), axis=-1).reshape(-1, 5)
        self._loop = multiply_panels.on(self._tasks, depth, rows if self._is_last else after)
        # Compile now: a failure must come before the first pass, which may overwrite y.
        flat = self._matrix
        self._loop.on(flat, flat, Update.of(flat, 1.0, None, 0.0), np.empty(0), flat)(slice(0, 0))

    def __call__(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        operands = (x, self._matrix)[:: 1 if self._is_last else -1]
        squares = np.empty(len(self._tasks))
        loop = self._loop.on(*operands, Update.of(out, a, y, c), squares)

        def work(parts: Iterator[slice]) -> None:
            scratch = aligned_zeros(
                (self._depth + PANEL_ROWS) * VECTOR_BYTES // x.itemsize, x.dtype
            )
            run = loop.on(scratch)
            for part in parts:
                run(part)

        parts = list(vectors.chunks(len(squares), max(_TASKS_PER_CALL, len(squares) // 16)))
        threads.share(work, parts, len(parts))
        return float(squares.sum())
