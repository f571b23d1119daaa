"""FISTA for ``||A x - b||^2 + mu f(x)``, where f is a sum of norms (Beck and Teboulle).

The step length follows the curvature along the steps, which on a sparse support is far below the
norm of A. The momentum starts anew whenever it points uphill (O'Donoghue and Candes). Residual and
gradient are linear in x, so those of the extrapolated point cost no product.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from ..._kernels import vectors
from ..._terms.functions import Norms
from ..._typing import Array
from ..penalised.pencil import Pencil
from .squared_loss import least_misfit

# Factors on the curvature: after each step, and on what a step that was too long has met.
_OPTIMISM, _CAUTION = 0.92, 1.4


class Point(NamedTuple):
    x: Array
    residual: Array
    descent: Array  # A' residual

    def beyond(self, earlier: Point, share: float) -> Point:
        """In place of `earlier`, since fresh memory costs as much as the arithmetic."""
        if earlier is self:
            return self
        for own, other in zip(self, earlier, strict=True):
            other -= own
            other *= -share
            other += own
        return earlier


class Fista:
    """The state for one right-hand side. `metric` is about the diagonal of A'A."""

    def __init__(
        self, pencil: Pencil, norms: Norms, b: Array, x: Array, metric: Array | float
    ) -> None:
        self._pencil, self._norms, self.b, self._metric = pencil, norms, b, metric
        self._domain, self._range = pencil.op.domain, pencil.op.range
        self._earlier = self.point = self._at(x)
        self._curvature = self.change = 1.0
        self.rounding = least_misfit(pencil, b)
        self.set_mu(0.0)

    def set_mu(self, mu: float) -> None:
        self._mu, self._age, self._looks = mu, 0, 0
        self._mean = self.point.residual.copy(), self.point.descent.copy()
        self._dual = -math.inf

    @property
    def residual(self) -> Array:
        return self.point.residual

    def perturbed(self, change: Array) -> Fista:
        other = copy.copy(self)
        other.b = self.b + change
        other.point = other._earlier = other._at(self.point.x.copy())
        return other

    def draw_towards(self, leader: Fista, share: float) -> None:
        self.b = leader.b + share * (self.b - leader.b)
        self.point = self._earlier = leader.point.beyond(self.point, -share)

    def step(self, probe: Fista | None = None) -> None:
        """A `probe` takes the same step, which must be short enough for their difference too."""
        share = self._age / (self._age + 3)
        start = self.point.beyond(self._earlier, share)
        while True:
            curvature = self._curvature
            x = self._shrunk(start, curvature)
            residual = self._residual(x)
            move, bend = x - start.x, residual - start.residual
            if self._has_room_for(move, bend):
                break
        self._earlier, self.point = self.point, Point(x, residual, self._pencil.adjoint(residual))
        if probe is not None:
            start = probe.point.beyond(probe._earlier, share)
            probe._earlier = probe.point
            probe.point = probe._at(self._shrunk(start, curvature))
            self._has_room_for(
                probe.point.x - start.x - move, probe.point.residual - start.residual - bend
            )
        elif self.change:
            self._curvature *= _OPTIMISM
        advance = x - self._earlier.x
        self._age = 0 if self._domain.dot(self._weighted(move), advance).real < 0 else self._age + 1
        self.change = self._domain.norm(advance) / (self._domain.norm(x) or 1.0)

    def _has_room_for(self, move: Array, image: Array) -> bool:
        """Whether the curvature along `move` is no more than assumed. If not, assume more."""
        length = self._domain.dot(move, self._weighted(move)).real
        curvature = (self._range.sum_of_squares(image) - self.rounding) / (length or math.inf)
        if curvature <= self._curvature:
            return True
        self._curvature = _CAUTION * curvature
        return False

    def _weighted(self, move: Array) -> Array:
        return move if isinstance(self._metric, float) else self._metric * move

    def objective(self) -> float:
        penalty = self._mu * self._norms(self.point.x[None])
        return self._range.sum_of_squares(self.point.residual) + penalty

    def lower_bound(self) -> float:
        """On the objective, from the dual problem. The mean residual is often the better guess."""
        self._looks += 1
        for mean, latest in zip(self._mean, self.point[1:], strict=True):
            vectors.combine(rate := 4 / (self._looks + 3), latest, 1 - rate, mean, mean)
        for residual, descent in (self.point[1:], self._mean):
            excess = self.least_mu_for(descent) / self._mu
            overlap = self._range.dot(residual, self.b).real
            squares = self._range.sum_of_squares(residual)
            scale = min(1 / (excess or 1.0), max(overlap, 0) / (squares or 1.0))
            self._dual = max(self._dual, scale * (2 * overlap - scale * squares))
        return self._dual

    def least_mu_for(self, descent: Array) -> float:
        """At which the prior holds x against this `descent`: twice its dual norm."""
        return 2 * self._domain.max(self._norms.lengths(descent[None]) / self._norms.weights)

    def _shrunk(self, start: Point, curvature: float) -> Array:
        lengths = 1 / (curvature * self._metric)
        x = lengths * start.descent
        x += start.x
        return self._norms.prox(x[None], lengths * self._mu / 2)[0]

    def _residual(self, x: Array) -> Array:
        op, residual = self._pencil.op, np.empty_like(self.b)
        op.forward(x, residual, -1 / self._pencil.op_scale, self.b, 1.0)
        return residual

    def _at(self, x: Array) -> Point:
        residual = self._residual(x)
        return Point(x, residual, self._pencil.adjoint(residual))
