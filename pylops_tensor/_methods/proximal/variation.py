"""Total variation: the sum of the lengths of the differences ``z = D x``."""

import math
from dataclasses import replace

import numpy as np

from ..._kernels.vectors import as_real
from ..._rules.search import Span
from ..._typing import Array, Shape
from ..penalised.pencil import Pencil
from .terms import RELAXATION, Prior, Split

_FIRST_RHO = 2.0  # makes the threshold a part of a typical entry
_LEAST_THRESHOLD = 1e-30  # single precision can still divide by it
_FLAT_MU = 100.0  # for each unknown: x is constant long before


def variation_span(lowest: float, unknowns: int) -> Span:
    """The residual grows like mu, not like its root, so the stride is the root of the usual one."""
    return Span(lowest, _FLAT_MU * unknowns, stride=3.0, is_rough=True)


class Variation(Split, Prior):
    """The pencil's L is D. `peak` is about the largest eigenvalue of A'A."""

    box_power, needs_continuation = 1.0, True

    def __init__(self, pencil: Pencil, axes: Shape, x: Array, peak: float) -> None:
        self._space = space = pencil.op.domain
        self._differences = pencil.grid.differences(axes, space.is_complex)
        self._data_size, x = pencil.op.range.real_dimension, as_real(x)
        self.t, self._mu = self._differences.field(x), 1.0
        self.rho = self.box_rho = _FIRST_RHO * math.sqrt(space.real_dimension * peak)
        self._shrink(self._differences.lengths(self.t))
        lowest = self.mu_for(pencil.op.margin) * pencil.least_share
        self.span = replace(variation_span(lowest, space.real_dimension), climbs_first=True)

    def mu_for(self, noise: float) -> float:
        return noise / math.sqrt(self._data_size)  # sigma

    def parts(self) -> tuple[Array, Array]:
        u = self._share * self.t
        return self.t - u, u

    def pull(self, x: Array, descent: Array) -> None:
        weights = self.rho, -2 * self.rho, -self.rho
        self._differences.add_adjoint(self.t, self._share, as_real(x), weights, as_real(descent))

    def update(self, x: Array) -> None:
        self._shrink(self._differences.relax(self.t, self._share, as_real(x), RELAXATION))

    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        x, descent = as_real(x), as_real(descent)
        field = self._differences.field(x)
        value = self._mu * self._differences.total(self._differences.lengths(field))
        pairing = 2 * self.rho * self._space.dot(self.parts()[1].ravel(), field.ravel()).real
        self._differences.add_adjoint(self.t, self._share, x, (0, -self.rho, 0), descent)
        return value, value - pairing

    def scale_mu(self, growth: float) -> None:
        super().scale_mu(growth)
        self.set_rho(self.rho * growth, growth)

    def set_rho(self, rho: float, growth: float = 1.0) -> None:
        super().set_rho(rho, growth)
        self._mu *= growth
        self._shrink(self._differences.lengths(self.t))

    def _shrink(self, lengths: Array) -> None:
        """u is t, cut to the threshold's length."""
        threshold = max(self._mu / (2 * self.rho), _LEAST_THRESHOLD)
        np.maximum(lengths, threshold, out=lengths)
        self._share = self._differences.spread(np.divide(threshold, lengths, out=lengths))
