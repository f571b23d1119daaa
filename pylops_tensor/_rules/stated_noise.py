"""A noise norm stated as ``sigma * sqrt(size)``, from which the drawn one differs by chance.

Where the drawn norm is the larger, the discrepancy principle has to fit noise to reach the stated
one. The Picard model tells when that would do harm.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .curves import VANISHING, Curve
from .picard import Fit

# Standard deviations of the drawn norm. One draw in 4000 is further above the stated one.
_DEVIATIONS = 3.5
_HARMFUL, _HARMLESS = 1.5, 1.2  # expected errors, over that of the model's own choice
_NEARLY_ALL = 1 - 1e-6  # of the data: the largest residual of a finite mu
# A ratio of mu. If chance cannot move the choice further, it is not worth a look.
_HARMLESS_SHIFT = 10.0


@dataclass(frozen=True)
class StatedNoise:
    """`norm` is relative to the data, which has `size` degrees of freedom.

    The rule allows a residual of `eta` times that, and `aim` is the one that it asks for.
    """

    norm: float
    eta: float
    aim: float
    size: float

    @property
    def sigma(self) -> float:
        return self.norm / math.sqrt(self.size)

    @property
    def ceiling(self) -> float:
        """The largest norm that the drawn noise may have."""
        return self.norm * max(self.eta, 1 + _DEVIATIONS / math.sqrt(2 * self.size))

    @property
    def is_in_doubt(self) -> bool:
        """Whether chance can exceed the margin that `eta` leaves."""
        return self.eta * self.norm < min(self.ceiling, 1)

    def is_level(self, curve: Curve, mu: float) -> bool:
        """Whether chance could move the discrepancy principle's `mu` far."""
        larger = np.array([np.clip(_HARMLESS_SHIFT * mu, VANISHING, 1 / VANISHING)])
        return bool(curve.norms(larger).residual[0] <= self.ceiling**2)

    def drawn_norm(self, curve: Curve, fit: Fit | None) -> float | None:
        """The model's estimate of it, if the stated norm can be reached only by fitting noise.

        Or not at all, as in a regression on a few columns.
        """
        if fit is None:
            return None
        limits = np.array([fit.least_mu(_HARMFUL), fit.least_mu(_HARMLESS)]).clip(VANISHING)
        harmful, harmless = np.sqrt(curve.norms(limits).residual).tolist()
        if harmful <= self.aim:
            return None
        # Correlated noise has fewer degrees of freedom, so its norm scatters more.
        independent = (1 - fit.correlation**2) / (1 + fit.correlation**2)
        ceiling = replace(self, size=independent * self.size).ceiling
        drawn = min(max(fit.noise_norm, harmless), ceiling, _NEARLY_ALL * self.norm / self.aim)
        return drawn if harmless <= ceiling and drawn > self.norm else None
