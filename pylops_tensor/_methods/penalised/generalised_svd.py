"""Tikhonov's method in general form by the generalised singular value decomposition of (A, L)."""

import numpy as np

from ..._checks import EPS, ROUNDING
from ..._kernels.vectors import norm
from ..._rules.bracketing import Span
from ..._rules.curves import Spectrum
from ..._run.run import History
from ..._typing import Array
from ..window import Window
from .decomposed import Decomposed
from .dense_pair import gather, operator_matrix, own_part, penalty_matrix, scatter
from .scaled_problem import ScaledProblem

_SMALLEST_SINE = 1e-10  # curvature on 2600 points has 1e-6


class GeneralisedSvd(Decomposed):
    """``A X = U diag(cosines)`` and ``L X = V diag(sines)``, which gives the whole curve."""

    name, takes_a_step = "generalised SVD", True
    # Beyond these ends, the rounding errors of one term would outweigh the other.
    span = Span(1e-30, 1e22)

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        pencil, rounding = scaled.pencil, ROUNDING * scaled.pencil.op.eps
        self._a = operator_matrix(pencil)
        self._ell = penalty_matrix(pencil)
        self._b = gather(pencil.op.range, scaled.b)
        if pencil.penalty.is_identity and not pencil.is_uneven:
            parts, self._is_singular = _of_one(self._a), False
        else:
            parts = _of_a_pair(self._a, self._ell, ROUNDING * pencil.eps)
            self._is_singular = parts[-1].shape[1] < len(parts[-1])
        self._left, cosines, sines, self._basis = parts
        self._cosines = cosines * (cosines > rounding)
        self._sines = sines * (sines > max(rounding, _SMALLEST_SINE))
        self._left *= self._cosines > 0
        super().__init__(scaled, history, self._spectrum())

    def _spectrum(self) -> Spectrum:
        coefficients = self._b @ self._left
        nullity = len(self._b) - np.count_nonzero(self._cosines)
        outside = np.linalg.norm(self._b - self._left @ coefficients) ** 2 if nullity else 0.0
        is_damped = (self._sines > 0) & (self._cosines > 0)
        return Spectrum(
            np.r_[(self._cosines[is_damped] / self._sines[is_damped]) ** 2, 0],
            np.r_[coefficients[is_damped] ** 2, outside],
            np.r_[np.ones(is_damped.sum()), nullity],
        )

    def _misfits(self, data: Array, mu: Array, window: Window) -> Array:
        space = self.pencil.op.range
        data = np.array([gather(space, each) for each in data])
        kept = self._cosines**2 / (self._cosines**2 + mu[:, None] * self._sines**2)
        return window(own_part(space, data - (kept[:, None] * (data @ self._left)) @ self._left.T))

    def _solution(self, mu: float) -> tuple[Array, float, float]:
        weights = self._cosines**2 + mu * self._sines**2
        y = self._basis @ (self._cosines / weights * (self._b @ self._left))
        misfit = self._b - self._a @ y
        gradient = misfit @ self._a - mu * (self._ell @ y) @ self._ell
        step = self._basis @ (gradient @ self._basis / weights)
        return scatter(self.pencil.op.domain, y), norm(misfit), norm(step)

    def settle_null_space(self) -> bool:
        return self._is_singular  # the basis never leaves the row space


def _of_one(a: Array) -> tuple[Array, Array, Array, Array]:
    """U, the cosines, the sines and X, where L is the identity."""
    left, values, right = np.linalg.svd(a, full_matrices=False)
    sines = 1 / np.hypot(values, 1)
    return left, values * sines, sines, right.T * sines


def _of_a_pair(a: Array, ell: Array, rounding: float) -> tuple[Array, Array, Array, Array]:
    stack = np.vstack([a, ell])
    left, values, right = np.linalg.svd(stack, full_matrices=False)
    is_kept = ~_are_null(stack, values, right, rounding)
    left, cosines, sines, rotation = _cosine_sine(*np.split(left[:, is_kept], [len(a)]))
    return left, cosines, sines, right[is_kept].T / values[is_kept] @ rotation


def _are_null(matrix: Array, values: Array, right: Array, rounding: float) -> Array:
    """Which right singular vectors every row annihilates, to the `rounding` of its own entries."""
    is_null = values <= rounding * values[0]
    candidates = right[is_null].T
    allowed = rounding * (abs(matrix) @ abs(candidates)) + ROUNDING * EPS * values[0]
    is_null[is_null] = (abs(matrix @ candidates) <= allowed).all(axis=0)
    return is_null


def _cosine_sine(upper: Array, lower: Array) -> tuple[Array, Array, Array, Array]:
    """U, the cosines, the sines and the common right vectors of an orthonormal matrix's halves.

    Cosines near 1 do not tell their vectors apart, so there the sines do (Van Loan's method).
    """
    size = upper.shape[1]
    left, cosines, right = np.linalg.svd(upper, full_matrices=len(upper) < size)
    left = np.pad(left, ((0, 0), (0, size - len(cosines))))
    cosines = np.pad(cosines, (0, size - len(cosines)))
    near_one = slice(np.count_nonzero(cosines**2 > 1 / 2))
    if (small := lower @ right[near_one].T).size:
        right[near_one] = np.linalg.svd(small, len(small) < small.shape[1]).Vh @ right[near_one]
        images = upper @ right[near_one].T
        cosines[near_one] = np.linalg.norm(images, axis=0)
        left[:, near_one] = images / cosines[near_one]
    return left, cosines, np.linalg.norm(lower @ right.T, axis=0), right.T
