"""An exact covariance, where A'A and L'L are diagonal in one Kronecker product of unitary bases."""

from __future__ import annotations

import numpy as np

from .._krylov.spaces import Space
from .._methods.penalised.precision import white_noise
from .._methods.penalised.shared_basis import SharedBasis
from .._structure.eigenbases import along_axes
from .._typing import Array
from .covariance import Covariance

_TOUCHED = 1e-12  # an unknown's share in the null space


class Diagonalised(Covariance):
    """`data` and `penalty` are the eigenvalues of A'A and mu L'L."""

    method = "a Kronecker basis"

    def __init__(self, domain: Space, basis: SharedBasis, mu: float) -> None:
        self.domain = domain
        self.bases = basis.bases
        self._gains = basis.gains(mu)
        self.data, self.penalty = basis.data, mu * basis.penalty
        if not mu:
            self.data = basis.without_rounding(basis.data)
            self._gains = self._gains * (self.data > 0)
        self.has_null_space = not self._gains.all()

    @property
    def _parts(self) -> int:
        return 1 + self.domain.is_complex

    def solve(self, right: Array) -> Array:
        coefficients = along_axes([basis.conj().T for basis in self.bases], right)
        return along_axes(self.bases, self._gains * coefficients)

    def draw(self, rng: np.random.Generator) -> Array:
        return along_axes(self.bases, self._gains**0.5 * white_noise(self.domain, rng))

    def variances(self, roots: list[Array] | None) -> Array:
        bases = self.bases if roots is None else list(map(np.matmul, roots, self.bases))
        shares = [abs(basis) ** 2 for basis in bases]
        variances = self._parts * along_axes(shares, self._gains)
        if self.has_null_space:
            variances[along_axes(shares, 1.0 * (self._gains == 0)) > _TOUCHED] = np.inf
        return variances

    def freedom(self) -> float:
        return self._parts * float(self.data @ self._gains)

    def volume(self) -> tuple[float, int]:
        is_held = self.penalty > 0
        seen = self.data[~is_held & (self.data > 0)]
        total = np.log1p(self.data[is_held] / self.penalty[is_held]).sum() + np.log(seen).sum()
        return self._parts * float(total), self._parts * seen.size
