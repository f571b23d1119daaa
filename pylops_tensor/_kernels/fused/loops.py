"""The compiled products, in the language of `tracing`. `layout` builds their tables."""

from typing import Any

from .compiler import Loop
from .layout import BLOCK_ROWS, PANEL_ROWS, Update
from .tracing import (
    Number,
    SumOfSquares,
    Tensor,
    entries,
    lanes,
    loop,
    minimum,
    vector,
    where,
    zeros,
)


def _finish(update: Update, at: Number, result: Number, squares: SumOfSquares) -> None:
    result = update.a * result + update.c * where(update.c.is_zero(), 0, update.y[at])
    update.out[at] = result
    squares.add(result)


def _copy(source: Tensor, size: Number, target: Tensor) -> None:
    for j in entries(size, may_overlap=True):
        target[j] = source[j]


def _mix(tile: Tensor, starts: Tensor, x: Tensor, j: Number) -> list[Any]:
    """For each row of a block, the sum of its weights times x at the `starts`."""
    sums = [zeros(j.span) for _ in range(BLOCK_ROWS)]
    for k in loop(starts.shape[0]):
        values = x[starts[k] + j]
        for row in range(BLOCK_ROWS):
            sums[row] += tile[k][row] * values
    return sums


def _mix_rows(plan: Any, block: Number, x: Tensor, size: Number, target: Tensor) -> None:
    """Axis 0: four scratch rows are the block's tile times some rows of `x`."""
    starts = plan.tile_starts[block]
    tile, last = plan.tiles[block], starts[starts.shape[0] - 1]
    for j in entries(size, may_overlap=True):
        for row in range(BLOCK_ROWS):  # what the next block will add to this one's input
            x.prefetch(last + (1 + row) * plan.input_row + j)
        for row, result in enumerate(_mix(tile, starts, x, j)):
            target[row * plan.pitch + j] = result


def _sweep(plan: Any, counts: Tensor, source: Tensor, target: Tensor, soon: list[Tensor]) -> None:
    """A further axis. In a sum, the buffer before the target is added.

    The sweep works in the cache, so memory is free to fetch the rows needed `soon`.
    """
    fibres, source_step, target_step, segments, length, *rest = counts.unpack(9)
    shift_at, diagonals, table_at, advance = rest
    shifts, pitch = plan.shifts[shift_at:], plan.pitch
    for fibre in loop(fibres):
        for segment in loop(segments):
            read = fibre * source_step + segment * length
            write = fibre * target_step + segment * length
            for step in loop((length + lanes() - 1) // lanes()):
                j = vector(step * lanes())
                table = plan.coefficients[plan.tables[table_at + segment + step * advance] :]
                sums = [zeros() for _ in range(BLOCK_ROWS)]
                for row in range(BLOCK_ROWS):
                    for array in soon:
                        array.prefetch(row * plan.output_row + write + j)
                    if plan.is_sum:
                        sums[row].set(target[write + j + (row - BLOCK_ROWS) * pitch])
                for d in loop(diagonals):
                    weights, at = table[vector(d * lanes())], read + j + shifts[d]
                    for row in range(BLOCK_ROWS):
                        sums[row] += weights * source[at + row * pitch]
                for row in range(BLOCK_ROWS):
                    target[write + j + row * pitch] = sums[row]


@Loop
def apply_blocks(
    plan: Any, x: Tensor, update: Update, sums: Tensor, work: Tensor, index: Number
) -> None:
    """The `update` on one block. They are counted down one strip after another."""
    pitch = plan.pitch
    step = plan.input_row
    blocks = plan.tiles.shape[0]
    sweeps = plan.sweeps.shape[1]
    buffer, work = BLOCK_ROWS * pitch, work[plan.margin :]
    strip, block = index // blocks, index % blocks
    halo, first, end, output, size = plan.strips[strip].unpack(5)
    row = block * BLOCK_ROWS
    rows = minimum(plan.rows - row, BLOCK_ROWS)
    own = (row + plan.row_offset) * step

    for plane in loop(plan.input_planes):
        start, at = plane * plan.input_plane, plane * step + halo - first
        if plan.is_sum:
            _mix_rows(plan, block, x[start + first :], size, work[buffer + plane * step :])
            for r in loop(rows):
                _copy(x[start + own + r * step + halo :], end - halo, work[r * pitch + at :])
        else:
            _mix_rows(plan, block, x[start + halo :], end - halo, work[buffer + at :])
    for number in loop(sweeps):
        source = work if plan.is_sum else work[(number + 1) * buffer :]
        soon = [each[row * plan.output_row + output :] for each in (update.y, update.out)]
        _sweep(plan, plan.sweeps[strip][number], source, work[(number + 2) * buffer :], soon)

    squares = SumOfSquares()
    for plane in loop(plan.output_planes):
        for r in loop(rows):
            at = (plane * plan.rows + row + r) * plan.output_row + output
            part = work[(sweeps + 1) * buffer + r * pitch + plane * plan.output_row :]
            beside = x[plane * plan.input_plane + own + r * step + first :]
            for j in entries(size):
                _finish(update, at + j, beside[j] - part[j] if plan.is_stein else part[j], squares)
    sums[index] = squares.result()


@Loop
def apply_stencil(
    weights: Tensor,
    shifts: Tensor,
    runs: Tensor,
    x: Tensor,
    update: Update,
    sums: Tensor,
    work: Tensor,
    index: Number,
) -> None:
    """The `update` by ``sum(weight * shifted x)``, on one of the `runs`."""
    source, target, length = runs[index].unpack(3)
    for j in loop(0, length, BLOCK_ROWS * lanes()):  # x and work have room to overrun
        results = [zeros() for _ in range(BLOCK_ROWS)]
        for k in loop(weights.shape[0]):
            weight, at = weights[k], source + j + shifts[k]
            for n in range(BLOCK_ROWS):
                results[n] += weight * x[vector(at + n * lanes())]
        for n, result in enumerate(results):
            work[vector(j + n * lanes())] = result
    squares = SumOfSquares()
    for j in entries(length):
        _finish(update, target + j, work[j], squares)
    sums[index] = squares.result()


@Loop
def multiply_panels(
    tasks: Tensor,
    depth: Number,
    step: Number,
    left: Tensor,
    right: Tensor,
    update: Update,
    sums: Tensor,
    work: Tensor,
    index: Number,
) -> None:
    """The `update` by ``left right`` for one task: the three offsets, rows, and columns.

    Rows of `left` hold `depth` entries, and the others lie `step` apart. A panel of `right`, one
    vector wide, is packed into `work` and meets `PANEL_ROWS` rows at a time.
    """
    width = lanes()
    tile = work[depth * width :]
    left_at, right_at, out_at, rows, columns = tasks[index].unpack(5)
    squares = SumOfSquares()
    for j in loop(0, columns, width):
        count = minimum(columns - j, width)
        for k in loop(depth):
            _copy(right[right_at + k * step + j :], count, work[k * width :])
        for i in loop(0, rows, PANEL_ROWS):
            lines = [left[left_at + minimum(i + n, rows - 1) * depth :] for n in range(PANEL_ROWS)]
            for row in range(PANEL_ROWS):
                update.y.prefetch(out_at + (i + row) * step + j + width - 1)
                update.out.prefetch(out_at + (i + row) * step + j + width - 1)
                right.prefetch(right_at + (i + row) * step + j + 2 * width - 1)
            results = [zeros() for _ in lines]
            for k in loop(depth):
                values = work[vector(k * width)]
                for result, line in zip(results, lines, strict=True):
                    result += line[k] * values
            for row, result in enumerate(results):
                tile[vector(row * width)] = result
            for r in loop(minimum(rows - i, PANEL_ROWS)):
                for n in entries(count):
                    _finish(update, out_at + (i + r) * step + j + n, tile[r * width + n], squares)
    sums[index] = squares.result()
