"""A noise norm stated as ``sigma * sqrt(size)``, from which the drawn one differs by chance.

Where the drawn norm is the larger, the discrepancy principle has to fit noise to reach the stated
one. That shows on the curve: the residual is still above it where the predictive risk is least.
"""

import math
from dataclasses import dataclass

import numpy as np

from .criteria import Criterion, search_grid
from .curves import VANISHING, Curve
from .discrepancy import match_residual

# Standard deviations of the drawn norm. One draw in 4000 is further above the stated one.
_DEVIATIONS = 3.5
# Either proves that the discrepancy principle fits noise: so many variances that are left to fit
# at the least risk, or so much growth of the solution in fitting them. With less, an exact
# noise_norm would often be overruled too in tests/differential.py.
_VARIANCES = 3.0
_GROWTH = 1.5
# A ratio of mu. If chance cannot move the choice further, it is not worth a look.
_HARMLESS_SHIFT = 10.0
_DOWNWARDS = np.geomspace(1, 1e-12, 73)  # factors on mu


@dataclass(frozen=True)
class StatedNoise:
    """`norm` is relative to the data, which has `size` degrees of freedom.

    The rule allows a residual of `eta` times that, and `aim` is the one that it asks for.
    """

    norm: float
    eta: float
    aim: float
    size: int

    @property
    def risk(self) -> Criterion:
        return Criterion("upre", self.norm**2 / self.size)

    @property
    def ceiling(self) -> float:
        """The largest norm that the drawn noise may have."""
        return self.norm * max(self.eta, 1 + _DEVIATIONS / math.sqrt(2 * self.size))

    @property
    def is_in_doubt(self) -> bool:
        """Whether chance can exceed the margin that `eta` leaves."""
        return self.eta * self.norm < self.ceiling < 1

    def is_level(self, curve: Curve, mu: float) -> bool:
        """Whether chance could move the discrepancy principle's `mu` far."""
        larger = np.array([max(_HARMLESS_SHIFT * mu, VANISHING)])
        return self.is_in_doubt and bool(curve.norms(larger).residual[0] <= self.ceiling**2)

    def drawn_norm_on_whole(self, curve: Curve, eps: float) -> float | None:
        """`drawn_norm` for a curve that is known at every mu."""
        if not self.is_in_doubt or not self.is_level(curve, match_residual(curve, self.aim)):
            return None
        return self.drawn_norm(curve, self.risk.minimise(curve, search_grid(curve.top or 1.0, eps)))

    def drawn_norm(self, curve: Curve, least_risk: float) -> float | None:
        """An estimate of it, if the stated norm can be reached only by fitting noise."""
        mu = least_risk * _DOWNWARDS
        residual, solution, _ = curve.norms(mu)
        goal, variance = self.aim**2, self.risk.variance
        if not goal < residual[0] <= self.ceiling**2:
            return None
        is_reached = (residual <= goal) & (solution <= _GROWTH**2 * solution[0])
        if is_reached.any() and residual[0] - self.norm**2 <= _VARIANCES * variance:
            return None
        fitted_noise = variance * (self.size - curve.trace(mu[:1])[0])
        return min(math.sqrt(residual[0] + fitted_noise), self.ceiling)
