"""An exact covariance for a long curve, from the banded Cholesky factor ``H = U'U``."""

import functools
import math

import numpy as np
import scipy.linalg

from .._methods.penalised.banded import Banded
from .._methods.penalised.pencil import Pencil
from .._methods.penalised.precision import white_noise
from .._typing import Array
from .covariance import Covariance

_DIGITS = 12  # to which whole-number differences are restored, as their determinant is sensitive


class BandedCovariance(Covariance):
    """Raises LinAlgError if H is singular."""

    method = "a banded factor"

    def __init__(self, pencil: Pencil, mu: float, bands: Banded) -> None:
        self._domain, self._mu, self._bands = pencil.op.domain, mu, bands
        self._factor = scipy.linalg.cholesky_banded(bands.data + mu * bands.penalty)
        self._width, self._parts = len(self._factor) - 1, 1 + self._domain.is_complex

    def solve(self, right: Array) -> Array:
        return scipy.linalg.cho_solve_banded((self._factor, False), right)

    def draw(self, rng: np.random.Generator) -> Array:
        noise = white_noise(self._domain, rng)
        return scipy.linalg.solve_banded((0, self._width), self._factor, noise)

    def variances(self, roots: list[Array] | None) -> Array:
        return self._parts * self._inverse[:, 0].real

    def freedom(self) -> float:
        products = np.sum(self._inverse * _by_rows(self._bands.data).conj(), axis=0).real
        return self._parts * float(2 * products.sum() - products[0])

    def volume(self) -> tuple[float, int]:
        """Without its last rows and columns, L'L is regular if those pin down its null space."""
        ramps, band = self._bands.ramps, self._bands.penalty
        total = 2 * np.log(self._factor[-1].real).sum()
        if not self._mu:  # which leaves everything free
            return self._parts * float(total), self._parts * band.shape[1]
        count = int(ramps.is_free.sum())
        rank, unit = band.shape[1] - count, band[-1, 0].real or 1.0
        ends = [
            ramps.combination(each)[rank:] for each in np.eye(ramps.is_free.size)[ramps.is_free]
        ]
        try:
            held = scipy.linalg.cholesky_banded(np.round(band[:, :rank] / unit, _DIGITS))
        except np.linalg.LinAlgError:
            return math.nan, 0
        total -= 2 * np.log(held[-1].real).sum()
        total += 2 * np.linalg.slogdet(np.reshape(ends, (count, count))).logabsdet
        return self._parts * float(total - rank * math.log(self._mu * unit)), self._parts * count

    @functools.cached_property
    def _inverse(self) -> Array:
        """Its band, row by row from the diagonal, by Takahashi's recurrence."""
        rows = _by_rows(self._factor)
        inverse = np.empty_like(rows)
        corner = np.zeros((self._width + 1,) * 2, rows.dtype)
        for index in reversed(range(len(rows))):
            ratios = rows[index, 1:] / rows[index, 0]
            corner[1:, 1:] = corner[:-1, :-1].copy()
            corner[0, 1:] = -ratios @ corner[1:, 1:]
            corner[1:, 0] = corner[0, 1:].conj()
            corner[0, 0] = rows[index, 0] ** -2 - ratios @ corner[1:, 0]
            inverse[index] = corner[0]
        return inverse


def _by_rows(band: Array) -> Array:
    """From LAPACK's upper band to the entries of each row, from its diagonal on."""
    return np.transpose([np.pad(line[k:], (0, k)) for k, line in enumerate(band[::-1])])
