"""The compiled twins of the NumPy functions in `blocked.patch_groups`, in single precision.

A patch and a search window are each a list of runs: flat offsets at which eight entries follow
one another. Two runs fill a vector, and two vectors hold one number for each patch of a group.
"""

import numpy as np

from ..._typing import Array
from ..blocked.patch_groups import GROUP, LEAST_RIDGE, RUN
from .cache import compiled, inner
from .layout import aligned_zeros
from .simd import (
    add_halves,
    broadcast,
    fma,
    interleave,
    load,
    load_halves,
    multiply,
    splat,
    store,
    store_halves,
    subtract,
    total,
)

_LANES = 2 * RUN
_ONE = np.float32(1)


def distances(
    guide: Array, references: Array, corners: Array, patch: Array, window: Array
) -> Array:
    out = np.empty((references.size, RUN * window.size), np.float32)
    _distances(guide, references, corners, patch, window, out.reshape(-1))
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
    _filter_groups(noisy, pilot, groups, patch, ridges, sums, votes, *scratch)


@compiled
def _distances(
    guide: Array, references: Array, corners: Array, patch: Array, window: Array, out: Array
) -> None:
    for g in range(references.size):
        for w in range(0, window.size, 4):
            left = right = splat(guide, 0)
            a, b, c, d = window[w], window[w + 1], window[w + 2], window[w + 3]
            for run in patch:
                for entry in range(RUN):
                    wanted = broadcast(guide, references[g] + run + entry)
                    at = corners[g] + run + entry
                    gap = subtract(load_halves(guide, at + a, at + b), wanted)
                    left = fma(gap, gap, left)
                    gap = subtract(load_halves(guide, at + c, at + d), wanted)
                    right = fma(gap, gap, right)
            store(out, (g * window.size + w) * RUN, left)
            store(out, (g * window.size + w) * RUN + _LANES, right)


@compiled
def _filter_groups(
    noisy: Array,
    pilot: Array,
    groups: Array,
    patch: Array,
    ridges: Array,
    sums: Array,
    votes: Array,
    rows: Array,
    product: Array,
    mixing: Array,
) -> None:
    size = RUN * patch.size
    for g in range(len(groups)):
        members = groups[g]
        _gather(pilot, members, patch, rows)
        _centre(rows, size)
        _transpose(rows, size, product)
        _multiply(rows, product, mixing, size, GROUP)
        _gram_to_mixing(mixing, ridges[g])
        _gather(noisy, members, patch, rows)
        _multiply(mixing, rows, product, GROUP, size)
        for k in range(GROUP):
            left, right = load(mixing, k * GROUP), load(mixing, k * GROUP + _LANES)
            vote = splat(votes, _ONE / total(fma(left, left, multiply(right, right))))
            for r in range(0, patch.size, 2):
                first, second = members[k] + patch[r], members[k] + patch[r + 1]
                add_halves(sums, first, second, multiply(vote, load(product, k * size + r * RUN)))
                add_halves(votes, first, second, vote)


@inner
def _gather(picture: Array, members: Array, patch: Array, rows: Array) -> None:
    for k in range(GROUP):
        for r in range(0, patch.size, 2):
            pair = load_halves(picture, members[k] + patch[r], members[k] + patch[r + 1])
            store(rows, (k * patch.size + r) * RUN, pair)


@inner
def _centre(rows: Array, size: int) -> None:
    share = splat(rows, 1 / GROUP)
    for j in range(0, size, _LANES):
        mean = splat(rows, 0)
        for k in range(GROUP):
            mean = fma(share, load(rows, k * size + j), mean)
        for k in range(GROUP):
            store(rows, k * size + j, subtract(load(rows, k * size + j), mean))


@inner
def _transpose(rows: Array, size: int, out: Array) -> None:
    """In squares of eight runs. Three perfect shuffles of a square's entries transpose it."""
    for k in range(0, GROUP, RUN):
        for j in range(0, size, RUN):
            at = k * size + j
            a = load_halves(rows, at, at + size)
            b = load_halves(rows, at + 2 * size, at + 3 * size)
            c = load_halves(rows, at + 4 * size, at + 5 * size)
            d = load_halves(rows, at + 6 * size, at + 7 * size)
            for _ in range(3):
                (a, b), (c, d) = interleave(a, c), interleave(b, d)
            at = j * GROUP + k
            store_halves(out, at, at + GROUP, a)
            store_halves(out, at + 2 * GROUP, at + 3 * GROUP, b)
            store_halves(out, at + 4 * GROUP, at + 5 * GROUP, c)
            store_halves(out, at + 6 * GROUP, at + 7 * GROUP, d)


@inner
def _multiply(left: Array, right: Array, out: Array, depth: int, columns: int) -> None:
    """A product of row-major matrices with `GROUP` rows, four of them at a time."""
    for i in range(0, GROUP, 4):
        for j in range(0, columns, _LANES):
            a = b = c = d = splat(out, 0)
            for k in range(depth):
                row, at = load(right, k * columns + j), i * depth + k
                a = fma(broadcast(left, at), row, a)
                b = fma(broadcast(left, at + depth), row, b)
                c = fma(broadcast(left, at + 2 * depth), row, c)
                d = fma(broadcast(left, at + 3 * depth), row, d)
            store(out, i * columns + j, a)
            store(out, (i + 1) * columns + j, b)
            store(out, (i + 2) * columns + j, c)
            store(out, (i + 3) * columns + j, d)


@inner
def _gram_to_mixing(matrix: Array, ridge: float) -> None:
    """From G to ``I - inv(I + G / ridge) + 1 / GROUP``, by Gauss-Jordan elimination in place.

    Elimination by blocks would be faster, but squares the condition number in its errors.
    """
    trace = np.float32(0)
    for k in range(GROUP):
        trace += matrix[k * GROUP + k]
    scale = splat(matrix, 1 / max(ridge, LEAST_RIDGE * float(trace)))
    for at in range(0, GROUP * GROUP, _LANES):
        store(matrix, at, multiply(scale, load(matrix, at)))
    for k in range(GROUP):
        matrix[k * GROUP + k] += _ONE
    for p in range(GROUP):
        reciprocal = _ONE / matrix[p * GROUP + p]
        factor = splat(matrix, -reciprocal)
        left = multiply(factor, load(matrix, p * GROUP))
        right = multiply(factor, load(matrix, p * GROUP + _LANES))
        for i in range(GROUP):
            at, entry = i * GROUP, matrix[i * GROUP + p]
            factor = splat(matrix, entry)
            store(matrix, at, fma(factor, left, load(matrix, at)))
            store(matrix, at + _LANES, fma(factor, right, load(matrix, at + _LANES)))
            matrix[at + p] = -reciprocal * entry
        store(matrix, p * GROUP, subtract(splat(matrix, 0), left))
        store(matrix, p * GROUP + _LANES, subtract(splat(matrix, 0), right))
        matrix[p * GROUP + p] = reciprocal
    for at in range(0, GROUP * GROUP, _LANES):
        store(matrix, at, subtract(splat(matrix, 1 / GROUP), load(matrix, at)))
    for k in range(GROUP):
        matrix[k * GROUP + k] += _ONE
