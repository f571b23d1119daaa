"""The tables that drive the numba loops.

The tensor is a matrix whose rows are indexed by axis 0. It is cut into strips along axis 1, and
each strip into blocks of four rows. A block goes through all factors inside the cache: first a
dense tile of the factor on axis 0, then one sweep per further axis. In a flattened row such a
factor is a few diagonals, so a sweep adds shifted copies of the row, each times a coefficient.
A first axis of a few planes, such as colours, changes places with the second: a row of the scratch
is then put together from one row of each plane.

Every sweep has its own scratch buffer, padded so that it can run past both ends in whole vectors.
What it reads there meets a zero coefficient, and what it writes there is never used.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._typing import Array
from ..factor import Factor, identity
from ..formula import Form, Formula
from ..vectors import chunks

BLOCK_ROWS = 4
PANEL_ROWS = 6  # of a dense factor: their sums fill the registers of AVX2
VECTOR_BYTES = 64

# Timed on the shapes of benchmarks/speed.py, on Zen 3 and Skylake: twice is within 10%.
_STRIP_BYTES = 2**13
_SMALL_TABLE_BYTES = 2**23
# A row of a plane: long enough for whole vectors, and short enough that a block stays in the cache.
_LONG_ROW = 64
_LONGEST_PLANE_ROW = 2**14


class Update(NamedTuple):
    """``out = a op(x) + c y``. If c is zero, y may hold anything."""

    a: Any
    y: Any
    c: Any
    out: Any

    @classmethod
    def of(cls, out: Array, a: float, y: Array | None, c: float) -> "Update":
        return cls(float(a), out, 0.0, out) if y is None else cls(float(a), y, float(c), out)


class Layout(NamedTuple):
    """Everything the loops need to know. Positions and lengths count array entries."""

    is_sum: bool
    is_stein: bool
    rows: int
    row_offset: int
    input_row: int
    output_row: int
    input_planes: int
    output_planes: int
    input_plane: int
    margin: int  # padding before the strip in a scratch row
    pitch: int  # length of a scratch row
    tiles: Array  # (block, input row, row of the block)
    tile_starts: Array  # (block, input row): where that row starts
    strips: Array  # (strip, 5): input from, first, and to; output from, and length
    sweeps: Array  # (strip, sweep, 9): see `_Band.sweep`
    shifts: Array
    tables: Array  # for each vector of a sweep, where its coefficients start
    coefficients: Array

    @property
    def scratch_size(self) -> int:
        return (self.sweeps.shape[1] + 2) * BLOCK_ROWS * self.pitch


class _Band:
    """A factor on an axis with `after` entries behind it, as shifts and coefficient vectors."""

    def __init__(self, factor: Factor, after: int, may_repeat: bool, dtype: np.dtype) -> None:
        lanes = VECTOR_BYTES // dtype.itemsize
        csr, (rows, columns) = factor.csr, factor.shape
        self.repeats = 1
        if may_repeat and rows == columns and rows * after < 16 * lanes:
            # Short fibres are chained until they fill whole vectors.
            self.repeats = lanes // math.gcd(lanes, rows * after)
            csr = scipy.sparse.block_diag([csr] * self.repeats, format="csr")
        self.rows, self.columns = csr.shape
        self.after = after
        entries = csr.tocoo()
        self.offsets, diagonal = np.unique(entries.col - entries.row, return_inverse=True)
        band = np.zeros((self.rows, self.offsets.size), dtype)
        band[entries.row, diagonal] = entries.data

        # Either each entry of the row has its own coefficient, or each index of the axis has one.
        affordable = after < 8 * lanes and band.nbytes * after <= _SMALL_TABLE_BYTES
        self.per_entry = after < lanes or affordable
        spread = np.repeat(band, after if self.per_entry else lanes, axis=0)
        spread = np.pad(spread, ((0, -len(spread) % lanes), (0, 0)))
        by_vector = spread.reshape(len(spread) // lanes, lanes, self.offsets.size)
        # Neighbours share their coefficients, so that those of a Toeplitz band stay in the cache.
        is_new = np.r_[True, (by_vector[1:] != by_vector[:-1]).any(axis=(1, 2))]
        self.coefficients = by_vector[is_new].swapaxes(1, 2).ravel()
        self.tables = (np.cumsum(is_new) - 1) * by_vector[0].size
        self.lanes = lanes

    def sweep(self, fibres: int, span: slice, shift_at: int, table_at: int) -> list[int]:
        """The loop counts and steps that apply rows `span` of the factor to `fibres` fibres."""
        count, diagonals = span.stop - span.start, self.offsets.size
        if self.per_entry:
            segments, length, advance = 1, count * self.after, 1
            table_at += span.start * self.after // self.lanes
        else:
            segments, length, advance = count, self.after, 0
            table_at += span.start
        steps = self.columns * self.after, self.rows * self.after
        fibres = math.ceil(fibres / self.repeats)
        return [fibres, *steps, segments, length, shift_at, diagonals, table_at, advance]


def plan_layout(formula: Formula, dtype: np.dtype) -> Layout | None:
    """The tables for `formula`, or None if it does not suit the fused loops."""
    lanes = VECTOR_BYTES // dtype.itemsize
    if dtype.kind == "c" or math.prod(formula.dims[1:]) < lanes or not formula.is_light:
        return None
    if has_planes := _has_planes(formula):
        order = 1, 0, *range(2, len(formula.dims))
        swapped = (tuple(each[n] for n in order) for each in (formula.dims, formula.factors))
        formula = Formula(formula.form, *swapped)  # type: ignore[arg-type]
    dims, dimsd, factors = formula.dims, formula.dimsd, formula.factors
    if any(factor and not factor.is_narrow for factor in factors[1:]):
        return None
    is_sum = formula.form is Form.SUM
    lead = factors[0] or identity(dims[0], dtype)
    tiles, tile_starts = _gather_tiles(lead.csr, dtype)
    if is_sum and factors[0] is None:
        tiles[...] = 0
    bands = {
        axis: _Band(factor, math.prod(dims[axis + 1 :]), axis > 1, dtype)
        for axis, factor in enumerate(factors)
        if axis > 0 and factor is not None
    }
    strips, sweeps = _cut_strips(formula, bands, dtype, has_planes)
    shifts = np.concatenate([[0], *(band.offsets * band.after for band in bands.values())])
    margin = _round_up(-int(shifts.min()), lanes)
    fibres, source_step, target_step, segments, length = np.moveaxis(sweeps, 2, 0)[:5]
    swept = (fibres - 1) * np.maximum(source_step, target_step) + segments * length
    reach = max(
        swept.max(initial=0),
        math.prod(dims[1:]) * has_planes,
        (strips[:, 2] - strips[:, 1]).max(),
        strips[:, 4].max(),
    )
    # An odd number of vectors keeps the rows of a block from sharing cache sets.
    pitch = _round_up(margin + int(reach + shifts.max()) + lanes, 2 * lanes) + lanes
    planes, planesd = (dims[1], dimsd[1]) if has_planes else (1, 1)
    row, rowd = math.prod(dims[1:]) // planes, math.prod(dimsd[1:]) // planesd
    if has_planes:
        strips[0] = 0, 0, row, 0, rowd
    tables, coefficients = np.zeros(0, np.intp), np.zeros(0, dtype)
    for band in bands.values():
        tables = np.r_[tables, band.tables + coefficients.size]
        coefficients = np.r_[coefficients, band.coefficients]
    return Layout(
        is_sum,
        formula.form is Form.STEIN,
        dimsd[0],
        formula.row_offset,
        row,
        rowd,
        planes,
        planesd,
        dims[0] * row,
        margin,
        pitch,
        tiles,
        tile_starts * row,
        strips,
        sweeps,
        shifts[1:].astype(np.intp),
        tables,
        aligned_copy(coefficients),
    )


def _has_planes(formula: Formula) -> bool:
    """Whether the first axis is too short to fill a block, as that of colours is."""
    dims, dimsd = formula.dims, formula.dimsd
    is_whole = formula.row_offset == 0 and (formula.form is Form.PRODUCT or dims == dimsd)
    is_short = max(dims[0], dimsd[0]) <= BLOCK_ROWS and len(dims) > 2 and dims[1] > BLOCK_ROWS
    return is_whole and is_short and _LONG_ROW <= math.prod(dims[2:]) <= _LONGEST_PLANE_ROW


def _gather_tiles(csr: Any, dtype: np.dtype) -> tuple[Array, Array]:
    """For each block of rows, its entries as a dense tile on the columns it uses, and those."""
    entries, count = csr.tocoo(), -(-csr.shape[0] // BLOCK_ROWS)
    block, row = np.divmod(entries.row.astype(np.intp), BLOCK_ROWS)
    used, which = np.unique(block * csr.shape[1] + entries.col, return_inverse=True)
    owner, column = np.divmod(used, csr.shape[1])
    place = np.arange(used.size) - np.searchsorted(owner, owner)
    columns = np.zeros((count, place.max(initial=0) + 1), np.intp)
    columns[owner, place] = column
    tiles = np.zeros((*columns.shape, BLOCK_ROWS), dtype)
    tiles[block, place[which], row] = entries.data
    return tiles, np.maximum.accumulate(columns, axis=1)


def _cut_strips(
    formula: Formula, bands: dict[int, _Band], dtype: np.dtype, is_one: bool
) -> tuple[Array, Array]:
    dims, dimsd = formula.dims, formula.dimsd
    unit, unitd = math.prod(dims[2:]), math.prod(dimsd[2:])
    offsets = bands[1].offsets if 1 in bands else np.zeros(1, int)
    below, above = int(offsets.min(initial=0)), int(offsets.max(initial=0))
    # Axis 0 is applied to the overlap of two strips twice, so a strip must outweigh it.
    width = max(_STRIP_BYTES // (unit * dtype.itemsize), 3 * (above - below), 1)
    width = dimsd[1] if is_one else math.ceil(dimsd[1] / max(1, dimsd[1] // width))
    if 1 in bands and bands[1].per_entry:
        lanes = bands[1].lanes
        width = _round_up(width, lanes // math.gcd(lanes, unit))

    strips, sweeps = [], []
    for span in chunks(dimsd[1], width):
        count = span.stop - span.start
        first, last = (min(max(i, 0), dims[1]) for i in (span.start + below, span.stop + above))
        strips.append(
            [first * unit, span.start * unit, last * unit, span.start * unitd, count * unitd]
        )
        shift_at = table_at = 0
        for axis, band in bands.items():
            if axis == 1:
                sweeps.append(band.sweep(1, span, shift_at, table_at))
            else:
                fibres = count * math.prod(dimsd[2:axis])
                sweeps.append(band.sweep(fibres, slice(0, band.rows), shift_at, table_at))
            shift_at += band.offsets.size
            table_at += band.tables.size
    return np.array(strips, np.intp), np.array(sweeps, np.intp).reshape(len(strips), len(bands), 9)


def _round_up(n: int, multiple: int) -> int:
    return n + -n % multiple


def aligned_zeros(size: int, dtype: np.dtype) -> Array:
    """Zeros that start on a cache line, so that whole vectors do not straddle two."""
    padded = np.zeros(size + VECTOR_BYTES // dtype.itemsize, dtype)
    skip = -padded.ctypes.data % VECTOR_BYTES // dtype.itemsize
    return padded[skip : skip + size]


def aligned_copy(values: Array) -> Array:
    copy = aligned_zeros(values.size, values.dtype)
    copy[:] = values
    return copy
