"""Tikhonov's prior, ``||L x||^2``. It is smooth, and enters the least-squares step as it is."""

from ..._rules.search import Span
from ..._typing import Array
from ..penalised.pencil import Pencil
from .terms import Prior

_FIRST_MU = 100  # times the squared relative noise. Chosen on benchmarks/blocky.py

# Times the precision and the peak. Below it, the rounding errors of many steps pile up in x.
_LEAST_MU = 100


class Quadratic(Prior):
    """`peak` is about the largest eigenvalue of A'A."""

    rho, box_power = 1.0, 0.5

    def __init__(self, pencil: Pencil, peak: float) -> None:
        self._pencil, self.box_rho = pencil, pencil.typical_share
        self.needs_continuation = pencil.is_wide
        lowest = _LEAST_MU * pencil.op.eps * peak * pencil.least_share
        self.span = Span(lowest, 1 / pencil.least_mu, is_rough=True)

    def mu_for(self, noise: float) -> float:
        return _FIRST_MU * noise**2

    def pull(self, x: Array, descent: Array) -> None:
        self.certify(x, descent)

    def certify(self, x: Array, descent: Array) -> tuple[float, float]:
        pencil = self._pencil
        roughness = pencil.penalty.add_gradient(x, descent, 1 / pencil.penalty_scale, -self.rho)
        return self.rho * roughness**2, 0.0

    def scale_mu(self, growth: float) -> None:
        self.rho *= growth
