"""What random vectors tell of an operator that a solve has left open."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from .._boundary.weights import with_rows_scaled
from .._kernels import vectors
from .._krylov.basis import Basis
from .._krylov.golub_kahan import GolubKahan, Start
from .._krylov.maps import LinearMap, NonFiniteError
from .._parameter.curves import Bidiagonal
from .._parameter.discrepancy import match_residual


def typical_gain(parts: Sequence[LinearMap]) -> float:
    """That of the stacked `parts` for a random vector: about the root mean square of their values."""
    probe = parts[0].domain.empty()
    vectors.divide(probe, parts[0].domain.fill_with_noise(0, probe), probe)
    return math.hypot(*(part.forward(probe, part.range.empty()) for part in parts))


def smallest_singular_value(op: LinearMap, too_small: float, maxiter: int) -> float:
    """An estimate of it, or 0 if it may be below `too_small`.

    A random vector has a part along every singular vector. So if Golub-Kahan can fit it on the
    operator's shorter side, the bidiagonal matrix has seen them all.
    """
    wide = op.H if op.range.real_dimension > op.domain.real_dimension else op
    process = GolubKahan(wide, functools.partial(wide.range.fill_with_noise, 0))
    smallest = math.inf
    while smallest > too_small and process.steps < maxiter and not process.exhausted:
        for _ in range(1 + process.steps // 8):
            process.step()
        if process.steps:
            scale = process.norm_estimate
            smallest = scale * Bidiagonal(process.entries() / scale).extreme_singular_values()[0]
        # One part in a hundred is so much smaller than the average.
        if process.residual <= 0.01 / math.sqrt(wide.range.size):
            return smallest
    return 0.0


def inverse_keeps_direction(op: LinearMap, b: Start, cosine: float, maxiter: int) -> bool:
    """Whether ``op z = b`` is quickly solved by a z that is parallel to b, to within `cosine`.

    It runs conjugate residuals on the square `op` itself, which takes the square root of the
    steps of Golub-Kahan, and gives up once z has turned away or grown beyond reason.
    """
    space = op.range
    r, p, z, image, q = (space.zeros() for _ in range(5))  # q is op p, with norm 1
    vectors.divide(r, b(r), r)
    unit = 0.0
    for step in range(1, maxiter + 1):
        unit = unit or op.forward(r, image) or 1.0
        op.forward(r, image, 1 / unit)
        overlap = space.dot(q, image)
        size = space.norm(q, vectors.combine(1, image, -overlap, q, q))
        if size <= op.eps:
            return False
        vectors.combine(1 / size, r, -overlap / size, p, p)
        vectors.divide(q, size, q)
        length = space.dot(q, r)
        vectors.add_multiple(length, p, z)
        is_solved = space.norm(r, vectors.combine(-length, q, 1, r, r)) <= 0.1
        if is_solved or step % 4 == 0:
            vectors.divide(image, b(image), image)
            size = space.norm(z)
            if abs(space.dot(image, z)) < cosine * size or size > 1e3:
                return False
            if is_solved:
                return True
    return False


def shorter_fit(op: LinearMap, b: Start, residual: float, length: float, maxiter: int) -> bool:
    """Whether Golub-Kahan fits b to this relative `residual` by a vector shorter than `length`.

    Its iterates only grow, so for a long enough answer this ends after a few steps. Each stores
    a vector.
    """
    process = GolubKahan(op, b, v_basis=Basis(op.domain, maxiter), reorth=True)
    while process.steps < maxiter and not process.exhausted:
        process.step()
        scale = process.norm_estimate or 1.0
        curve = Bidiagonal(process.entries() / scale)
        y = curve.solution(match_residual(curve, residual))[0]
        if vectors.norm(y) * (process.start_norm / scale) > length:
            return False
        if process.residual <= residual:
            return True
    return False


def equilibrated(op: LinearMap) -> LinearMap:
    """With rows and columns of about one length, by Sinkhorn's iteration."""
    for _ in range(4):
        lengths = op.row_norms(32)
        op = with_rows_scaled(op, 1 / np.where(lengths > 0, lengths, 1)).H
    return op


def is_blind_to(op: LinearMap) -> bool:
    """Whether `op` produces all data with ease, so that GCV cannot tell which part is noise."""
    if op.range.real_dimension > op.domain.real_dimension:
        return False
    probe = op.range.empty()
    with contextlib.suppress(NonFiniteError):
        vectors.divide(probe, op.range.fill_with_noise(0, probe), probe)
        too_small = op.adjoint(probe, op.domain.empty()) / 5
        return smallest_singular_value(op, too_small, 80) > too_small
    return False
