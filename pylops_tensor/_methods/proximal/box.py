"""Bounds on the unknowns, by a copy ``z = x`` that obeys them."""

import numpy as np

from ..._kernels import vectors
from ..._krylov.spaces import Space
from ..._problem.bounds import Bounds
from ..._typing import Array
from .terms import LEAST_RHO, RELAXATION, Prior, Split

# Of A'A. A larger rho would freeze x in the penalty's null space, which looks converged.
_LARGEST_RHO = 100


class Box(Split):
    """Its rho weighs the identity. `peak` is about the largest eigenvalue of A'A."""

    def __init__(self, bounds: Bounds, space: Space, prior: Prior, x: Array, peak: float) -> None:
        self._space = space
        self._bounds, self._power, self._peak = bounds, prior.box_power, peak
        self.t, self.rho = x.copy(), prior.box_rho

    def parts(self) -> tuple[Array, Array]:
        z = self._bounds.clip(self.t)
        return z, self.t - z

    def pull(self, x: Array, descent: Array) -> None:
        z = self._bounds.clip(self.t)
        z += z - self.t - x
        vectors.add_multiple(self.rho, z, descent)

    def update(self, x: Array) -> None:
        vectors.add_multiple(RELAXATION, x - self._bounds.clip(self.t), self.t)

    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        z, u = self.parts()
        vectors.add_multiple(-self.rho, u, descent)
        return 0.0, 2 * self.rho * self._space.dot(u, z - x).real

    def scale_mu(self, growth: float) -> None:
        super().scale_mu(growth)
        largest = max(self.rho, _LARGEST_RHO * self._peak)
        self.set_rho(min(max(self.rho * growth**self._power, LEAST_RHO), largest))

    def project(self, x: Array) -> Array:
        """Within the bounds, and on them wherever they push back."""
        z = self._bounds.clip(self.t)
        return np.where(z == self.t, self._bounds.clip(x), z)
