"""What random vectors tell of an operator that a solve has left open."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from .._kernels import vectors
from .._krylov.basis import Basis
from .._krylov.golub_kahan import GolubKahan, Start
from .._krylov.maps import LinearMap, NonFiniteError
from .._krylov.spaces import Space
from .._problem.weights import with_rows_scaled
from .._rules.curves import Bidiagonal
from .._rules.discrepancy import match_residual
from .._typing import Array

# The trace of a small operator needs several probes; a large one averages by itself. The 200 data
# of the integral equations on the scoreboard get all eight.
_PROBED_ENTRIES = 2**12
_MOST_PROBES = 8
_FIRST_SEED = 2  # the dot test has taken the lower ones
_LOOKS_PER_DOUBLING = 8  # of the steps; each look costs an eigenvalue
_RARE_PART = 0.01  # of the average: one part of a random vector in a hundred is smaller
_ROUGH_RESIDUAL, _LARGEST_GAIN = 0.1, 1e3  # of a solve that only has to show a direction
_EASY_CONDITION, _EASY_STEPS = 5, 80  # the rms singular value over the least; the steps to prove it
_SPARE_STEPS = 20
_SCALING_PROBES = 32  # they give each length to 12%
_DOT_TESTS = 16  # they give a mismatch to 20%


def probe_count(op: LinearMap) -> int:
    return min(math.ceil(_PROBED_ENTRIES / op.range.size), _MOST_PROBES)


def white_probes(space: Space, count: int) -> Array:
    """Rows of random signs: those from which every method estimates a trace."""
    return np.array([space.signs(_FIRST_SEED + number) for number in range(count)])


def probe_starts(op: LinearMap) -> list[Start]:
    """The `white_probes` of the data, each made only when it is needed."""
    seeds = range(_FIRST_SEED, _FIRST_SEED + probe_count(op))
    return [functools.partial(op.range.fill_with_signs, seed) for seed in seeds]


def typical_gain(parts: Sequence[LinearMap]) -> float:
    """That of the stacked `parts` for a random vector: about their rms singular value."""
    probe = parts[0].domain.empty()
    vectors.divide(probe, parts[0].domain.fill_with_noise(0, probe), probe)
    return math.hypot(*(part.forward(probe, part.range.empty()) for part in parts))


def adjoint_mismatch(op: LinearMap) -> float:
    """The Frobenius norm of the adjoint's error over that of `op`, from random dot tests."""
    back, image = op.domain.empty(), op.range.empty()
    gaps, sizes = [], []
    for seed in range(_DOT_TESTS):
        x = op.domain.noise(2 * seed)
        y = op.range.noise(2 * seed + 1)
        sizes.append(max(op.forward(x, image), op.adjoint(y, back)))
        gaps.append((op.range.dot(y, image) - op.domain.dot(back, x)).real)
    return math.hypot(*gaps) / (math.hypot(*sizes) or 1.0)


def smallest_singular_value(op: LinearMap, too_small: float, maxiter: int) -> float:
    """An estimate of it, or 0 if it may be below `too_small`.

    A random vector has a part along every singular vector. So if Golub-Kahan can fit it on the
    operator's shorter side, the bidiagonal matrix has seen them all.
    """
    wide = op.H if op.range.real_dimension > op.domain.real_dimension else op
    process = GolubKahan(wide, functools.partial(wide.range.fill_with_noise, 0))
    smallest = math.inf
    while smallest > too_small and process.steps < maxiter and not process.exhausted:
        for _ in range(1 + process.steps // _LOOKS_PER_DOUBLING):
            process.step()
        if process.steps:
            scale = process.norm_estimate
            smallest = scale * Bidiagonal(process.entries() / scale).extreme_singular_values()[0]
        if process.residual <= _RARE_PART / math.sqrt(wide.range.size):
            return smallest
    return 0.0


def steps_to_check(steps: int) -> int:
    """How many a check may take after a solve of so many."""
    return 2 * steps + _SPARE_STEPS


def inverse_keeps_direction(op: LinearMap, b: Start, cosine: float, maxiter: int) -> bool:
    """Whether ``op z = b`` is quickly solved by a z that is parallel to b, to within `cosine`.

    It runs conjugate residuals on the square `op` itself, which takes the square root of the
    steps of Golub-Kahan, and gives up once z has turned away or grown beyond reason.
    """
    space = op.range
    r, p, q, z, image = (space.zeros() for _ in range(5))  # q is op p, with norm 1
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
        is_solved = space.norm(r, vectors.combine(-length, q, 1, r, r)) <= _ROUGH_RESIDUAL
        if is_solved or step % 4 == 0:
            vectors.divide(image, b(image), image)
            size = space.norm(z)
            if abs(space.dot(image, z)) < cosine * size or size > _LARGEST_GAIN:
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
        lengths = op.row_norms(_SCALING_PROBES)
        op = with_rows_scaled(op, 1 / np.where(lengths > 0, lengths, 1)).H
    return op


def is_well_conditioned(op: LinearMap) -> bool:
    """Whether `op` produces all data with ease, so that GCV cannot tell which part is noise."""
    if op.range.real_dimension > op.domain.real_dimension:
        return False
    with contextlib.suppress(NonFiniteError):
        too_small = typical_gain([op.H]) / _EASY_CONDITION
        return smallest_singular_value(op, too_small, _EASY_STEPS) > too_small
    return False
