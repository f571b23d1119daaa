"""Tikhonov's method in general form by the generalised singular value decomposition of (A, L)."""

import numpy as np

from ..._rules.bracketing import Span
from ..._rules.colour import Residuals
from ..._rules.criteria import grid_between
from ..._rules.curves import VANISHING, Spectrum
from ..._rules.rules import Fixed
from ..._rules.survey import Exact
from ..._run.probes import probe_count
from ..._run.run import History, Stepping
from ..._typing import Array
from ..window import Window
from .dense_pair import gather, operator_matrix, own_part, penalty_matrix, scatter
from .estimator import ScaledMethod
from .scaled_problem import ScaledProblem

_ROUNDING = 16  # times the precision: the error of a singular value
_DOUBLE_ROUNDING = _ROUNDING * float(np.finfo(float).eps)
_HARMLESS = 1e-9  # the ends of a search, beside the squared singular values
_SMALLEST_SINE = 1e-10  # curvature on 2600 points has 1e-6


class GeneralisedSvd(ScaledMethod):
    """``A X = U diag(cosines)`` and ``L X = V diag(sines)``, which gives the whole curve."""

    name = "generalised SVD"
    survey: Exact
    # Beyond these ends, the rounding errors of one term would outweigh the other.
    span = Span(1e-30, 1e22)

    def __init__(self, scaled: ScaledProblem, history: History) -> None:
        super().__init__(scaled, history)
        pencil, rounding = self.pencil, _ROUNDING * self.pencil.op.eps
        self._a, self._ell = operator_matrix(pencil), penalty_matrix(pencil)
        self._b = gather(pencil.op.range, scaled.b)
        stack = np.vstack([self._a, self._ell])
        left, values, right = np.linalg.svd(stack, full_matrices=False)
        is_kept = ~_are_null(stack, values, right, _ROUNDING * pencil.eps)
        self._is_singular = is_kept.sum() < stack.shape[1]
        upper, lower = np.split(left[:, is_kept], [len(self._a)])
        self._left, cosines, sines, rotation = _cosine_sine(upper, lower)
        self._basis = right[is_kept].T / values[is_kept] @ rotation
        self._cosines = cosines * (cosines > rounding)
        self._sines = sines * (sines > max(rounding, _SMALLEST_SINE))
        self._left *= self._cosines > 0
        spectrum = self._spectrum()
        smallest, largest = spectrum.extreme_singular_values()
        ends = (self.span.clip(mu) for mu in (largest**2 / _HARMLESS, smallest**2 * _HARMLESS))
        self.survey = Exact(
            scaled.units, spectrum, self._residuals, grid_between(*ends), self.model_order
        )
        self.curve = None if isinstance(self.problem.rule, Fixed) else spectrum

    @property
    def x(self) -> Array:
        return scatter(self.pencil.op.domain, self._y)

    def _spectrum(self) -> Spectrum:
        """That of the problem in standard form. The null space of L fits its part exactly."""
        coefficients = self._b @ self._left
        nullity = len(self._b) - np.count_nonzero(self._cosines)
        outside = np.linalg.norm(self._b - self._left @ coefficients) ** 2 if nullity else 0.0
        is_damped = (self._sines > 0) & (self._cosines > 0)
        return Spectrum(
            np.r_[(self._cosines[is_damped] / self._sines[is_damped]) ** 2, 0],
            np.r_[coefficients[is_damped] ** 2, outside],
            np.r_[np.ones(is_damped.sum()), nullity],
        )

    def _residuals(self, mu: Array) -> Residuals:
        space, window = self.pencil.op.range, Window(self.scaled.system)
        data = [self._b]
        for seed in range(probe_count(self.pencil.op)):
            space.fill_with_signs(2 + seed, signs := space.empty())
            data.append(gather(space, signs))
        kept = self._cosines**2 / (self._cosines**2 + mu[:, None] * self._sines**2)
        left = data - (kept[:, None] * (data @ self._left)) @ self._left.T
        entries = window.joined(window(own_part(space, left)))
        return window.residuals(mu, entries[:, 0], entries[:, 1:])

    def minimise(self, mu: float, rtol: float) -> Stepping[float]:
        yield
        mu = min(max(mu, VANISHING), self.span.highest)
        weights = self._cosines**2 + mu * self._sines**2
        gains = self._cosines / weights
        self._y = y = self._basis @ (gains * (self._b @ self._left))
        misfit = self._b - self._a @ y
        gradient = misfit @ self._a - mu * (self._ell @ y) @ self._ell
        error = np.linalg.norm(self._basis @ (gradient @ self._basis / weights))  # a Newton step
        residual = float(np.linalg.norm(misfit))
        self.record(lambda: self.x, mu, residual, 1.0, is_step=True)
        return float(error / max(float(np.linalg.norm(y)), self.scaled.origin_norm, 1 / (1 + mu)))

    def settle_null_space(self) -> bool:
        return bool(self._is_singular)  # the basis never leaves the row space


def _are_null(matrix: Array, values: Array, right: Array, rounding: float) -> Array:
    """Which right singular vectors every row annihilates, to the `rounding` of its own entries."""
    is_null = values <= rounding * values[0]
    candidates = right[is_null].T
    allowed = rounding * (abs(matrix) @ abs(candidates)) + _DOUBLE_ROUNDING * values[0]
    is_null[is_null] = (abs(matrix @ candidates) <= allowed).all(axis=0)
    return is_null


def _cosine_sine(upper: Array, lower: Array) -> tuple[Array, Array, Array, Array]:
    """U, the cosines, the sines and the common right vectors of an orthonormal matrix's halves.

    Cosines near 1 do not tell their vectors apart, so there the sines do (Van Loan's method).
    """
    size = upper.shape[1]
    left, cosines, right = np.linalg.svd(upper, full_matrices=len(upper) < size)
    left, cosines = (
        np.pad(left, ((0, 0), (0, size - len(cosines)))),
        np.pad(cosines, (0, size - len(cosines))),
    )
    near_one = slice(np.count_nonzero(cosines**2 > 1 / 2))
    if (small := lower @ right[near_one].T).size:
        right[near_one] = np.linalg.svd(small, len(small) < small.shape[1]).Vh @ right[near_one]
        images = upper @ right[near_one].T
        cosines[near_one] = np.linalg.norm(images, axis=0)
        left[:, near_one] = images / cosines[near_one]
    return left, cosines, np.linalg.norm(lower @ right.T, axis=0), right.T
