"""The compiled loops. `layout` explains their plan and builds their tables."""

from ..._typing import Array
from .cache import compiled, inner
from .layout import BLOCK_ROWS, Layout
from .simd import broadcast, fma, lanes, load, prefetch, splat, store, total, widen


@inner
def _mix_rows(
    plan: Layout, block: int, x: Array, source: int, size: int, work: Array, target: int
) -> None:
    """Axis 0: four scratch rows are the block's tile times some rows of `x`."""
    width, pitch, step = lanes(x), plan.pitch, plan.input_row
    tile, starts = plan.tiles[block], plan.tile_starts[block]
    if size < width:
        for row in range(BLOCK_ROWS):
            for j in range(size):
                entry = 0.0
                for k in range(tile.shape[0]):
                    entry += tile[k, row] * x[source + starts[k] + j]
                work[target + row * pitch + j] = entry
        return
    for start in range(0, size, width):
        j = min(start, size - width)  # x has no padding, so the last vector steps back
        for row in range(BLOCK_ROWS):  # what the next block will add to this one's input
            prefetch(x, source + starts[-1] + (1 + row) * step + j)
        s0 = s1 = s2 = s3 = splat(x, 0)
        for k in range(tile.shape[0]):
            entries = load(x, source + starts[k] + j)
            s0 = fma(splat(x, tile[k, 0]), entries, s0)
            s1 = fma(splat(x, tile[k, 1]), entries, s1)
            s2 = fma(splat(x, tile[k, 2]), entries, s2)
            s3 = fma(splat(x, tile[k, 3]), entries, s3)
        store(work, target + j, s0)
        store(work, target + j + pitch, s1)
        store(work, target + j + 2 * pitch, s2)
        store(work, target + j + 3 * pitch, s3)


@inner
def _copy(x: Array, source: int, size: int, work: Array, target: int) -> None:
    whole = size - size % lanes(x)
    for j in range(0, whole, lanes(x)):
        store(work, target + j, load(x, source + j))
    for j in range(whole, size):
        work[target + j] = x[source + j]


@inner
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


@inner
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

        result = plan.margin + buffer
        for plane in range(plan.input_planes):
            start, at = plane * plan.input_plane, plane * step + halo - first
            if plan.is_sum:
                _mix_rows(plan, block, x, start + first, size, work, result + plane * step)
                for r in range(rows):
                    source = start + own + r * step + halo
                    _copy(x, source, end - halo, work, plan.margin + r * pitch + at)
            else:
                _mix_rows(plan, block, x, start + halo, end - halo, work, result + at)
        for number, counts in enumerate(plan.sweeps[strip]):
            source, at = plan.margin if plan.is_sum else result, row * plan.output_row + output
            soon = y[at:] if number % 2 else out[at:]
            _sweep(plan, counts, work, source, result + buffer, soon)
            result += buffer

        squares[index] = 0.0
        for plane in range(plan.output_planes):
            for r in range(rows):
                at = (plane * plan.rows + row + r) * plan.output_row + output
                part = work[result + r * pitch + plane * plan.output_row :]
                beside = x[plane * plan.input_plane + own + r * step + first :]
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


@compiled
def multiply_panels(
    tasks: Array,
    left: Array,
    right: Array,
    depth: int,
    step: int,
    a: float,
    y: Array,
    c: float,
    out: Array,
    work: Array,
    squares: Array,
) -> None:
    """``out = a left right + c y`` for each task: the three offsets, rows, and columns.

    Rows of `left` hold `depth` entries, and the others lie `step` apart. A panel of `right`, one
    vector wide, is packed into `work` and meets six rows at a time, which fills AVX2's registers.
    """
    width, zero = lanes(out), splat(out, 0)
    tile = depth * width
    for index in range(len(tasks)):
        left_at, right_at, out_at, rows, columns = tasks[index]
        wide, narrow = widen(zero), 0.0
        for j in range(0, columns, width):
            count = min(width, columns - j)
            for k in range(depth):
                _copy(right, right_at + k * step + j, count, work, k * width)
            for i in range(0, rows, 6):
                r0, last = left_at + i * depth, left_at + (rows - 1) * depth
                r1, r2, r3 = (
                    min(r0 + depth, last),
                    min(r0 + 2 * depth, last),
                    min(r0 + 3 * depth, last),
                )
                r4, r5 = min(r0 + 4 * depth, last), min(r0 + 5 * depth, last)
                for row in range(6):
                    prefetch(y, out_at + (i + row) * step + j + width - 1)
                    prefetch(out, out_at + (i + row) * step + j + width - 1)
                    prefetch(right, right_at + (i + row) * step + j + 2 * width - 1)
                s0 = s1 = s2 = s3 = s4 = s5 = zero
                for k in range(depth):
                    entries = load(work, k * width)
                    s0 = fma(broadcast(left, r0 + k), entries, s0)
                    s1 = fma(broadcast(left, r1 + k), entries, s1)
                    s2 = fma(broadcast(left, r2 + k), entries, s2)
                    s3 = fma(broadcast(left, r3 + k), entries, s3)
                    s4 = fma(broadcast(left, r4 + k), entries, s4)
                    s5 = fma(broadcast(left, r5 + k), entries, s5)
                for row, sums in enumerate((s0, s1, s2, s3, s4, s5)):
                    store(work, tile + row * width, fma(splat(out, a), sums, zero))
                for row in range(min(6, rows - i)):
                    at, own = out_at + (i + row) * step + j, tile + row * width
                    if count == width:
                        entries = load(work, own)
                        if c != 0:
                            entries = fma(splat(out, c), load(y, at), entries)
                        store(out, at, entries)
                        wide = fma(widen(entries), widen(entries), wide)
                    else:
                        for n in range(count):
                            entry = work[own + n] + (c * y[at + n] if c != 0 else 0.0)
                            out[at + n] = entry
                            narrow += entry * entry
        squares[index] = total(wide) + narrow


@compiled
def relax_field(
    field: Array, share: Array, x: Array, squares: Array, step: int, rate: float
) -> None:
    """One axis of `Differences.relax`. In each row, neighbours lie `step` apart."""
    for row in range(len(x)):
        t, s, here, ahead, total = field[row], share[row], x[row], x[row, step:], squares[row]
        for j in range(ahead.size):
            entry = t[j] + rate * (ahead[j] - here[j] - t[j] + s[j] * t[j])
            t[j] = entry
            total[j] += entry * entry


@compiled
def add_divergence(
    field: Array, share: Array, x: Array, out: Array, step: int, a: float, b: float, c: float
) -> None:
    """One axis of `Differences.add_adjoint`. Two loops, so that each can be vectorised."""
    for row in range(len(x)):
        t, s, here, ahead = field[row], share[row], x[row], x[row, step:]
        for target, sign in ((out[row], -1), (out[row, step:], 1)):
            for j in range(ahead.size):
                flux = (a + b * s[j]) * t[j] + c * (ahead[j] - here[j])
                target[j] += flux if sign > 0 else -flux
