"""The parts that ADMM adds to the loss. They know a prior by its value and its proximal map.

A function that is not smooth gets a copy z of its argument. In Douglas and Rachford's form, one
array holds the copy and its scaled multiplier u: ``t = z + u``, and z is the proximal map of t.
"""

import abc
import copy
import math
from typing import Self

from ..._kernels import vectors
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
_STIFFEST = 1e6  # rho over the weight, to which a copy that never moves may drive it
# Of A'A. A larger rho on the bounds would freeze x in the prior's null space, as if converged.
_LARGEST_RHO = 100


class Part(abc.ABC):
    """It starts with a weight of 1. `rho` weighs its L'L in the least-squares step's matrix."""

    rho = weight = 1.0
    leaves_ramps_free = False  # although `response` charges them for their ends

    def __init__(self, operator: Penalty, gain: float = 1.0, offset: Array | None = None) -> None:
        self.operator, self.gain, self.offset = operator, gain, offset

    def response(self, values: Array) -> Array:
        """The eigenvalues of what it adds to that matrix, from those of L'L."""
        return self.rho * values

    def times(self, p: Array, out: Array) -> None:
        """Set `out` to what it adds to the product of that matrix with p."""
        self.operator.apply_gram(p, out, 1 / self.gain, self.rho)

    def _shifted(self, x: Array) -> Array:
        return x if self.offset is None else x + self.offset

    @abc.abstractmethod
    def pull(self, x: Array, descent: Array) -> None:
        """Add half of the negative gradient of its part in the least-squares step."""

    @abc.abstractmethod
    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        """Its value and its duality gap. Adds half of its multiplier's pull to `descent`."""

    def reweigh(self, weight: float) -> None:
        self.rho, self.weight = self.rho * weight / self.weight, weight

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

    def pull(self, x: Array, descent: Array) -> None:
        self.certify(x, descent)

    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        roughness = self.operator.add_gradient(self._shifted(x), descent, 1 / self.gain, -self.rho)
        return self.rho * roughness**2, 0.0


class Split(Part):
    """``weight f(L x)``. Its part in the least-squares step is ``rho ||L x - z + u||^2``."""

    least_rho = 0.0  # beside a well-conditioned A, a smaller one only slows the multiplier down

    def __init__(
        self,
        function: Function,
        operator: Penalty,
        gain: float,
        offset: Array | None,
        x: Array,
        rho: float,
    ) -> None:
        super().__init__(operator, gain, offset)
        self._function, self._space = function, operator.parts[0].range
        self.rho, self.t = rho, self._image(x)
        self._last_balanced: tuple[Array, Array] | None = None
        self._take_prox()

    @property
    def is_copy(self) -> bool:
        """Whether z is one of x itself."""
        return self.operator.is_identity and len(self.z) == 1

    def pull(self, x: Array, descent: Array) -> None:
        if square := self.operator.square:  # which saves a product
            self.operator.add_adjoint(2 * self.z - self.t, descent, self.rho / self.gain)
            vectors.add_multiple(-self.rho * square / self.gain**2, self._shifted(x), descent)
        else:
            self.operator.add_adjoint(self._miss(x), descent, self.rho / self.gain)

    def update(self, x: Array) -> None:
        image = self._image(x, _RELAXATION)
        for part in vectors.chunks(image.shape[1]):
            self.t[:, part] += image[:, part] - _RELAXATION * self.z[:, part]
        del image, self.z
        self._take_prox()

    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        """By Fenchel and Young, since ``2 rho u`` is a subgradient at z."""
        image, u = self._image(x), self.t - self.z
        self.operator.add_adjoint(u, descent, -self.rho / self.gain)
        value = self.weight * self._function(image)
        image -= self.z
        slope = 2 * self.rho * self._space.dot(u.ravel(), image.ravel()).real
        if 0 < value < math.inf:
            return value, abs(value - self.weight * self._function(self.z) - slope)
        return 0.0, abs(slope) + self.rho * self._space.sum_of_squares(image.ravel())

    def reweigh(self, weight: float) -> None:
        super().reweigh(weight)
        self._last_balanced = None
        if self.rho < self.least_rho:
            self._set_rho(self.least_rho)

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
        elif turned and self.rho < _STIFFEST * self.weight:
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

    def _image(self, x: Array, factor: float = 1.0) -> Array:
        return self.operator.apply(self._shifted(x), factor / self.gain)

    def _miss(self, x: Array) -> Array:
        """``z - u - L x``"""
        miss = self._image(x, -1.0)
        for part in vectors.chunks(miss.shape[1]):
            miss[:, part] += 2 * self.z[:, part] - self.t[:, part]
        return miss

    def _set_rho(self, rho: float) -> None:
        """The copy and the true multiplier stay."""
        rho = max(rho, self.least_rho)
        self.t -= self.z
        self.t *= self.rho / rho
        self.t += self.z
        self.rho = rho

    def _take_prox(self) -> None:
        self.z = self._function.prox(self.t, self.weight / (2 * self.rho))


class Constraint(Split):
    """Its `weight` is that of the priors beside it, with whose `power` its rho grows."""

    power, peak = 1.0, 1.0  # the last is about the largest eigenvalue of A'A

    def reweigh(self, weight: float) -> None:
        largest, growth = max(self.rho, _LARGEST_RHO * self.peak), weight / self.weight
        self.weight, self._last_balanced = weight, None
        self._set_rho(min(max(self.rho * growth**self.power, _LEAST_RHO), largest))


class Misfit(Split):
    """A loss that is not the squared one. Its operator is A."""

    def __init__(self, loss: Function, pencil: Pencil, b: Array, x: Array) -> None:
        self._b = b
        operator = Penalty([pencil.op], pencil.penalty.dims, pencil.penalty.layout)
        super().__init__(loss, operator, pencil.op_scale, None, x, 1.0)

    def _image(self, x: Array, factor: float = 1.0) -> Array:
        return super()._image(x, factor) - factor * self._b
