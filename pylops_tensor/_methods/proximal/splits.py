"""The parts that ADMM adds to the loss. They know a prior by its value and its proximal map.

A function that is not smooth gets a copy z of its argument. In Douglas and Rachford's form, one
array holds the copy and its scaled multiplier u: ``t = z + u``, and z is the proximal map of t.
"""

import abc
import copy
from typing import Self

import numpy as np

from ..._kernels import vectors
from ..._problem.bounds import Bounds
from ..._problem.penalty import Penalty
from ..._terms.functions import Function
from ..._typing import Array
from ..penalised.pencil import Pencil

# Chosen on the problems of benchmarks/blocky.py with seed 0, by the products that they take.
_RELAXATION = 1.7
_BALANCE = 1.5  # rho, over the ratio of how far multiplier and copy move
_LARGEST_IMBALANCE = 100  # that one step of balancing believes
_BLIND_STEP = 4  # the factor on rho if only one of the two has moved
_LEAST_RHO = 1e-8
# Of A'A. A larger rho on the bounds would freeze x in the prior's null space, as if converged.
_LARGEST_RHO = 100


class Part(abc.ABC):
    """It starts with ``mu = 1``. `rho` weighs its L'L in the matrix of the least-squares step."""

    rho = 1.0

    @abc.abstractmethod
    def pull(self, x: Array, descent: Array) -> None:
        """Add half of the negative gradient of its part in the least-squares step."""

    @abc.abstractmethod
    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        """Its value and its duality gap. Adds half of its multiplier's pull to `descent`."""

    @abc.abstractmethod
    def scale_mu(self, growth: float) -> None: ...

    def update(self, x: Array) -> None:  # noqa: B027
        """Take the proximal step."""

    def balance(self) -> None:  # noqa: B027
        """Adapt rho."""

    def copy(self) -> Self:
        return copy.copy(self)

    def follow(self, leader: Self, share: float = 1.0) -> None:  # noqa: B027
        """Take the `leader`'s rho, and keep this `share` of the difference from it."""


class Smooth(Part):
    """``mu ||L x||^2``, which enters the least-squares step as it is."""

    def __init__(self, pencil: Pencil) -> None:
        self._pencil = pencil

    def pull(self, x: Array, descent: Array) -> None:
        self.certify(x, descent)

    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        pencil = self._pencil
        roughness = pencil.penalty.add_gradient(x, descent, 1 / pencil.penalty_scale, -self.rho)
        return self.rho * roughness**2, 0.0

    def scale_mu(self, growth: float) -> None:
        self.rho *= growth


class Split(Part):
    """``mu f(L x)``. Its part in the least-squares step is ``rho ||L x - z + u||^2``."""

    def __init__(self, function: Function, operator: Penalty, x: Array, rho: float) -> None:
        self._function, self._operator, self._space = function, operator, operator.parts[0].range
        self.rho, self._mu, self.t = rho, 1.0, operator.apply(x)
        self._last_balanced: tuple[Array, Array] | None = None
        self._take_prox()

    def pull(self, x: Array, descent: Array) -> None:
        target = self._operator.apply(x, -1.0)
        for part in vectors.chunks(target.shape[1]):
            target[:, part] += 2 * self.z[:, part] - self.t[:, part]
        self._operator.add_adjoint(target, descent, self.rho)

    def update(self, x: Array) -> None:
        image = self._operator.apply(x, _RELAXATION)
        for part in vectors.chunks(image.shape[1]):
            self.t[:, part] += image[:, part] - _RELAXATION * self.z[:, part]
        del image, self.z
        self._take_prox()

    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        """By Fenchel and Young, since ``2 rho u`` is a subgradient at z."""
        image, u = self._operator.apply(x), self.t - self.z
        self._operator.add_adjoint(u, descent, -self.rho)
        value = self._mu * self._function(image)
        image -= self.z
        slope = 2 * self.rho * self._space.dot(u.ravel(), image.ravel()).real
        return value, value - self._mu * self._function(self.z) - slope

    def scale_mu(self, growth: float) -> None:
        self._mu, self.rho, self._last_balanced = self._mu * growth, self.rho * growth, None

    def balance(self) -> None:
        multiplier = self.rho * (self.t - self.z)
        before, self._last_balanced = self._last_balanced, (self.z, multiplier)
        if before is None:
            return
        moved = self._space.norm((self.z - before[0]).ravel())
        turned = self._space.norm((multiplier - before[1]).ravel())
        if moved and turned:
            imbalance = _BALANCE * turned / moved / self.rho
            imbalance = min(max(imbalance, 1 / _LARGEST_IMBALANCE), _LARGEST_IMBALANCE)
            self._set_rho(self.rho * imbalance**0.5)
        elif turned:
            self._set_rho(self.rho * _BLIND_STEP)
        elif moved and self.rho > _LEAST_RHO:
            self._set_rho(self.rho / _BLIND_STEP)

    def copy(self) -> Self:
        other = copy.copy(self)
        other.t, other._last_balanced = self.t.copy(), None  # noqa: SLF001
        return other

    def follow(self, leader: Self, share: float = 1.0) -> None:
        if self.rho != leader.rho:
            self._set_rho(leader.rho)
        if share != 1:
            self.t = leader.t + share * (self.t - leader.t)
            self._take_prox()

    def _set_rho(self, rho: float) -> None:
        """The copy and the true multiplier stay."""
        self.t -= self.z
        self.t *= self.rho / rho
        self.t += self.z
        self.rho = rho

    def _take_prox(self) -> None:
        self.z = self._function.prox(self.t, self._mu / (2 * self.rho))


class Box(Split):
    """Its rho grows with this `power` of mu. `peak` is about the largest eigenvalue of A'A."""

    def __init__(
        self, bounds: Bounds, identity: Penalty, x: Array, rho: float, power: float, peak: float
    ) -> None:
        super().__init__(bounds, identity, x, rho)
        self._bounds, self._power, self._peak = bounds, power, peak

    def scale_mu(self, growth: float) -> None:
        largest, self._last_balanced = max(self.rho, _LARGEST_RHO * self._peak), None
        self._set_rho(min(max(self.rho * growth**self._power, _LEAST_RHO), largest))

    def project(self, x: Array) -> Array:
        """Within the bounds, and on them wherever they push back."""
        return np.where(self.z[0] == self.t[0], self._bounds.clip(x), self.z[0])
