"""The compiled loops. `layout` explains their plan and builds their tables."""

import numba

from ..._typing import Array
from .cache import compiled
from .layout import BLOCK_ROWS, Layout
from .simd import fma, lanes, load, prefetch, splat, store, total, widen

_inner = numba.njit(nogil=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_inner
def _mix_rows(
    tile: Array, x: Array, source: int, step: int, size: int, work: Array, target: int, pitch: int
) -> None:
    """Axis 0: four scratch rows are `tile.T` times the rows of `x`."""
    width = lanes(x)
    if size < width:
        for row in range(BLOCK_ROWS):
            for j in range(size):
                entry = 0.0
                for k in range(tile.shape[0]):
                    entry += tile[k, row] * x[source + k * step + j]
                work[target + row * pitch + j] = entry
        return
    for start in range(0, size, width):
        j = min(start, size - width)  # x has no padding, so the last vector steps back
        for row in range(BLOCK_ROWS):  # what the next block will add to this one's input
            prefetch(x, source + (tile.shape[0] + row) * step + j)
        s0 = s1 = s2 = s3 = splat(x, 0)
        for k in range(tile.shape[0]):
            entries = load(x, source + k * step + j)
            s0 = fma(splat(x, tile[k, 0]), entries, s0)
            s1 = fma(splat(x, tile[k, 1]), entries, s1)
            s2 = fma(splat(x, tile[k, 2]), entries, s2)
            s3 = fma(splat(x, tile[k, 3]), entries, s3)
        store(work, target + j, s0)
        store(work, target + j + pitch, s1)
        store(work, target + j + 2 * pitch, s2)
        store(work, target + j + 3 * pitch, s3)


@_inner
def _copy(x: Array, source: int, size: int, work: Array, target: int) -> None:
    whole = size - size % lanes(x)
    for j in range(0, whole, lanes(x)):
        store(work, target + j, load(x, source + j))
    for j in range(whole, size):
        work[target + j] = x[source + j]


@_inner
def _sweep(plan: Layout, counts: Array, work: Array, source: int, target: int, soon: Array) -> None:
    """A further axis. In a sum, the buffer before the target is added.

    The sweep works in the cache, so memory is free to fetch the rows needed `soon`.
    """
    fibres, source_step, target_step, segments, length = counts[:5]
    shift_at, diagonals, table_at, advance = counts[5:]
    shifts, coefficients = plan.shifts[shift_at:], plan.coefficients
    width, pitch = lanes(work), plan.pitch
    for fibre in range(fibres):
        for segment in range(segments):
            read = source + fibre * source_step + segment * length
            write = target + fibre * target_step + segment * length
            table = table_at + segment * diagonals * width
            for j in range(0, length, width):
                for row in range(BLOCK_ROWS):
                    prefetch(soon, row * plan.output_row + write - target + j)
                s0 = s1 = s2 = s3 = splat(work, 0)
                if plan.is_sum:
                    s0 = load(work, write + j - 4 * pitch)
                    s1 = load(work, write + j - 3 * pitch)
                    s2 = load(work, write + j - 2 * pitch)
                    s3 = load(work, write + j - pitch)
                for d in range(diagonals):
                    weights = load(coefficients, table + d * width)
                    at = read + j + shifts[d]
                    s0 = fma(weights, load(work, at), s0)
                    s1 = fma(weights, load(work, at + pitch), s1)
                    s2 = fma(weights, load(work, at + 2 * pitch), s2)
                    s3 = fma(weights, load(work, at + 3 * pitch), s3)
                store(work, write + j, s0)
                store(work, write + j + pitch, s1)
                store(work, write + j + 2 * pitch, s2)
                store(work, write + j + 3 * pitch, s3)
                table += advance


@_inner
def _finish(
    is_stein: bool, part: Array, own: Array, a: float, y: Array, c: float, out: Array
) -> float:
    """``out = a part + c y``, with ``own - part`` for Stein. Returns the sum of squares."""
    zero, minus = splat(out, 0), splat(out, -1)
    scale, keep = splat(out, a), splat(out, c)
    squares = widen(zero)
    whole = out.size - out.size % lanes(out)
    for j in range(0, whole, lanes(out)):
        entries = load(part, j)
        if is_stein:
            entries = fma(minus, entries, load(own, j))
        entries = fma(scale, entries, zero)
        if c != 0:
            entries = fma(keep, load(y, j), entries)
        store(out, j, entries)
        squares = fma(widen(entries), widen(entries), squares)
    result = total(squares)
    for j in range(whole, out.size):
        entry = a * (own[j] - part[j] if is_stein else part[j])
        if c != 0:
            entry += c * y[j]
        out[j] = entry
        result += entry * entry
    return result


@compiled
def apply_blocks(
    plan: Layout,
    blocks: tuple[int, int],
    x: Array,
    a: float,
    y: Array,
    c: float,
    out: Array,
    work: Array,
    squares: Array,
) -> None:
    """``out = a op(x) + c y`` on a range of blocks, counted down one strip after another."""
    pitch, step = plan.pitch, plan.input_row
    buffer = BLOCK_ROWS * pitch
    for index in range(blocks[0], blocks[1]):
        strip, block = divmod(index, len(plan.tiles))
        halo, first, end, output, size = plan.strips[strip]
        row = block * BLOCK_ROWS
        rows = min(BLOCK_ROWS, plan.rows - row)
        own = (row + plan.row_offset) * step
        tile, tile_at = plan.tiles[block], plan.tile_starts[block] * step

        result = plan.margin + buffer
        if plan.is_sum:
            _mix_rows(tile, x, tile_at + first, step, size, work, result, pitch)
            for r in range(rows):
                at = plan.margin + r * pitch + halo - first
                _copy(x, own + r * step + halo, end - halo, work, at)
        else:
            _mix_rows(tile, x, tile_at + halo, step, end - halo, work, result + halo - first, pitch)
        for number, counts in enumerate(plan.sweeps[strip]):
            source, at = plan.margin if plan.is_sum else result, row * plan.output_row + output
            soon = y[at:] if number % 2 else out[at:]
            _sweep(plan, counts, work, source, result + buffer, soon)
            result += buffer

        squares[index] = 0.0
        for r in range(rows):
            at = (row + r) * plan.output_row + output
            part, beside = work[result + r * pitch :], x[own + r * step + first :]
            squares[index] += _finish(
                plan.is_stein, part, beside, a, y[at:], c, out[at : at + size]
            )


@compiled
def apply_stencil(
    weights: Array,
    shifts: Array,
    runs: Array,
    x: Array,
    a: float,
    y: Array,
    c: float,
    out: Array,
    work: Array,
    squares: Array,
) -> None:
    """``out = a sum(weight * shifted x) + c y`` on `runs` of (source, target, length)."""
    width = lanes(x)
    for index in range(len(runs)):
        source, target, length = runs[index]
        for j in range(0, length, 4 * width):  # x and work have room to overrun
            s0 = s1 = s2 = s3 = splat(x, 0)
            for k in range(weights.size):
                weight, at = splat(x, weights[k]), source + j + shifts[k]
                s0 = fma(weight, load(x, at), s0)
                s1 = fma(weight, load(x, at + width), s1)
                s2 = fma(weight, load(x, at + 2 * width), s2)
                s3 = fma(weight, load(x, at + 3 * width), s3)
            store(work, j, s0)
            store(work, j + width, s1)
            store(work, j + 2 * width, s2)
            store(work, j + 3 * width, s3)
        squares[index] = _finish(False, work, y, a, y[target:], c, out[target : target + length])
