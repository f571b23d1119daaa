"""What ADMM asks of each term that it adds to the loss. A new prior is a `Prior` in a new file.

A term that is not smooth gets a copy z of its argument. In Douglas and Rachford's form one array
holds both the copy and its scaled multiplier u: ``t = z + u``, where u is the part of t that the
proximal map takes away.
"""

import abc
import copy
from typing import Self

from ..._krylov.spaces import Space
from ..._rules.search import Span
from ..._typing import Array

# Chosen on the problems of benchmarks/blocky.py with seed 0, by the products that they take.
RELAXATION = 1.7
_BALANCE = 1.5  # rho, over the ratio of how far multiplier and copy move
_LARGEST_IMBALANCE = 100  # that one step of balancing believes
_BLIND_STEP = 4  # the factor on rho if only one of the two has moved
LEAST_RHO = 1e-8


class Term(abc.ABC):
    """`rho` is its weight in the matrix of the least-squares step."""

    rho: float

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

    def balance(self, space: Space) -> None:  # noqa: B027
        """Adapt rho. Its arrays are spread as the vectors of this `space` are."""

    def twin(self) -> Self:
        return copy.copy(self)

    def follow(self, leader: Self, share: float = 1.0) -> None:  # noqa: B027
        """For a twin: take the `leader`'s rho, and keep this `share` of the difference from it."""


class Prior(Term):
    """``mu P(x)``, which starts with ``mu = 1``. Its rho weighs ``L'L``."""

    span: Span
    box_rho: float  # with which a box starts beside it
    box_power: float  # of mu, with which that rho then grows
    needs_continuation: bool  # whether a tiny mu is best approached from larger ones

    @abc.abstractmethod
    def mu_for(self, noise: float) -> float:
        """A first guess, for noise of this norm relative to the data."""


class Split(Term):
    """Its part in the least-squares step is ``rho ||argument - z + u||^2``."""

    t: Array
    _last_balanced: tuple[Array, Array] | None = None

    @abc.abstractmethod
    def parts(self) -> tuple[Array, Array]:
        """The copy z, and the scaled multiplier u."""

    def set_rho(self, rho: float, growth: float = 1.0) -> None:
        """The copy stays, and the true multiplier grows by `growth`."""
        z, u = self.parts()
        self.t, self.rho = z + u * (growth * self.rho / rho), rho

    def scale_mu(self, growth: float) -> None:
        self._last_balanced = None

    def balance(self, space: Space) -> None:
        z, u = self.parts()
        u *= self.rho
        before, self._last_balanced = self._last_balanced, (z, u)
        if before is None:
            return
        moved, turned = space.norm(z - before[0]), space.norm(u - before[1])
        if moved and turned:
            imbalance = _BALANCE * turned / moved / self.rho
            imbalance = min(max(imbalance, 1 / _LARGEST_IMBALANCE), _LARGEST_IMBALANCE)
            self.set_rho(self.rho * imbalance**0.5)
        elif turned:
            self.set_rho(self.rho * _BLIND_STEP)
        elif moved and self.rho > LEAST_RHO:
            self.set_rho(self.rho / _BLIND_STEP)

    def twin(self) -> Self:
        twin = copy.copy(self)
        twin.t = self.t.copy()
        return twin

    def follow(self, leader: Self, share: float = 1.0) -> None:
        if self.rho != leader.rho:
            self.set_rho(leader.rho)
        if share != 1:
            self.t = leader.t + share * (self.t - leader.t)
