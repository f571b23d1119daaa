"""The compiled twins of the NumPy functions in `blocked.patch_groups`, in single precision.

A patch and a search window are each a list of runs: flat offsets at which eight entries follow
one another. Two runs fill a vector, and two vectors hold one number for each patch of a group.
"""

import numpy as np

from ..._typing import Array
from ..blocked.patch_groups import GROUP, LEAST_RIDGE, RUN
from .compiler import Loop
from .layout import aligned_zeros
from .tracing import Number, Operand, Tensor, loop, shuffled, total, vector, vectors, where, zeros

_LANES = 2 * RUN
_HALVES = 0, _LANES  # of a group
_AT_ONCE = 4  # runs of a window, or rows of a product


def distances(
    guide: Array, references: Array, corners: Array, patch: Array, window: Array
) -> Array:
    out = np.empty((references.size, RUN * window.size), np.float32)
    _distances.on(guide, references, corners, patch, window, out)(slice(0, len(out)))
    return out


def filter_groups(
    noisy: Array,
    pilot: Array,
    groups: Array,
    patch: Array,
    ridges: Array,
    sums: Array,
    votes: Array,
) -> None:
    scratch = aligned_zeros(3 * GROUP * max(RUN * patch.size, GROUP), noisy.dtype).reshape(3, -1)
    _filter_groups.on(noisy, pilot, groups, patch, ridges, sums, votes, scratch)(
        slice(0, len(groups))
    )


@Loop
def _distances(
    guide: Tensor,
    references: Tensor,
    corners: Tensor,
    patch: Tensor,
    window: Tensor,
    out: Tensor,
    g: Number,
) -> None:
    for w in loop(0, window.shape[0], _AT_ONCE):
        a, b, c, d = window[w:].unpack(_AT_ONCE)
        squares = zeros(), zeros()
        for r in loop(patch.shape[0]):
            for entry in range(RUN):
                wanted = guide[references[g] + patch[r] + entry]
                at = corners[g] + patch[r] + entry
                for each, (first, second) in zip(squares, ((a, b), (c, d)), strict=True):
                    gap = _pair(guide, at + first, at + second) - wanted
                    each += gap * gap
        for half, each in zip(_HALVES, squares, strict=True):
            out[g][vector(w * RUN + half)] = each


@Loop
def _filter_groups(
    noisy: Tensor,
    pilot: Tensor,
    groups: Tensor,
    patch: Tensor,
    ridges: Tensor,
    sums: Tensor,
    votes: Tensor,
    work: Tensor,
    g: Number,
) -> None:
    size, (rows, product, mixing) = RUN * patch.shape[0], work.unpack(3)
    members = groups[g]
    _gather(pilot, members, patch, rows)
    _centre(rows, size)
    _transpose(rows, size, product)
    _multiply(rows, product, mixing, size, GROUP)
    _gram_to_mixing(mixing, ridges[g])
    _gather(noisy, members, patch, rows)
    _multiply(mixing, rows, product, GROUP, size)
    for k in loop(GROUP):
        left, right = (mixing[vector(k * GROUP + half)] for half in _HALVES)
        vote = 1 / total(left * left + right * right)
        for r in loop(patch.shape[0]):
            run = vector(members[k] + patch[r], RUN)
            sums[run] += vote * product[vector(k * size + r * RUN, RUN)]
            votes[run] += vote


def _pair(array: Tensor, first: Number, second: Number) -> Number:
    """A vector of two runs."""
    return shuffled(array[vector(first, RUN)], array[vector(second, RUN)], range(_LANES))


def _gather(picture: Tensor, members: Tensor, patch: Tensor, rows: Tensor) -> None:
    for k in loop(GROUP):
        member, runs = members[k], patch.shape[0]
        for r in loop(0, runs, 2):
            rows[vector((k * runs + r) * RUN)] = _pair(
                picture, member + patch[r], member + patch[r + 1]
            )


def _centre(rows: Tensor, size: Number) -> None:
    for j in vectors(size):
        mean = zeros()
        for k in loop(GROUP):
            mean += rows[k * size + j] * (1 / GROUP)
        for k in loop(GROUP):
            rows[k * size + j] -= mean


def _transpose(rows: Tensor, size: Number, out: Tensor) -> None:
    """In squares of eight runs. Three perfect shuffles of a square's entries transpose it."""
    order = [lane + offset for lane in range(_LANES) for offset in (0, _LANES)]
    for k in loop(0, GROUP, RUN):
        for j in loop(0, size, RUN):
            at = k * size + j
            square = [_pair(rows, at + n * size, at + (n + 1) * size) for n in range(0, RUN, 2)]
            for _ in range(3):
                pairs = square[::2], square[1::2]
                square = [shuffled(a, b, order[h : h + _LANES]) for a, b in pairs for h in _HALVES]
            for n in range(RUN):
                pair, first = square[n // 2], n % 2 * RUN
                out[vector((j + n) * GROUP + k, RUN)] = shuffled(
                    pair, pair, range(first, first + RUN)
                )


def _multiply(left: Tensor, right: Tensor, out: Tensor, depth: Operand, columns: Operand) -> None:
    """A product of row-major matrices with `GROUP` rows."""
    for i in loop(0, GROUP, _AT_ONCE):
        for j in vectors(columns):
            sums = [zeros() for _ in range(_AT_ONCE)]
            for k in loop(depth):
                row = right[k * columns + j]
                for n in range(_AT_ONCE):
                    sums[n] += left[(i + n) * depth + k] * row
            for n, each in enumerate(sums):
                out[(i + n) * columns + j] = each


def _gram_to_mixing(matrix: Tensor, ridge: Number) -> None:
    """From G to ``I - inv(I + G / ridge) + 1 / GROUP``, by Gauss-Jordan elimination in place.

    Elimination by blocks would be faster, but squares the condition number in its errors.
    """
    least = zeros(1)
    for k in loop(GROUP):
        least += LEAST_RIDGE * matrix[k * GROUP + k]
    scale = 1 / where(ridge < least, least, ridge)
    for j in vectors(GROUP * GROUP):
        matrix[j] *= scale
    _add_identity(matrix)
    for p in loop(GROUP):
        reciprocal = 1 / matrix[p * GROUP + p]
        pivot_row = {half: reciprocal * matrix[vector(p * GROUP + half)] for half in _HALVES}
        for i in loop(GROUP):
            entry = matrix[i * GROUP + p]
            for half, values in pivot_row.items():
                matrix[vector(i * GROUP + half)] -= entry * values
            matrix[i * GROUP + p] = -1 * reciprocal * entry
        for half, values in pivot_row.items():
            matrix[vector(p * GROUP + half)] = values
        matrix[p * GROUP + p] = reciprocal
    for j in vectors(GROUP * GROUP):
        matrix[j] = 1 / GROUP - matrix[j]
    _add_identity(matrix)


def _add_identity(matrix: Tensor) -> None:
    for k in loop(GROUP):
        matrix[k * GROUP + k] += 1
