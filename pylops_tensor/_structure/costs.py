"""What a decomposition or a step will cost, in seconds on two cores, to within a factor of three.

Methods are chosen by the ratios of these estimates. Nothing is timed, so a result does not depend
on the machine or its load.
"""

import math
from collections.abc import Sequence

from .. import _memory
from .._kernels.factor import Factor, Structure
from .._typing import Shape
from .lu import estimated_fill

# `benchmarks/recipes.py` checks these constants.

NEGLIGIBLE, PROHIBITIVE = 0.05, 300.0
LARGEST_DENSE = 6000  # the order at which a Schur form takes minutes

FLOP, PASS, CALL = 2e-11, 1e-9, 2e-5  # in a product of matrices; over an entry in memory; of NumPy
_EIGH, _SVD, _SCHUR, _EIG = 1.2e-10, 3e-10, 6e-10, 1e-9  # times the order cubed
_FILL, _BYTES_PER_FILL = 5e-8, 32  # an entry of a sparse LU
_COMPLEX = 2.5
_SKEW = 2.0  # eigenvectors take more memory than triangular forms, and steps of refinement
# Back substitution: for each unknown, and for each block of two axes that it leaves to LAPACK.
_SUBSTITUTION, _BLOCK = 1e-7, 15 * CALL

Kinds = Sequence[Factor | None]  # the different factors on one axis


def of_product(factors: Sequence[Factor], size: int) -> float:
    """With a tensor of this `size`."""
    reading = sum(f.shape[0] * _row_entries(f) for f in factors) * PASS / 4
    return reading + sum(CALL + size * (PASS + 2 * FLOP * _row_entries(f)) for f in factors)


def of_krylov_step(factors: Sequence[Factor], size: int, basis: float) -> float:
    """A product, and its orthogonalisation against so many vectors."""
    return of_product(factors, size) + 10 * CALL + size * PASS * (4 + basis)


def of_diagonalisation(factors: Sequence[Factor], size: int) -> float:
    """By orthogonal bases, with their changes."""
    full = [f for f in factors if not _is_diagonal([f])]
    work = sum(_svd(f) + 8 * FLOP * size * min(f.shape) for f in full)
    return work + 40 * PASS * size


def of_triangular_forms(dims: Shape, kinds: Sequence[Kinds], solves: int) -> float:
    size = math.prod(dims)
    seconds = 0.0
    triangular = []
    for n, factors in zip(dims, kinds, strict=True):
        if _is_diagonal(factors):
            continue
        if len(factors) == 1:
            seconds += _lu(factors, n)
            continue
        seconds += (
            _EIGH if _is_hermitian(factors) else _SCHUR
        ) * n**3 + 8 * FLOP * n * size * solves
        seconds += 0 if None in factors else _EIG * n**3  # a mass matrix is examined first
        triangular += [] if _is_hermitian(factors) else [n]
    blocks = math.prod(sorted(triangular)[:-2])
    return seconds + solves * (
        size * (_SUBSTITUTION if triangular else 10 * PASS) + blocks * _BLOCK
    )


def of_eigenbases(dims: Shape, kinds: Sequence[Kinds], kept: int | None, solves: int) -> float:
    """With an LU along the `kept` axis for each combination of the others' eigenvalues."""
    size = math.prod(dims)
    seconds = 0.0
    is_complex = False
    for axis, (n, factors) in enumerate(zip(dims, kinds, strict=True)):
        if axis != kept and not _is_diagonal(factors):
            is_complex |= not _is_hermitian(factors)
            seconds += (_EIGH if _is_hermitian(factors) and None in factors else _EIG) * n**3
            seconds += 4 * FLOP * len(factors) * n**3 + 16 * (FLOP * n + PASS / 4) * size * solves
            if n > LARGEST_DENSE:
                return math.inf
    arithmetic = _COMPLEX if is_complex else 1
    if kept is None:
        return _SKEW * arithmetic * seconds
    if not all(f is None or f.is_explicit for f in kinds[kept]):
        return math.inf
    factorising = arithmetic * size / dims[kept] * _lu(kinds[kept], dims[kept])
    fits = factorising / _FILL * _BYTES_PER_FILL < _memory.available_bytes() / 2
    return seconds + factorising + (400 + 100 * solves) * PASS * size if fits else math.inf


def _lu(factors: Kinds, n: int) -> float:
    fill = max((estimated_fill(f) for f in factors if f and f.shape == (n, n)), default=n * n)
    return _FILL * fill if fill < n * n else (FLOP * n + 10 * PASS) * fill


def _svd(factor: Factor) -> float:
    return (
        (_EIGH if _is_hermitian([factor]) else _SVD) * math.prod(factor.shape) * min(factor.shape)
    )


def _row_entries(factor: Factor) -> float:
    is_sparse = factor.is_explicit and factor.structure is not Structure.DENSE
    return factor.csr.nnz / factor.shape[0] if is_sparse else factor.shape[1]


def _is_diagonal(factors: Kinds) -> bool:
    return all(
        f is None or f.structure in (Structure.IDENTITY, Structure.DIAGONAL) for f in factors
    )


def _is_hermitian(factors: Kinds) -> bool:
    return all(f is None or f.is_hermitian for f in factors)
