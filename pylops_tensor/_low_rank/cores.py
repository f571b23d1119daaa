"""Arithmetic on the cores of a tensor train (Oseledets, 2011).

Each core has the shape (left rank, size, right rank). Norms come from orthogonal transformations,
so that a difference of two trains loses no more than it would entry by entry.
"""

import itertools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg

from .._kernels import vectors
from .._typing import Array

Cores: TypeAlias = Sequence[Array]

_PANEL = 32  # columns
_LONG = 2  # times the other side, from which an SVD starts with a QR factorisation


def ranks(cores: Cores) -> tuple[int, ...]:
    return (1, *(core.shape[2] for core in cores))


def reversed_train(cores: Cores) -> list[Array]:
    return [core.transpose(2, 1, 0) for core in reversed(cores)]


def scaled(cores: Cores, logarithm: float, phase: complex = 1) -> list[Array]:
    """Times ``phase * exp(logarithm)``. The cores share the factor, so that none overflows."""
    share = math.exp(logarithm / len(cores))
    return [phase * share * cores[0], *(share * core for core in cores[1:])]


def summed(trains: Sequence[Cores]) -> list[Array]:
    """The ranks add."""
    if len(trains[0]) == 1:
        return [np.sum([train[0] for train in trains], axis=0)]
    firsts, *middles, lasts = zip(*trains, strict=True)
    return [np.concatenate(firsts, axis=2), *map(_diagonal, middles), np.concatenate(lasts)]


def _diagonal(blocks: Cores) -> Array:
    rows, columns = (np.cumsum([0, *(block.shape[a] for block in blocks)]) for a in (0, 2))
    core = np.zeros((rows[-1], blocks[0].shape[1], columns[-1]), np.result_type(*blocks))
    for i, block in enumerate(blocks):
        core[rows[i] : rows[i + 1], :, columns[i] : columns[i + 1]] = block
    return core


def from_left(matrix: Array, core: Array) -> Array:
    return (matrix @ core.reshape(len(core), -1)).reshape(len(matrix), *core.shape[1:])


def inner(one: Cores, other: Cores) -> complex:
    """With `one` conjugated."""
    overlap = np.ones((1, 1))
    for a, b in zip(one, other, strict=True):
        overlap = a.reshape(-1, a.shape[2]).conj().T @ from_left(overlap, b).reshape(-1, b.shape[2])
    return overlap.item()


def log_norm(cores: Cores) -> float:
    """-inf for zero."""
    return _sweep(cores, keeps_bases=False)[1]


def orthogonalised(cores: Cores) -> tuple[list[Array], float]:
    """The train over its norm, with orthonormal columns in each core; and that norm's logarithm."""
    return _sweep(cores, keeps_bases=True)


def _sweep(cores: Cores, keeps_bases: bool) -> tuple[list[Array], float]:
    bases = []
    triangle = np.ones((1, 1), np.float32)
    logarithm = 0.0
    for core in cores:
        core = from_left(triangle, core)
        matrix = core.reshape(-1, core.shape[2])
        if keeps_bases:
            basis, triangle = qr(matrix)
            bases.append(basis.reshape(*core.shape[:2], -1))
        else:
            triangle = triangle_of(matrix)
        size = vectors.norm(triangle.ravel())
        triangle = triangle / (size or 1)
        logarithm = logarithm + (math.log(size) if size else -math.inf)
    if keeps_bases:
        bases[-1] = bases[-1] * triangle.item()  # a sign
    return bases, logarithm


def triangle_of(matrix: Array) -> Array:
    """That of its QR factorisation."""
    return np.triu(_reflectors(matrix)[0][: matrix.shape[1]])


def qr(matrix: Array) -> tuple[Array, Array]:
    """The thin factors."""
    (packed, blocks) = _reflectors(matrix)
    width = min(matrix.shape)
    multiply = scipy.linalg.get_lapack_funcs("gemqrt", [packed])
    unit = np.eye(len(matrix), width, dtype=packed.dtype, order="F")
    return multiply(packed[:, :width], blocks, unit, overwrite_c=True)[0], np.triu(packed[:width])


def _reflectors(matrix: Array) -> tuple[Array, Array]:
    """On a tall matrix, LAPACK's recursive routine is three times as fast as its usual one."""
    factorise = scipy.linalg.get_lapack_funcs("geqrt", [matrix])
    return factorise(min(_PANEL, *matrix.shape), matrix)[:2]


def rounded(cores: Cores, rtol: float, max_rank: float = math.inf) -> list[Array]:
    """With ranks as low as an error of `rtol` in the Frobenius norm allows."""
    bases, logarithm = orthogonalised(cores)
    if logarithm == -math.inf:
        return [np.zeros((1, core.shape[1], 1), core.dtype) for core in cores]
    return scaled(truncated(bases, rtol, max_rank), logarithm)


def truncated(bases: Cores, rtol: float, max_rank: float = math.inf) -> list[Array]:
    """For the result of `orthogonalised`."""
    cores = list(bases)
    tolerance = rtol / math.sqrt(max(len(bases) - 1, 1))
    for k in range(len(cores) - 1, 0, -1):
        left, values, right = svd(cores[k].reshape(len(cores[k]), -1))
        rank = rank_within(values, tolerance, max_rank)
        cores[k] = right[:rank].reshape(rank, *cores[k].shape[1:])
        cores[k - 1] = _from_right(cores[k - 1], left[:, :rank] * values[:rank])
    return cores


def _from_right(core: Array, matrix: Array) -> Array:
    return (core.reshape(-1, core.shape[2]) @ matrix).reshape(*core.shape[:2], -1)


def of_dense(x: Array, rtol: float, max_rank: float = math.inf) -> list[Array]:
    """By one SVD after another."""
    size = vectors.norm(x.ravel())
    cores, rest = [], x.reshape(1, -1) / (size or 1)
    for n in x.shape[:-1]:
        left, values, right = svd(rest.reshape(len(rest) * n, -1))
        rank = rank_within(values, rtol / math.sqrt(x.ndim - 1), max_rank)
        cores.append(left[:, :rank].reshape(-1, n, rank))
        rest = values[:rank, None] * right[:rank]
    return [*cores, size * rest[:, :, None]]


def dense(cores: Cores) -> Array:
    """From both ends, so that nothing on the way is much larger than the result."""
    shape = [core.shape[1] for core in cores]
    logs = [0, *itertools.accumulate(map(math.log, shape))]
    middle = min(range(len(logs)), key=lambda k: abs(2 * logs[k] - logs[-1]))
    halves: list[Array] = []
    for half in cores[:middle], reversed_train(cores[middle:]):
        rows = np.ones((1, 1), cores[0].dtype)
        for core in half:
            grown = from_left(rows, core)
            rows = (grown.swapaxes(0, 1) if halves else grown).reshape(-1, core.shape[2])
        halves.append(rows)
    return (halves[0] @ halves[1].T).reshape(shape)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin one."""
    if matrix.shape[1] > _LONG * len(matrix):
        right, values, left = svd(matrix.T)
        return left.T, values, right.T
    if len(matrix) > _LONG * matrix.shape[1]:
        basis, triangle = qr(matrix)
        left, values, right = svd(triangle)
        return basis @ left, values, right
    try:
        return scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def rank_within(values: Array, tolerance: float, max_rank: float) -> int:
    """The fewest of these singular values that leave out no more than the `tolerance`."""
    tails = np.hypot.accumulate(values[::-1])
    return int(np.clip(np.count_nonzero(tails > tolerance), 1, max_rank))
