"""Least squares on a face of the box: ``min ||K x - c||^2 + mu ||L x||^2`` in the free unknowns."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg.blas import dtrsv

from ..._checks import EPS, ROUNDING
from ..._rules.sampled import LEAST_ROUGH_TRACE
from ..._typing import Array
from ..penalised.normal_equations import Inverse

# Of mu. Rows of K with less energy than this are left to iterative refinement.
_WEAK_ROWS = 1e-6
# Of a squared pivot, over its diagonal entry. Below it, refinement is not to be trusted.
_SMALLEST_PIVOT = 1e-10
_SETTLED = 1e-11  # of the objective: the gain of the last refinement
_LEAST_DUAL_MU = 100 * EPS  # of K's energy: each refinement then gains two digits
_MOST_REFINEMENTS = 8
_WIDE = 2  # free unknowns for each row of K
_FEWEST_FOR_SPARSE = 200
_SPARSE = 32  # products for each unknown, that make L'L


class Factorisation(Protocol):
    def correction(self, misfit: Array, roughness: Array, gradient: Array) -> Array:
        """For ``c - K x`` and ``-L x``, whose `gradient` is ``K' misfit + mu L' roughness``."""

    def freedom(self) -> float:
        """The trace of ``K (K'K + mu L'L)^-1 K'``: what the fit takes from the data."""


class FaceMinimiser(NamedTuple):
    x: Array
    descent: Array  # half of the negative gradient, which vanishes in the free unknowns
    factorisation: Factorisation | None  # None if no unknown is free

    def trace(self, data_size: int) -> float:
        """The degrees of freedom that it leaves to the residual."""
        freedom = self.factorisation.freedom() if self.factorisation else 0.0
        return max(data_size - freedom, LEAST_ROUGH_TRACE)


class LeastSquares:
    """L is the identity, unless another is given by `with_penalty`."""

    def __init__(self, k: Array, c: Array) -> None:
        self._k, self._c, self._is_standard = k, c, True
        self._ell = self._ell_transposed = scipy.sparse.eye_array(k.shape[1], format="csc")
        self._tail_energies = np.cumsum(np.einsum("ij,ij->i", k, k)[::-1])
        self._data_gram = functools.cache(lambda: k.T @ k)
        self.rounding = (4 * EPS) ** 2 * float(c @ c)  # of the objective

    def with_penalty(self, ell: Any) -> LeastSquares:
        other = copy.copy(self)
        other._ell, other._is_standard = scipy.sparse.csc_array(ell), False  # noqa: SLF001
        other._ell_transposed = other._ell.T  # noqa: SLF001
        return other

    def terms(self, x: Array) -> tuple[float, float]:
        """The two squared norms."""
        return float(np.sum((self._k @ x - self._c) ** 2)), float(np.sum((self._ell @ x) ** 2))

    def minimise(self, fixed: Array, free: Array, mu: float) -> FaceMinimiser:
        """`fixed` has the values of the other unknowns, and zeros at the indices in `free`."""
        misfit = self._c - self._k @ fixed if fixed.any() else self._c
        return self._refine(fixed, (misfit, -(self._ell @ fixed)), free, mu)

    def step(self, x: Array, target: Array, free: Array) -> FaceMinimiser:
        """The d that minimises ``||K (x + d) - c||^2 + ||L d - target||^2``."""
        return self._refine(np.zeros_like(x), (self._c - self._k @ x, target), free, 1.0)

    def _refine(
        self, fixed: Array, start: tuple[Array, Array], free: Array, mu: float
    ) -> FaceMinimiser:
        if not free.size:
            return FaceMinimiser(fixed, self._descent(*start, mu), None)
        columns = self._k[:, free] if free.size < fixed.size else self._k
        step = np.zeros_like(fixed)
        for factorisation in self._factorisations(columns, free, mu):
            x, (misfit, roughness) = fixed.copy(), start
            for _ in range(_MOST_REFINEMENTS):
                gradient = misfit @ columns + mu * (self._ell_transposed @ roughness)[free]
                step[free] = factorisation.correction(misfit, roughness, gradient)
                fitted, smoothed = columns @ step[free], self._ell @ step
                # Updated residuals are orthogonal to the face even where rounding x is not.
                x, misfit, roughness = x + step, misfit - fitted, roughness - smoothed
                gain = fitted @ fitted + mu * (smoothed @ smoothed)
                objective = misfit @ misfit + mu * (roughness @ roughness)
                if is_settled := gain <= _SETTLED * objective + self.rounding:
                    break
            if is_settled:
                break
        return FaceMinimiser(x, self._descent(misfit, roughness, mu), factorisation)

    def _descent(self, misfit: Array, roughness: Array, mu: float) -> Array:
        return misfit @ self._k + mu * (self._ell_transposed @ roughness)

    @functools.cached_property
    def _penalty_gram(self) -> Array:
        return (self._ell_transposed @ self._ell).toarray()

    def _factorisations(self, columns: Array, free: Array, mu: float) -> Iterator[Factorisation]:
        """The fastest that applies, and then the more stable ones."""
        if self._is_standard:
            rank = int(np.count_nonzero(self._tail_energies > _WEAK_ROWS * mu)) or 1
            is_wide = rank < free.size
            if is_wide and (dual := _Dual.of(columns[:rank], np.asarray, mu)):
                yield dual
        elif (inverse := self._inverse_penalty(free)) and (dual := _Dual.of(columns, inverse, mu)):
            yield dual
        if not (self._is_standard and is_wide):
            factor = _cholesky(self._normal_matrix(columns, free, mu))
            if factor is not None:
                yield _Primal(columns, factor)
        yield _Orthogonal(columns, self._ell[:, free], mu, self._is_standard)

    def _normal_matrix(self, columns: Array, free: Array, mu: float) -> Array:
        if self._is_standard and len(self._k) < self._k.shape[1] / 2:
            return columns.T @ columns + mu * np.eye(free.size)
        data, penalty = self._data_gram(), self._penalty_gram
        if free.size < self._k.shape[1]:
            data, penalty = data[free][:, free], penalty[free][:, free]
        return data + mu * penalty

    def _inverse_penalty(self, free: Array) -> Inverse | None:
        """That of L'L on the face, if K is wide and L sparse enough to repay it."""
        if free.size < max(_WIDE * len(self._k), _FEWEST_FOR_SPARSE):
            return None
        ell = self._ell[:, free]
        if np.sum(np.bincount(ell.indices) ** 2) > _SPARSE * free.size:
            return None
        try:
            gram = scipy.sparse.csc_array(ell.T @ ell)
            return scipy.sparse.linalg.splu(gram, "MMD_AT_PLUS_A", 0.0).solve
        except RuntimeError:  # it is singular
            return None


def _cholesky(gram: Array) -> Array | None:
    """The upper factor. None if that is too ill-conditioned.

    It is NumPy's, like the products: SciPy's BLAS has threads of its own, which would compete.
    """
    try:
        factor = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    return factor if (factor.diagonal() ** 2 >= _SMALLEST_PIVOT * gram.diagonal()).all() else None


def _solve(factor: Array, right: Array) -> Array:
    return dtrsv(factor, dtrsv(factor, right, trans=1))


class _Primal(NamedTuple):
    """The normal equations."""

    columns: Array
    factor: Array

    def correction(self, misfit: Array, roughness: Array, gradient: Array) -> Array:
        return _solve(self.factor, gradient)

    def freedom(self) -> float:
        return float(np.sum(np.linalg.solve(self.factor.T, self.columns.T) ** 2))


class _Dual(NamedTuple):
    """``K P K' + mu I`` with ``P = (L'L)^-1``, for few rows (Butler, Reeds and Dawson)."""

    inverse: Inverse  # P
    spread: Array  # P K'
    factor: Array
    mu: float

    @classmethod
    def of(cls, rows: Array, inverse: Inverse, mu: float) -> _Dual | None:
        spread = inverse(rows.T)
        gram = rows @ spread
        if not 0 <= _LEAST_DUAL_MU * gram.trace() < mu:
            return None
        factor = _cholesky(gram + mu * np.eye(len(gram)))
        return None if factor is None else cls(inverse, spread, factor, mu)

    def correction(self, misfit: Array, roughness: Array, gradient: Array) -> Array:
        fitted = self.spread @ _solve(self.factor, gradient @ self.spread)
        return (self.inverse(gradient) - fitted) / self.mu

    def freedom(self) -> float:
        return len(self.factor) - self.mu * float(np.sum(np.linalg.inv(self.factor) ** 2))


class _Orthogonal:
    """A pivoted QR factorisation with the longest rows first, which no scaling upsets."""

    def __init__(self, columns: Array, ell: Any, mu: float, is_standard: bool) -> None:
        self._damp = math.sqrt(mu)
        self._penalised = np.unique(ell.indices)
        self._data_count = len(columns)
        self._span: Array | None = None
        if is_standard and columns.shape[1] > len(columns):  # x lies in the span of the rows
            self._span = _sorted_qr(columns.T)[0]
            stack = np.vstack([columns @ self._span, self._damp * np.eye(len(columns))])
        else:
            stack = np.vstack([columns, self._damp * ell[self._penalised].toarray()])
        lengths = np.linalg.norm(stack, axis=0)
        self._lengths = np.where(lengths > 0, lengths, 1)
        q, r, pivots = _sorted_qr(stack / self._lengths)
        rank = np.count_nonzero(abs(r.diagonal()) > max(ROUNDING, len(r)) * EPS)
        self._q, self._r, self._pivots = q[:, :rank], r[:rank, :rank], pivots[:rank]

    def correction(self, misfit: Array, roughness: Array, gradient: Array) -> Array:
        roughness = roughness[self._penalised]
        roughness = roughness if self._span is None else roughness @ self._span
        projection = np.r_[misfit, self._damp * roughness] @ self._q
        step = np.zeros(self._lengths.size)
        if projection.size:
            step[self._pivots] = scipy.linalg.solve_triangular(self._r, projection)
        step /= self._lengths
        return step if self._span is None else self._span @ step

    def freedom(self) -> float:
        return float(np.sum(self._q[: self._data_count] ** 2))


def _sorted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    order = np.argsort(-abs(matrix).max(axis=1))
    q, r, pivots = scipy.linalg.qr(matrix[order], mode="economic", pivoting=True)
    return q[np.argsort(order)], r, pivots
