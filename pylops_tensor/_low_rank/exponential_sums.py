"""A Sylvester equation whose spectrum lies in a half-plane, by a sum of exponentials.

``1 / z`` is the integral of ``exp(-t z)`` over t, and the exponential of a Sylvester operator is
the Kronecker product of its factors' (Grasedyck, 2004). The trapezoidal rule in ``log t`` converges
geometrically. Its nodes double every few steps, so that most exponentials are squares of others.
A Hermitian factor is diagonalised, and then stands for itself as a vector of eigenvalues.
"""

import cmath
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from .._checks import EPS
from .._kernels.factor import Factor
from .._structure.decompositions import double_matrix, once_each
from .._structure.substitution import along
from .._typing import Array
from .cores import Cores, inner, ranks, rounded, summed
from .goal import Attempt, Goal

_LONGEST_AXIS, _LONGEST_HERMITIAN = 2000, 4000
_TURNS = 64  # directions in which a half-plane is sought
_MARGIN = 30  # by which each part of the error is aimed below rtol
_GAUSS_NODES = 6  # for all t below the reciprocal of the operator's norm
_MOST_PER_OCTAVE, _MOST_OCTAVES = 40, 60
_BATCH = 48  # the rank that is added between two roundings


def by_exponential_sums(goal: Goal) -> Attempt | None:
    op = goal.op
    if any(len(term.axes) > 1 for term in op.terms) or max(op.dims) > _LONGEST_HERMITIAN:
        return None
    factors, shift = _one_factor_for_each_axis(goal)
    if any(f.shape[0] > _LONGEST_AXIS and not f.is_hermitian for f in factors):
        return None
    spectra, matrices, bases = zip(
        *once_each(lambda k: _analysed(factors[k]), factors), strict=True
    )
    turn, edges, margin = _half_plane(spectra, shift, op.is_complex)
    if not margin > 0:
        return None

    def decaying(axis: int) -> Array:
        """Each axis gets the same share of the `margin`, so that no exponential overflows."""
        unit = np.eye(op.dims[axis]) if bases[axis] is None else 1.0
        return turn * matrices[axis] + (offset - edges[axis]) * unit

    offset = (turn * shift + sum(edges)) / len(edges)
    generators = once_each(decaying, factors)
    size = sum(np.linalg.norm(np.atleast_2d(each), 1) for each in generators)
    angle = max(
        abs(np.angle(turn * values + offset - edge)).max()
        for values, edge in zip(spectra, edges, strict=True)
    )
    if margin < size * EPS:
        return None
    accuracy = max(min(goal.rtol, 1) / _MARGIN, EPS)
    per_octave = math.ceil(math.log(2) * -math.log(accuracy) / (math.pi * (math.pi - 2 * angle)))
    per_octave += 0 if all(factor.is_hermitian for factor in factors) else 1
    b = _in_bases([None if each is None else each.conj().T for each in bases], goal.b)
    best = None
    while per_octave <= _MOST_PER_OCTAVE:
        terms = _terms(generators, b, 1 / size, per_octave, accuracy)
        x = _sum_of(terms, max(accuracy * margin / size, EPS), goal.most_rank)
        found = goal.compressed(_in_bases(bases, [turn * x[0], *x[1:]]), "exponential sums")
        goal.say(f"exponential sums: residual {found.residual:.1e} at rank {found.rank}")
        if best is not None and not found.residual < best.residual / 2:
            break
        best = found
        if found.residual <= goal.rtol or found.rank == goal.most_rank:
            break
        # Far from normal, the eigenvalues promise too much. The digits grow with the nodes.
        shortfall = math.log(accuracy) / math.log(min(found.residual, 0.1))
        per_octave = math.ceil(per_octave * np.clip(shortfall, 1.2, 3))
    return best


def _one_factor_for_each_axis(goal: Goal) -> tuple[list[Factor], complex]:
    """With them comes the multiple of the identity."""
    op, shift = goal.op, 0j
    factors = [Factor(np.zeros((n, n))) for n in op.dims]
    for term in op.terms:
        shift += 0 if term.axes else term.coefficient
        for axis, factor in enumerate(term.factors):
            if factor:
                factors[axis] = factors[axis].plus(Factor(factor.dense()).scaled(term.coefficient))
    return factors, shift if op.is_complex else shift.real


def _analysed(factor: Factor) -> tuple[Array, Array, Array | None]:
    """Its eigenvalues, what stands for it, and the basis in which that does."""
    matrix = double_matrix(factor)
    if not factor.is_hermitian:
        return np.linalg.eigvals(matrix), matrix, None
    values, basis = np.linalg.eigh(matrix)
    return values, values, basis


def _in_bases(matrices: Sequence[Array | None], x: Cores) -> list[Array]:
    return [core if m is None else _times(m, core) for m, core in zip(matrices, x, strict=True)]


def _times(matrix: Array, core: Array) -> Array:
    if matrix.ndim == 1:
        return matrix[:, None] * core
    return along(matrix, core, 1)


def _half_plane(
    spectra: Sequence[Array], shift: complex, is_complex: bool
) -> tuple[complex, list[float], float]:
    """The turn that puts the spectrum to the right; each axis's left edge then; and the sum's."""
    turns = [cmath.exp(2j * math.pi * k / _TURNS) for k in range(_TURNS)] if is_complex else [1, -1]

    def edges(turn: complex) -> list[float]:
        return [float((turn * values).real.min()) for values in spectra]

    def merit(turn: complex) -> float:
        """The cosine of about the widest angle."""
        least = sum(edges(turn)) + (turn * shift).real
        centre = turn * (sum(values.mean() for values in spectra) + shift)
        return least * centre.real**2 if least > 0 else least

    turn = max(turns, key=merit)
    return turn, edges(turn), sum(edges(turn)) + (turn * shift).real


def _terms(
    generators: list[Array], b: Cores, first: float, per_octave: int, accuracy: float
) -> Iterator[Cores]:
    """``weight * exp(-t op) b`` at each node t, until that has decayed."""
    distinct = {id(each): each for each in generators}
    step = math.log(2) / per_octave

    def exponentials(t: float) -> dict[int, Array]:
        return {
            key: np.exp(-t * each) if each.ndim == 1 else scipy.linalg.expm(-t * each)
            for key, each in distinct.items()
        }

    def image(matrices: dict[int, Array]) -> list[Array]:
        return _in_bases([matrices[id(each)] for each in generators], b)

    for t, weight in zip(*_gauss_rule(step), strict=True):
        cores = image(exponentials(first * t))
        yield [first * weight * cores[0], *cores[1:]]
    for phase in range(per_octave):
        t = first * math.exp(phase * step)
        matrices = exponentials(t)
        for _ in range(_MOST_OCTAVES):
            cores = image(matrices)
            yield [step * t * cores[0], *cores[1:]]
            if abs(inner(cores, cores)) < accuracy**2:
                break
            t *= 2
            matrices = {key: m * m if m.ndim == 1 else m @ m for key, m in matrices.items()}


def _gauss_rule(step: float) -> tuple[Array, Array]:
    """A few nodes and weights that stand for all of the trapezoidal rule's below 1."""
    nodes = np.exp(-step * np.arange(1, math.ceil(-math.log(EPS) / step)))
    weights = step * nodes
    basis = np.linalg.qr(
        np.polynomial.chebyshev.chebvander(2 * nodes - 1, _GAUSS_NODES - 1)
        * np.sqrt(weights)[:, None]
    ).Q
    values, vectors = np.linalg.eigh(basis.T * nodes @ basis)
    return values, weights.sum() * vectors[0] ** 2


def _sum_of(terms: Iterator[Cores], rtol: float, max_rank: int) -> list[Array]:
    first = next(terms)
    total = list(first)
    count = max(_BATCH // max(ranks(first)), 1)
    while batch := list(itertools.islice(terms, count)):
        if max(ranks(total)) > max(ranks(first)):
            total = rounded(total, rtol, max_rank + _BATCH)
        total = summed([total, *batch])
    return total
