"""The norms of a Tikhonov solution as functions of mu.

Everything is scaled so that the data has norm 1 and the operator a norm near 1, which keeps the
squares in range. Functions take an array of positive `mu` and return one value for each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal, svd
from scipy.linalg.lapack import dgtsv

from .._typing import Array

# Stands for mu = 0: far below the square of any singular value that doubles can resolve.
VANISHING = 1e-60
_IN_CACHE = 2**13  # entries of a temporary


class Norms(NamedTuple):
    residual: Array  # squared
    solution: Array  # squared
    slope: Array  # of the squared residual against log(mu)


class Curve(Protocol):
    @property
    def top(self) -> float:
        """A bound on the largest squared singular value."""

    def extreme_singular_values(self) -> tuple[float, float]:
        """The smallest that is not zero, and the largest, as far as they are known."""

    def norms(self, mu: Array) -> Norms: ...

    def trace(self, mu: Array) -> Array:
        """``trace(mu (A A^H + mu I)^-1)``: the degrees of freedom left to the residual."""

    def white_residual(self, mu: Array) -> Array:
        """The expected squared residual if the data were white noise of variance 1."""


@dataclass(frozen=True)
class Spectrum:
    """Squared singular values, the data's energy at each, and how many each stands for.

    The part of the data outside the operator's range is an entry with the value 0.
    """

    values: Array
    energies: Array
    counts: Array

    @property
    def top(self) -> float:
        return float(self.values.max())

    def extreme_singular_values(self) -> tuple[float, float]:
        return float(self.values.min(where=self.values > 0, initial=self.top)) ** 0.5, self.top**0.5

    def __add__(self, other: Spectrum) -> Spectrum:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Spectrum(*map(np.concatenate, pairs))

    def norms(self, mu: Array) -> Norms:
        return Norms(*self._in_parts(self._norms, mu))

    def trace(self, mu: Array) -> Array:
        return self._in_parts(self._trace, mu)

    def white_residual(self, mu: Array) -> Array:
        return replace(self, energies=self.counts).norms(mu).residual

    def _in_parts(self, sums: Callable[[Array], Any], mu: Array) -> Any:
        parts = min(mu.size, mu.size * self.values.size // _IN_CACHE)
        return np.hstack(list(map(sums, np.array_split(mu, parts)))) if parts > 1 else sums(mu)

    def _norms(self, mu: Array) -> list[Array]:
        inverse = 1 / (self.values + mu[:, None])
        left = mu[:, None] * inverse  # the share of each component that stays in the residual
        gain = self.values * inverse
        squared = left * left
        sums = (squared, gain * inverse, 2 * squared * gain)
        return [np.einsum("ij,j", terms, self.energies) for terms in sums]

    def _trace(self, mu: Array) -> Array:
        return mu * np.einsum("ij,j", 1 / (self.values + mu[:, None]), self.counts)


class Histogram:
    """Collects a long spectrum in narrow bins, so that a rule costs nothing to evaluate.

    Bins act at their centres of mass, and an octave has ``2**bits`` of them. By default the sums of
    a `Spectrum` then err by about 1e-5 at most, and smoothly in mu.
    """

    _OCTAVES = 120

    def __init__(self, bits: int = 7) -> None:
        self._shift = 52 - bits  # the leading bits of a double are a logarithmic scale
        self._lowest = int(np.float64(2.0**-self._OCTAVES).view(np.int64)) >> self._shift
        self._sums = np.zeros((4, (self._OCTAVES + 2) * 2**bits))

    def add(self, values: Array, energies: Array, counts: Array | None = None) -> None:
        """Add squared singular values of at most 1, with the data's energy and a count for each."""
        bins = np.maximum((values.view(np.int64) >> self._shift) - self._lowest, 0)
        weights = (
            energies,
            energies * values,
            counts,
            values if counts is None else counts * values,
        )
        for sums, weight in zip(self._sums, weights, strict=True):
            sums += np.bincount(bins, weight, sums.size)

    def spectrum(self) -> Spectrum:
        energies, energy_moments, counts, count_moments = self._sums
        lit, used = energies > 0, counts > 0
        return Spectrum(
            np.r_[energy_moments[lit] / energies[lit], count_moments[used] / counts[used]],
            np.r_[energies[lit], np.zeros(used.sum())],
            np.r_[np.zeros(lit.sum()), counts[used]],
        )


@dataclass(frozen=True)
class Bidiagonal:
    """The problem ``min ||B y - e1||^2 + mu ||y||^2`` for a lower bidiagonal B.

    `entries` reads ``alpha_1, beta_2, alpha_2, ...``. If it ends on a beta, B has one row more
    than columns and the residual is the Gauss-Radau rule, an upper bound on the full problem's.
    If it ends on an alpha, B is square and the residual is the Gauss rule, a lower bound.

    `noise` knows the trace of the full problem, which B cannot tell.
    """

    entries: Array
    noise: Probed | Spectrum | None = None

    @property
    def top(self) -> float:
        return 4 * float(self.entries.max()) ** 2

    def extreme_singular_values(self) -> tuple[float, float]:
        """Those of B, or the noise's if larger. With both signs, a tridiagonal's eigenvalues."""
        zeros = np.zeros(self.entries.size + 1)
        smallest, largest = (
            float(eigvalsh_tridiagonal(zeros, self.entries, "i", (i, i), tol=VANISHING)[0])
            for i in ((zeros.size + 1) // 2, zeros.size - 1)
        )
        return smallest, max(largest, self.noise.extreme_singular_values()[1] if self.noise else 0)

    def solution(self, mu: float) -> tuple[Array, float]:
        """The minimiser ``y``, and the norm of its residual."""
        residual, y = self._solve(np.array([max(mu, VANISHING)]))
        return y[0], float(np.linalg.norm(residual))

    def norms(self, mu: Array) -> Norms:
        residual, y = self._solve(mu)
        slope = 2 * mu * np.vecdot(y, self._solve(mu, residual)[1])
        return Norms(np.vecdot(residual, residual), np.vecdot(y, y), slope)

    def trace(self, mu: Array) -> Array:
        assert self.noise is not None
        return self.noise.trace(mu)

    def white_residual(self, mu: Array) -> Array:
        assert self.noise is not None
        return self.noise.white_residual(mu)

    def first_half(self) -> Bidiagonal:
        """The Gauss-Radau rule of half the steps."""
        return Bidiagonal(self.entries[: max(self.entries.size // 4, 1) * 2])

    def continued(self, length: int) -> Bidiagonal:
        """As if it went on to so many steps, in the manner of its later entries.

        Under a spectrum whose density is a power law near zero, the entries level off, and zigzag
        by an amount that falls as 1 / k: those of Jacobi's polynomials do. This terminator, as the
        recursion method calls it, is far nearer to the full problem than either bound.
        """
        places = np.arange(1, 2 * length + 1)
        zigzag, size = (-1.0) ** places / places, self.entries.size
        later = slice(size - size // 4 * 2, size)
        logs = np.log(self.entries[later].clip(VANISHING))
        amount = np.sign(zigzag[later]) @ (logs - logs.mean()) / abs(zigzag[later]).sum()
        tail = np.exp(logs.mean() + amount * zigzag[size:])
        return replace(self, entries=np.r_[self.entries, tail])

    def residuals(self, mu: Array) -> Array:
        """Their coordinates in the data's basis, one row for each mu."""
        return self._solve(mu)[0]

    def spectrum(self) -> Spectrum:
        """The nodes and weights of the Gauss-Radau rule, whose last node is 0."""
        alphas, betas = self.entries[::2], self.entries[1::2]
        k = alphas.size
        matrix = np.eye(k + 1, k) * alphas + np.eye(k + 1, k, -1) * betas
        try:
            left, values, _ = svd(matrix, check_finite=False)
        except np.linalg.LinAlgError:  # lost orthogonality repeats values, which can upset gesdd
            left, values, _ = svd(matrix, check_finite=False, lapack_driver="gesvd")
        return Spectrum(np.r_[values**2, 0], left[0] ** 2, np.zeros(len(left)))

    def objective(self, mu: Array) -> Array:
        """The least value of the Tikhonov functional."""
        return self._solve(mu)[0][:, 0]

    def _solve(self, mu: Array, data: Array | None = None) -> tuple[Array, Array]:
        """Residuals and solutions for each mu, in O(k) each.

        With ``d = sqrt(mu)``, ``[[d I, B], [B.T, -d I]] [r / d, y] = [data, 0]`` is tridiagonal
        once r and y are interleaved, and unlike the normal equations it does not square the
        condition number. The systems for all mu are chained into one call.
        """
        damp = np.sqrt(mu)[:, None]
        diagonal, beside, right = np.zeros((3, mu.size, self.entries.size + 1))
        diagonal[:, ::2], diagonal[:, 1::2] = damp, -damp
        beside[:, :-1] = self.entries
        if data is None:
            right[:, 0] = 1
        else:
            right[:, ::2] = data
        off = beside.ravel()[:-1]
        unknowns = dgtsv(off, diagonal.ravel(), off, right.ravel())[3].reshape(right.shape)
        return damp * unknowns[:, ::2], unknowns[:, 1::2]


@dataclass(frozen=True)
class Probed:
    """The bidiagonal matrices of random starting vectors, in a space of dimension `size`.

    Their quadrature gives the trace. It is at least `nullity`, the excess of rows over columns.
    """

    probes: Sequence[Bidiagonal]
    size: int
    nullity: int

    def extreme_singular_values(self) -> tuple[float, float]:
        return self.probes[0].extreme_singular_values()

    def trace(self, mu: Array) -> Array:
        shares = [probe.objective(mu) for probe in self.probes]
        return np.maximum(self.size * np.mean(shares, axis=0), self.nullity)

    def white_residual(self, mu: Array) -> Array:
        return self.size * np.mean([probe.norms(mu).residual for probe in self.probes], axis=0)
