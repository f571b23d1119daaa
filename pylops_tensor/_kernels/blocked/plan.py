"""The NumPy engine: all axes are applied to one slab of rows while it is in the cache."""

import math
from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from .. import threads, vectors
from ..factor import Factor, Structure
from ..formula import Form, Formula
from .mode_products import NARROW, TILE_HEIGHT, Mode, make_mode

# Timed on the shapes of benchmarks/speed.py, on two Zen 3 cores: half or twice is within 10%.
_LIGHT_SLAB_BYTES = 2**21
# Dense products need many rows at once to repay reading the factor.
_HEAVY_SLAB_BYTES = 2**23
_BYTES_PER_THREAD = 2**20
_KEPT_SCRATCH_BYTES = 2**24


class BlockedPlan:
    """A formula prepared for one number type."""

    def __init__(self, formula: Formula, dtype: np.dtype) -> None:
        self._formula = formula = _merge_narrow_end(formula)
        dims, dimsd = formula.dims, formula.dimsd
        self._spare: list[Array] = []
        self._row_size = math.prod(map(max, dims[1:], dimsd[1:]))
        self._modes: list[tuple[Mode, int, int, int]] = []
        for axis, factor in enumerate(formula.factors[1:], start=1):
            if factor is not None:
                after = math.prod(dims[axis + 1 :])
                self._modes.append((make_mode(factor, after, dtype), *factor.shape, after))

        light = formula.is_light
        row_bytes = self._row_size * dtype.itemsize
        rows = max(1, (_LIGHT_SLAB_BYTES if light else _HEAVY_SLAB_BYTES) // row_bytes)
        self._threads = dimsd[0] * row_bytes // _BYTES_PER_THREAD if light else 1

        # The first factor mixes rows. A band is cut along with the slabs; others go beforehand.
        lead, after = formula.factors[0], math.prod(dims[1:])
        in_slabs = lead is not None and lead.is_light
        if in_slabs and dimsd[0] >= 4 * TILE_HEIGHT:
            rows = math.ceil(rows / TILE_HEIGHT) * TILE_HEIGHT
        self._slabs = list(vectors.chunks(dimsd[0], rows))
        self._whole_lead = make_mode(lead, after, dtype) if lead and not in_slabs else None
        self._slab_leads = (
            [_block_mode(lead, slab, after, dtype) for slab in self._slabs]
            if lead and in_slabs
            else []
        )

    def __call__(self, x: Array, out: Array, a: float, y: Array | None, c: float) -> float:
        formula = self._formula
        rows = formula.dimsd[0]
        x, out = x.reshape(formula.dims[0], -1), out.reshape(rows, -1)
        y = None if y is None else y.reshape(rows, -1)
        # With nothing to add, a sum is collected where it belongs.
        in_place = y is None and formula.form is Form.SUM
        led = None
        if self._whole_lead:
            spare = y is None and out.shape[1] == x.shape[1]
            led = out if spare else np.empty((rows, x.shape[1]), x.dtype)
            self._whole_lead(x[None], led[None])
        squares = np.zeros(len(self._slabs))

        def work(indices: Iterator[int]) -> None:
            try:
                scratch = self._spare.pop()
            except IndexError:
                scratch = np.empty((2, self._slabs[0].stop * self._row_size), x.dtype)
            for index in indices:
                slab = self._slabs[index]
                own = x[slab.start + formula.row_offset : slab.stop + formula.row_offset]
                result = out[slab].reshape(-1)
                part = result if in_place else _front(scratch[0], len(out[slab]) * x.shape[1])
                if self._slab_leads:
                    window, mode = self._slab_leads[index]
                    mode(x[None, window], part.reshape(1, -1, x.shape[1]))
                elif formula.form is Form.SUM and led is None:
                    part.fill(0)
                else:
                    part = (own if led is None else led[slab]).reshape(-1)
                part = self._other_axes(part, own.reshape(-1), scratch)

                is_plain = y is None and a == 1
                if formula.form is Form.STEIN:
                    target = result if is_plain else scratch[len(self._modes) % 2, : part.size]
                    part = np.subtract(own.reshape(-1), part, out=target)
                if is_plain and formula.form is not Form.PRODUCT:
                    squares[index] = vectors.sum_of_squares(result)
                else:
                    old = None if y is None else y[slab].reshape(-1)
                    squares[index] = vectors.combine(a, part, c, old, result)
            if scratch.nbytes <= _KEPT_SCRATCH_BYTES:
                self._spare.append(scratch)

        threads.share(work, range(len(self._slabs)), self._threads)
        return float(squares.sum())

    def _other_axes(self, part: Array, own: Array, scratch: Array) -> Array:
        is_sum = self._formula.form is Form.SUM
        for count, (mode, rows, columns, after) in enumerate(self._modes, start=1):
            source = (own if is_sum else part).reshape(-1, columns, after)
            target = _front(scratch[1 if is_sum else count % 2], len(source), rows, after)
            mode(source, target)
            if is_sum:
                part += target.reshape(-1)
            else:
                part = target.reshape(-1)
        return part


def _front(buffer: Array, *shape: int) -> Array:
    return buffer[: math.prod(shape)].reshape(shape)


def _block_mode(factor: Factor, rows: slice, after: int, dtype: np.dtype) -> tuple[slice, Mode]:
    """The input rows that these output rows need, and the mode that maps one to the other."""
    block = factor.csr[rows]
    window = slice(block.indices.min(), block.indices.max() + 1) if block.nnz else slice(0, 1)
    block = block[:, window]
    if after < NARROW:  # too few columns to fill a tile
        block = block.astype(dtype)
        return window, lambda x, out: np.copyto(out[0], block @ x[0])
    return window, make_mode(Factor(block), after, dtype)


def _merge_narrow_end(formula: Formula) -> Formula:
    """Fold a very short last axis, such as colour, into a banded axis before it."""
    if len(formula.dims) < 3 or max(formula.dims[-1], formula.dimsd[-1]) >= NARROW:
        return formula
    wide, narrow = formula.factors[-2:]
    if wide is None or wide.structure is not Structure.BANDED:
        return formula
    if narrow is None or not narrow.is_explicit:
        return formula
    return formula.merged(len(formula.dims) - 2)
